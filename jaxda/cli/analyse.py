"""`jaxda analyse`."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ..analysis.cross_validation import cross_validate as validate
from ..analysis.method import default_filter
from ..analysis.report import plain
from ..io.files import checked_outputs, finish, opening
from ..settings.filter_settings import FilterSettings
from ..settings.options import Options
from ..settings.stored_filter import find_filter
from .config import START
from .display import print_json, print_table, say, working
from .file_flags import (
    NO_GRID_FLAGS,
    NO_MACHINE_FLAGS,
    NO_OBSERVATION_FLAGS,
    Config,
    GridFlags,
    MachineFlags,
    ObservationFlags,
    Repeated,
    bounds_of,
    expanded,
    key_of,
    pairs,
)
from .flags import NO_FILTER_FLAGS, FilterFlags, FilterName, Json, Overwrite


def analyse(
    *ensemble: Path,
    observations: Annotated[list[Path], Parameter(consume_multiple=False)],
    out: Path | None = None,
    filter: FilterName = None,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    vertical_radius: float | None = None,
    type_radius: Repeated = None,
    stride: int = 1,
    inflation: Repeated = None,
    adaptive_inflation: str | None = None,
    bounds: Repeated = None,
    snapshots: Path | None = None,
    cross_validate: bool = False,
    radii: str | None = None,
    increments: bool = False,
    diagnostics: Path | None = None,
    likelihood: Annotated[bool | None, Parameter(negative="--no-likelihood")] = None,
    seed: int = 0,
    precision: Literal["float32", "float64", "auto"] = "auto",
    layout: GridFlags = NO_GRID_FLAGS,
    reading: ObservationFlags = NO_OBSERVATION_FLAGS,
    machine: MachineFlags = NO_MACHINE_FLAGS,
    config: Config = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Update NetCDF or Zarr members with observations, and write files to restart from.

    The filter is enkf-ls if there is a --radius and enkf-fs if not, with a diagonal target.

    Args:
        ensemble: One file for each member, or one file with a member dimension.
        observations: A table, workbook, DART sequence, or IODA, Argo or CF file. May be repeated.
        out: The file to write; a folder, for several files.
        vertical_radius: In a fixed axis's own units; else in metres, or in ln(pressure).
        type_radius: TYPE=KM, a radius of its own. May be repeated.
        stride: Make transforms at every K-th column, and interpolate them.
        inflation: X for all variables, or NAME=X for one. May be repeated.
        adaptive_inflation: Learn an inflation. Give an earlier --out to go on from it.
        bounds: NAME=LOW:HIGH, with either end left out if open. May be repeated.
        snapshots: A file of a free run, for the shrinkage target or for enoi.
        cross_validate: Score radii on observations held back. With --out, analyse with the best.
        radii: Those to score, with commas between; else they are searched for.
        increments: Write the analysis less the forecast.
        diagnostics: Where to write the table of diagnostics.
        likelihood: Compute the log-likelihood, as --json does unless told not to.
        seed: For the stochastic filters. Use a new one for each analysis.
        precision: Of the arithmetic; auto is float32 for a large ensemble that is stored so.
    """
    if out is None and not cross_validate:
        raise ValueError("Give --out, the file or folder to write.")
    changes, paths, tables = tunables.given(), expanded(ensemble), expanded(observations)
    radius = changes.pop("radius", None)
    chosen = find_filter(filter) or default_filter(math.inf if cross_validate else radius)
    factors = pairs("--inflation", inflation, "X or NAME=X", float, bare=True)
    changes |= {"inflation": factors.pop("")} if "" in factors else {}
    settings = (chosen if isinstance(chosen, FilterSettings) else FilterSettings(chosen)).changed(
        **changes
    )
    tried = pairs(
        "--radii", [radii] if radii else None, "numbers with commas between", _numbers, bare=True
    ).get("", ())
    with working() as show:
        options = Options(
            filter=settings,
            radius=math.inf
            if cross_validate and radius is None and settings.radius is None
            else radius,
            vertical_radius=vertical_radius,
            type_radius=pairs("--type-radius", type_radius, "TYPE=KM", float),
            stride=stride,
            inflation=factors or None,
            adaptive_inflation=adaptive_inflation is not None
            and (adaptive_inflation == START or Path(adaptive_inflation)),
            bounds=bounds_of(bounds) or None,
            snapshots=snapshots,
            increments=increments,
            likelihood=json if likelihood is None else likelihood,
            key=key_of(seed),
            precision=precision,
            progress=show,
            **layout.options(),
            **reading.options(),
            **machine.given(),
        )
        outputs = out and checked_outputs(paths, tables, out, diagnostics, options, overwrite)
        summary: dict[str, Any] = {"status": "ok"}
        with opening(paths, tables, options, outputs and outputs.members[0]) as analysis:
            analysis.observe()
            if cross_validate:
                summary["cross_validation"] = validate(analysis, tried)
                analysis.use_radius(summary["cross_validation"]["best_radius"])
            if outputs:
                summary |= finish(
                    analysis, outputs, {"observations": tables, "seed": seed, "config": config}
                ).summary
    if json:
        return print_json(plain(summary))
    if cross_validate:
        _print_validation(summary["cross_validation"])
    if outputs:
        _print(summary)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _print_validation(found: dict[str, Any]) -> None:
    rows = [
        [own.get("radius", "forecast"), own["score"], *own["rms"].values()]
        for own in (found["forecast"], *found["radii"])
    ]
    title = f"The rms error on {found['held_back']} observations held back; the score is in stds."
    print_table(title, ("radius", "score", *found["forecast"]["rms"]), rows)
    say(f"The best radius is {found['best_radius']:g}.")


