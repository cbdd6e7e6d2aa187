"""`jaxda analyse`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from cyclopts import Parameter

from ..experiments.filter_settings import FilterSettings
from ..io import DatasetAnalysis, analyse_files
from ..io.files import output_paths
from ..io.filter_choice import default_filter
from .display import print_json, print_table
from .flags import NO_FILTER_FLAGS, FilterFlags, FilterName, Json, Overwrite, find_filter

Repeated = Annotated[list[str] | None, Parameter(consume_multiple=False)]


def analyse(
    *ensemble: Path,
    observations: Path,
    out: Path,
    member_dim: str | None = None,
    variables: str | None = None,
    filter: FilterName = None,
    tunables: FilterFlags = NO_FILTER_FLAGS,
    vertical_radius: float | None = None,
    inflation: Repeated = None,
    bounds: Repeated = None,
    outlier_threshold: float | None = None,
    snapshots: Path | None = None,
    diagnostics: Path | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    seed: int = 0,
    precision: Literal["float32", "float64"] = "float64",
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Update NetCDF members with a table of observations, and write files to restart from.

    The filter is enkf-ls if there is a --radius and enkf-fs if not, with a diagonal target.

    Args:
        ensemble: One file for each member, or one file with a member dimension.
        observations: CSV with variable, value, std or variance, and coordinates.
        out: The file to write; a folder, for several files.
        member_dim: The member dimension, if it has no usual name.
        variables: Which to analyse, with commas between; all on the grid by default.
        vertical_radius: In the units of the vertical coordinate.
        inflation: X for all variables, or NAME=X for one. May be repeated.
        bounds: NAME=LOW:HIGH, with either end left out if open. May be repeated.
        outlier_threshold: Leave out observations this many standard deviations from the forecast.
        snapshots: A NetCDF file of a free run, for the shrinkage target.
        diagnostics: Where to write the table of diagnostics.
        decimal: The table's decimal mark, if it does not show which.
        encoding: The table's encoding, if it is not UTF-8 or UTF-16.
        seed: For the stochastic filters. Use a new one for each analysis.
        precision: Of the arithmetic.
    """
    if not 0 <= seed < 2**31:
        raise ValueError(f"The seed must be from 0 to 2³¹ − 1, but is {seed}.")
    chosen = find_filter(filter) or default_filter(tunables.radius)
    changes = tunables.given()
    radius = changes.pop("radius", None)
    factors = dict(_inflation(item) for item in inflation or ())
    if "" in factors:
        changes["inflation"] = factors.pop("")
    settings = (chosen if isinstance(chosen, FilterSettings) else FilterSettings(chosen)).changed(
        **changes
    )
    outputs, table = output_paths(ensemble, out, diagnostics)
    result = analyse_files(
        ensemble,
        observations,
        out,
        diagnostics=diagnostics,
        snapshots=snapshots,
        decimal=decimal,
        encoding=encoding,
        overwrite=overwrite,
        filter=settings,
        radius=radius,
        vertical_radius=vertical_radius,
        member_dim=member_dim,
        variables=None if variables is None else [name.strip() for name in variables.split(",")],
        inflation=factors or None,
        bounds=dict(_bounds(item) for item in bounds or ()),
        outlier_threshold=outlier_threshold,
        key=jax.random.key(seed),
        precision=precision,
    )
    summary = _summary(result) | {
        "filter": settings.name,
        "outputs": [*map(str, outputs)],
        "diagnostics": str(table),
    }
    (print_json if json else _print)(summary)


def _inflation(item: str) -> tuple[str, float]:
    name, _, factor = item.rpartition("=")
    try:
        return name, float(factor)
    except ValueError:
        raise ValueError(f"--inflation takes X or NAME=X, not {item!r}.") from None


def _bounds(item: str) -> tuple[str, tuple[float | None, float | None]]:
    try:
        name, ends = item.rsplit("=", 1)
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        raise ValueError(f"--bounds takes NAME=LOW:HIGH, such as salt=0:, not {item!r}.") from None
    return name, (low, high)


def _summary(result: DatasetAnalysis) -> dict[str, Any]:
    table: Any = result.diagnostics
    used = table[table["used"]]
    fits = {
        name: {
            "used": len(rows),
            "prior_misfit": float(np.sqrt(np.mean(rows["innovation"] ** 2))),
            "posterior_misfit": float(
                np.sqrt(np.mean((rows["value"] - rows["posterior_mean"]) ** 2))
            ),
            "prior_spread": float(np.sqrt(np.mean(rows["prior_spread"] ** 2))),
            "posterior_spread": float(np.sqrt(np.mean(rows["posterior_spread"] ** 2))),
        }
        for name, rows in used.groupby("variable")
    }
    return {
        "status": "ok",
        "variables": list(result.variables),
        "used": len(used),
        "left_out": {
            reason: int(count)
            for reason, count in table["reason"][~table["used"]].value_counts().items()
        },
        "observed": fits,
        "clipped": {name: count for name, count in result.clipped.items() if count},
        "shrinkage": result.shrinkage,
        "log_likelihood": result.log_likelihood,
    }


def _print(summary: dict[str, Any]) -> None:
    total = summary["used"] + sum(summary["left_out"].values())
    shrunk = f" (shrinkage {summary['shrinkage']:.3g})" if summary["shrinkage"] else ""
    title = (
        f"{summary['filter']}{shrunk} analysed {', '.join(summary['variables'])} with "
        f"{summary['used']} of {total} observations."
    )
    header = "variable", "used", "misfit before", "misfit after", "spread before", "spread after"
    print_table(title, header, [[name, *fit.values()] for name, fit in summary["observed"].items()])
    for reason, count in summary["left_out"].items():
        print(f"Left out, {reason}: {count}")
    for name, count in summary["clipped"].items():
        print(f"Moved onto a bound of {name}: {count}")
    first, *others = summary["outputs"]
    print(f"Wrote {first}{f', {len(others)} more' if others else ''} and {summary['diagnostics']}")
