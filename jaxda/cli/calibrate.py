"""`jaxda calibrate`."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from cyclopts import Parameter

from ..analysis.report import plain
from ..formats.delimited import write_rows
from ..formats.output import require_writable, writing
from ..formats.runs import Runs, Targets, read_runs, read_targets, respelled
from ..formats.table import Reading, is_fill
from ..foundation.declarations import declarations
from ..observations.noise import DiagonalNoise
from ..observations.observation import Observation
from ..observations.operators import Select
from ..settings.options import Options, key_of_seed
from ..smoothers.calibration import calibration_step
from .display import print_json, print_table, say
from .flags import Json, Overwrite

_SHOWN = 20


def calibrate(
    parameters: Path,
    /,
    *,
    observations: Path,
    out: Path,
    step: int,
    steps: int = 4,
    simulated: Path | None = None,
    bounds: Annotated[list[str] | None, Parameter(consume_multiple=False)] = None,
    seed: int = 0,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Make one step of ES-MDA. Run your model on the table that it writes, and make the next.

    Args:
        parameters: A table with a row for each run, and a column for each parameter.
        observations: A table of name, value and std; or one from `jaxda observe`.
        out: The table of the next parameters.
        step: Which step this is, from 1. The last one's output is the posterior.
        steps: How many there are in all. Keep it the same in each.
        simulated: A table with a row for each run, and a column for each observation's name. A
            run has failed if it has an empty cell, or no row.
        bounds: NAME=LOW:HIGH, with either end left out if open. May be repeated.
        seed: Each step draws other numbers from it.
        decimal: The tables' decimal mark, if they do not show which.
        encoding: Their encoding, if it is not UTF-8 or UTF-16.
    """
    if not 1 <= step <= steps:
        raise ValueError(f"--step must be from 1 to --steps, {steps}, but is {step}.")
    require_writable(
        [out], [parameters, observations, *filter(None, [simulated])], overwrite=overwrite
    )
    reading = Reading(decimal=decimal, encoding=encoding)
    runs, targets = read_runs(parameters, reading), read_targets(observations, reading)
    names, prior = list(runs.values), runs.values.to_numpy(float)
    if len(prior) < 2:
        raise ValueError(f"{parameters} needs a row for each of at least two runs.")
    limits = _limits(runs, declarations(Options)["bounds"].parse(bounds or []))
    outputs = _simulated(runs, targets, simulated and read_runs(simulated, reading))
    noise = DiagonalNoise(std=targets.std)
    after, misfit, failed = calibration_step(
        jnp.asarray(prior),
        jnp.asarray(outputs),
        Observation(targets.values, Select(np.arange(len(targets.std))), noise),
        (step - 1, steps),
        key=key_of_seed(seed),
        bounds=limits if bounds else None,
    )
    table = pd.DataFrame(np.asarray(after), runs.values.index, runs.values.columns)
    with writing(out) as (draft,):
        write_rows(table if runs.labels is None else runs.labels.to_frame().join(table), draft)

    labels = np.arange(1, len(prior) + 1) if runs.labels is None else runs.labels.to_numpy()
    lost = labels[np.asarray(failed)].tolist()
    moments = np.array([[x.mean(0), x.std(0, ddof=1)] for x in (prior, np.asarray(after))])
    each = dict(zip(names, moments.reshape(4, -1).T.tolist(), strict=True))
    header = "prior_mean", "prior_spread", "mean", "spread"
    if json:
        summary = {"status": "ok", "step": step, "steps": steps, "misfit": float(misfit)}
        named = {name: dict(zip(header, own, strict=True)) for name, own in each.items()}
        return print_json(plain(summary | {"failed": lost, "parameters": named, "table": out}))
    title = f"Step {step} of {steps}. The runs' mean squared miss was {misfit:.4g} error variances."
    rows = [[name, *own] for name, own in each.items()]
    print_table(
        title, ("parameter", "mean before", "spread", "mean after", "spread"), rows[:_SHOWN]
    )
    if lost:
        say(f"Failed, and drawn anew from the others: {', '.join(map(str, lost))}")
    say(f"Wrote {out}, " + ("the posterior." if step == steps else f"to run for step {step + 1}."))


def _limits(
    runs: Runs, bounds: dict[str, tuple[float | None, float | None]]
) -> tuple[np.ndarray, np.ndarray]:
    table = runs.values
    bounds = dict(zip(respelled(bounds, table.columns), bounds.values(), strict=True))
    if unknown := bounds.keys() - set(table):
        raise ValueError(f"--bounds names {min(unknown)!r}, which is not among the parameters.")
    ends = np.array([bounds.get(name, (None, None)) for name in table], float)
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
    values = table.to_numpy()
    for row, column in np.argwhere(~((low < values) & (values < high)))[:1]:
        raise ValueError(
            f"In line {table.index[row]}, {table.columns[column]} is {values[row, column]:g}; it "
            f"must be a number strictly between {low[column]:g} and {high[column]:g}."
        )
    return low, high


def _simulated(runs: Runs, targets: Targets, table: Runs | None) -> np.ndarray:
    if np.isnan(targets.values).all():
        raise ValueError("No observation is usable.")
    values = targets.simulated if table is None else _matched(runs, targets, table)
    if values is None:
        raise ValueError("Give --simulated, or observations with columns member_1 and so on.")
    if len(values) != len(runs.values):
        raise ValueError(
            f"There are parameters of {len(runs.values)} runs, but values of {len(values)}. Give "
            "both tables a column member, or a failed run a row of NaN."
        )
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(values, 0)
        width = 10 * np.hypot(np.nanmedian(abs(values - usual), 0), targets.std)
    for which in np.flatnonzero(is_fill(targets.values) & (abs(targets.values - usual) > width))[
        :1
    ]:
        raise ValueError(
            f"The observation {targets.names[which]} is {targets.values[which]:g}, which looks "
            "like a fill value; leave it empty."
        )
    # A program that fails often writes a fill value, far from what the other runs give.
    return np.where(is_fill(values) & (abs(values - usual) > width), np.nan, values)


def _matched(runs: Runs, targets: Targets, table: Runs) -> np.ndarray:
    used = [name for name, x in zip(targets.names, targets.values, strict=True) if not np.isnan(x)]
    values = table.values.set_axis(respelled(table.values.columns, targets.names), axis=1)
    if absent := [name for name in used if name not in values]:
        raise ValueError(f"The simulated values have no column {absent[0]!r} of numbers.")
    if twice := [name for name, count in Counter(used).items() if count > 1]:
        raise ValueError(f"The observations name {twice[0]!r} twice; each needs its own column.")
    values = values.reindex(columns=targets.names)
    if table.labels is None:
        return values.to_numpy(float)
    if runs.labels is None:
        raise ValueError(
            f"The simulated values have a column {table.labels.name!r}; give the parameters one "
            "too."
        )
    labels = respelled(table.labels, runs.labels)
    if unknown := set(labels) - set(runs.labels):
        raise ValueError(f"The run {min(unknown)!r} has simulated values, but no parameters.")
    return values.set_axis(labels).reindex(runs.labels.to_numpy()).to_numpy(float)
