"""`jaxda inspect` and `jaxda observe`, which analyse nothing."""

from typing import Any

from ..analysis.report import plain
from ..formats.account import holds_observations
from ..formats.delimited import write_rows
from ..formats.output import require_writable, writing
from ..foundation.text_forms import matching_files
from ..io.files import inspect_files, inspect_observations, observe_files
from .declared_flags import DeclaredFlags
from .display import print_json, say, working
from .file_flags import (
    NO_READING_FLAGS,
    MemberPath,
    ObservationPaths,
    OptionalObservationPaths,
    OutputPath,
    ReadingFlags,
)
from .flags import Json, Overwrite
from .observation_summary import print_observation_files
from .summaries import print_inspection, print_left_out


def inspect(
    *ensemble: MemberPath,
    observations: OptionalObservationPaths = None,
    json: Json = False,
    flags: ReadingFlags = NO_READING_FLAGS,
) -> None:
    """Show what is understood of the files, and where each fact came from.

    Args:
        ensemble: One member, or all of them; or files of observations alone.
        observations: Show how these are read or, with members, what would become of them. May be
            repeated.
    """
    tables = matching_files(observations) if observations else None
    files = matching_files(ensemble) if ensemble or not tables else []
    if files and not tables and all(map(holds_observations, files)):
        tables = files
        files = []
    if tables and not files:
        facts = inspect_observations(tables, **_keywords(flags))
        print_facts = print_observation_files
    else:
        with working() as show:
            facts = inspect_files(files, tables, progress=show, **_keywords(flags))
        print_facts = print_inspection
    if json:
        print_json(plain(facts))
    else:
        print_facts(facts)


def observe(
    *ensemble: MemberPath,
    observations: ObservationPaths,
    out: OutputPath,
    overwrite: Overwrite = False,
    json: Json = False,
    flags: ReadingFlags = NO_READING_FLAGS,
) -> None:
    """Write a table of the members' values at the observations, which `analyse` can read.

    Args:
        ensemble: One member, or all of them.
        observations: In any format. May be repeated.
        out: The CSV table. A row that is left out has its reason, and no members' values.
    """
    members = matching_files(ensemble)
    tables = matching_files(observations)
    require_writable([out], [*members, *tables], overwrite=overwrite)
    with working() as show:
        table, types = observe_files(members, tables, progress=show, **_keywords(flags))
    with writing(out) as (draft,):
        write_rows(table, draft)
    if json:
        print_json(plain({"status": "ok", "observations": types, "table": out}))
        return
    print_left_out(types)
    observed_count = table["member_1"].notna().sum()
    say(f"Wrote {out}, with the members' values at {observed_count} of {len(table)} observations.")


def _keywords(flags: DeclaredFlags) -> dict[str, Any]:
    keywords = flags.given()
    # What concerns reading is among the flags by now, and the file's filter must not apply.
    keywords.pop("config", None)
    return keywords
