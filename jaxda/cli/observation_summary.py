"""Printing what was understood of files of observations."""

from typing import Any

from .display import print_table, say


def print_observation_files(facts: dict[str, Any]) -> None:
    for path, file in facts["files"].items():
        print_table(
            f"{path}: {file['rows']:,} rows, read as {file['format']}.",
            ("name", "role", "units", "for", "evidence", "flags"),
            [_variable_row(name, variable) for name, variable in file["variables"].items()],
            left=True,
        )
        ignored_by_reason: dict[str, list[str]] = {}
        for name, reason in file["ignored"].items():
            ignored_by_reason.setdefault(reason, []).append(name)
        for reason, names in ignored_by_reason.items():
            say(f"Ignored ({reason}): {', '.join(names)}")
        keys = "rows", "flagged", "without_error", "units", "standard_name"
        print_table(
            "",
            ("observed", *(key.replace("_", " ") for key in keys)),
            [[name, *(rows[key] for key in keys)] for name, rows in file["observed"].items()],
            left=True,
        )


def _variable_row(name: str, variable: dict[str, Any]) -> list[str]:
    codes_by_meaning: dict[str, list[str]] = {}
    for code, meaning in variable["flags"].items():
        codes_by_meaning.setdefault(meaning, []).append(code)
    flags = [f"{meaning}: {', '.join(codes)}" for meaning, codes in codes_by_meaning.items()]
    return [
        name,
        variable["role"],
        variable["units"] or "–",
        "\n".join(variable["of"]),
        variable["evidence"],
        "; ".join(flags),
    ]