_COLUMNS = {
    "used": "used", "prior_bias": "bias before", "posterior_bias": "after",
    "prior_rms": "rms before", "posterior_rms": "after",
    "prior_spread": "spread before", "posterior_spread": "after",
    "ratio": "ratio", "stated_error": "error", "desroziers_error": "Desroziers",
}  # fmt: skip


def _print(summary: dict[str, Any]) -> None:
    total = summary["used"] + sum(summary["left_out"].values())
    shrunk = f" (shrinkage {summary['shrinkage']:.3g})" if summary["shrinkage"] else ""
    title = (
        f"{summary['filter']}{shrunk} analysed {', '.join(summary['variables'])} with "
        f"{summary['used']} of {total} observations."
    )
    fits = {
        name + " (evaluated)" * (not fit["used"]): fit
        for name, fit in summary["types"].items()
        if "ratio" in fit
    }
    fits |= {
        f"{name} (evaluated)": fit["evaluation"]
        for name, fit in fits.items()
        if "evaluation" in fit
    }
    print_table(
        title,
        ("type", *_COLUMNS.values()),
        [[name, *map(fit.get, _COLUMNS)] for name, fit in fits.items()],
        digits=3,
    )
    print_left_out(summary["types"])
    for name, count in summary["clipped"].items():
        say(f"Moved onto a bound of {name}: {count}")
    for sentence in summary["verdicts"]:
        say(sentence)
    if summary["log_likelihood"] is not None:
        say(f"Log-likelihood: {summary['log_likelihood']:.6g}")
    if summary["vertical_radius_units"]:
        say(f"The vertical radius is in {summary['vertical_radius_units']}.")
    say(
        "Seconds: "
        + ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items())
    )
    first, *others = summary["outputs"]
    say(f"Wrote {first}{f', {len(others)} more' if others else ''} and {summary['diagnostics']}")


def print_left_out(types: dict[str, dict[str, Any]]) -> None:
    for reason in dict.fromkeys(reason for fit in types.values() for reason in fit["left_out"]):
        counts = {
            name: fit["left_out"][reason]
            for name, fit in types.items()
            if reason in fit["left_out"]
        }
        each = ", ".join(f"{name} {count}" for name, count in list(counts.items())[:8])
        say(f"Left out, {reason}: {sum(counts.values())} ({each}{', …' * (len(counts) > 8)})")
