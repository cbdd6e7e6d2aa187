"""A table of observations, as the `Observation` that a filter of flat states takes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from ..formats.output import PathLike
from ..observations import guards
from ..observations.matching import matches
from ..observations.observation import Observation
from ..observations.rows import as_rows, read_all
from ..settings.options import Options
from ..state.opening import table_axes
from ..state.space import StateSpace, origin_of
from .series import observe_whole

Tables: TypeAlias = pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike]


def as_observation(space: StateSpace, observations: Tables, **options: Any) -> Observation:
    """A table as one `Observation` of the flat state, with an entry for each row.

    Units are converted, and each row is interpolated from the wet cells around it. Times and
    guards are not applied. A row that cannot be observed is an error.

    Args:
        space: a `StateSpace`.
        observations: a table, a path, or several. `value` may be NaN, for a twin experiment.
        **options: those of `Options` that read a table, such as `map` and `std`.
    """
    origin, chosen = origin_of(space), Options.of(**options)
    opened = origin.ensemble
    table = read_all(observations, table_axes(opened.catalog, opened.members.dim), chosen)
    variables = matches(table, opened.catalog, chosen)
    model, fields = opened.model_variables(chosen), opened.description.fields
    rows = as_rows(table, variables, model, fields, opened.members.count, chosen)
    with jax.ensure_compile_time_eval():
        observed = observe_whole(origin.reader, rows)
    guards.require_errors(rows)
    if left_out := rows.reasons.counts():
        listed = ", ".join(f"{count} {reason}" for reason, count in left_out.items())
        first = np.flatnonzero(~rows.reasons.open)[0]
        raise ValueError(f"Some rows cannot be observed, the first being row {first}: {listed}.")
    return observed.on_flat_state(rows.value, rows.std)
