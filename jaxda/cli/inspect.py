"""`jaxda inspect` and `jaxda observe`, which analyse nothing."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

from ..analysis.diagnostics import diagnostics_table, statistics
from ..analysis.inspection import inspection
from ..analysis.report import plain
from ..formats.delimited import write_rows
from ..formats.output import require_writable, writing
from ..formats.table import member_columns, text_column
from ..io.files import opening
from ..settings.options import Options
from .analyse import print_left_out
from .display import number, print_json, print_table, say, working
from .file_flags import (
    NO_GRID_FLAGS,
    NO_MACHINE_FLAGS,
    NO_OBSERVATION_FLAGS,
    Config,
    Files,
    GridFlags,
    MachineFlags,
    ObservationFlags,
    expanded,
)
from .flags import Json, Overwrite


def inspect(
    *ensemble: Path,
    observations: Files = None,
    layout: GridFlags = NO_GRID_FLAGS,
    reading: ObservationFlags = NO_OBSERVATION_FLAGS,
    machine: MachineFlags = NO_MACHINE_FLAGS,
    config: Config = None,
    json: Json = False,
) -> None:
    """Show what is understood of the files, and where each fact came from.

    Args:
        ensemble: One member, or all of them.
        observations: Also show what would become of these. May be repeated.
    """
    with working() as show:
        options = Options(progress=show, **layout.options(), **reading.options(), **machine.given())
        with opening(
            expanded(ensemble), expanded(observations) or None, options, None, 1
        ) as analysis:
            found = inspection(analysis)
            if observations:
                analysis.observe(solving=False)
                found["observations"] = statistics(analysis, diagnostics_table(analysis, None))
    if json:
        return print_json(plain(found))
    title = f"{found['members']} member{'s' * (found['members'] > 1)}, "
    title += f"of {found['time'] or 'no date'}, read as {found['convention']}."
    header = "variable", "units", "horizontal", "vertical", "land", "cells in the state"
    print_table(
        title, header, [[name, *_cells(own)] for name, own in found["variables"].items()], left=True
    )
    for why in dict.fromkeys(found["copied"].values()):
        names = (name for name, own in found["copied"].items() if own == why)
        say(f"Copied, {why}: {', '.join(names)}")
    if types := found.get("observations"):
        rows = [
            [name, own["used"], own["evaluated"], sum(own["left_out"].values())]
            for name, own in types.items()
        ]
        print_table("", ("observations", "used", "evaluated", "left out"), rows)
        print_left_out(types)


def _cells(variable: dict[str, Any]) -> list[str]:
    def spans(ranges: dict[str, Any]) -> str:
        return "".join(
            f"\n{name} {number(ends[0])} to {number(ends[1])}" for name, ends in ranges.items()
        )

    plane, levels, upright = variable["horizontal"], variable["vertical"], "none"
    across = f"{plane['kind']} ({', '.join(plane['dimensions'])})\n{plane['from']}"
    across += spans({key: plane[key] for key in ("latitude", "longitude") if key in plane})
    if levels:
        upright = f"{levels['levels']} along {levels['dimension']}\n"
        upright += levels["from"].replace("; ", "\n")
        upright += spans(
            {
                f"{name} ({'Pa' if name == 'pressure' else 'm'})": x
                for name, x in levels["range"].items()
            }
        )
        upright += f"\nlacks {levels['lacks']}" if levels["lacks"] else ""
    upright += "".join(f"\nalso along {dim}" for dim in variable["other_dimensions"])
    return [
        variable["units"] or "–",
        across,
        upright,
        variable["land"],
        f"{variable['wet']:,} of {variable['cells']:,}",
    ]


def observe(
    *ensemble: Path,
    observations: Annotated[list[Path], Parameter(consume_multiple=False)],
    out: Path,
    layout: GridFlags = NO_GRID_FLAGS,
    reading: ObservationFlags = NO_OBSERVATION_FLAGS,
    machine: MachineFlags = NO_MACHINE_FLAGS,
    config: Config = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write a table of the members' values at the observations, which `analyse` can read.

    Args:
        ensemble: One member, or all of them.
        observations: In any format. May be repeated.
        out: The CSV table. A row that is left out has its reason, and no members' values.
    """
    paths, tables = expanded(ensemble), expanded(observations)
    require_writable([out], [*paths, *tables], overwrite=overwrite)
    with working() as show:
        options = Options(progress=show, **layout.options(), **reading.options(), **machine.given())
        with opening(paths, tables, options, out, 1) as analysis:
            observed, rows = analysis.observe(solving=False), analysis.rows
            table = diagnostics_table(analysis, None)
    types, values = statistics(analysis, table), np.full((len(observed.values), len(table)), np.nan)
    values[:, observed.rows] = np.where(rows.reasons.open[observed.rows], observed.values, np.nan)
    dropped = [
        *member_columns(table),
        "variance",
        "prior_mean",
        "prior_spread",
        "innovation",
        "used",
        "std_used",
    ]
    table = table.drop(columns=dropped, errors="ignore").assign(
        std=rows.std, **{f"member_{i + 1}": own for i, own in enumerate(values)}
    )
    if rows.evaluated.any():
        table["use"] = text_column(rows.evaluated.astype(int), ["assimilate", "evaluate"])
    with writing(out) as (draft,):
        write_rows(table, draft)
    if json:
        return print_json(plain({"status": "ok", "observations": types, "table": out}))
    print_left_out(types)
    say(
        f"Wrote {out}, with the members' values at {rows.reasons.open.sum()} of {len(table)} "
        "observations."
    )
