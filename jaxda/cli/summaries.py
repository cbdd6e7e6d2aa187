"""Printing what the commands on files have found."""

from typing import Any

from .display import number, print_table, say

# The headings of the table of fits, by the summary's keys.
_FIT_COLUMNS = {
    "used": "used",
    "prior_bias": "bias before",
    "posterior_bias": "after",
    "prior_rms": "rms before",
    "posterior_rms": "after",
    "prior_spread": "spread before",
    "posterior_spread": "after",
    "ratio": "ratio",
    "stated_error": "error",
    "desroziers_error": "Desroziers",
}
# More would not fit on a line. The JSON has them all.
_MOST_TYPES_NAMED = 8


def print_analysis(summary: dict[str, Any]) -> None:
    print_table(
        _analysis_title(summary),
        ("type", *_FIT_COLUMNS.values()),
        [[label, *map(fit.get, _FIT_COLUMNS)] for label, fit in _fits(summary["types"]).items()],
        digits=3,
    )
    _print_contributions(summary["types"])
    _print_biases(summary.get("biases", {}))
    print_left_out(summary["types"])
    for name, count in summary["clipped"].items():
        say(f"Moved onto a bound of {name}: {count}")
    if increments := summary["largest_increments"]:
        name = max(increments, key=lambda name: increments[name]["spreads"])
        increment, spreads = increments[name]["increment"], increments[name]["spreads"]
        say(f"The largest increment is {spreads:.3g} spreads: {increment:.3g} in {name}.")
    if summary["replaced"]:
        say(f"Replaced: {', '.join(summary['replaced'])}")
    for sentence in summary["verdicts"]:
        say(sentence)
    if summary["log_likelihood"] is not None:
        say(f"Log-likelihood: {summary['log_likelihood']:.6g}")
    if summary["vertical_radius_units"]:
        say(f"The vertical radius is in {summary['vertical_radius_units']}.")
    stages = [f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items()]
    say(f"Seconds: {', '.join(stages)}")
    first_output, *other_outputs = summary["outputs"]
    more = f", {len(other_outputs)} more" if other_outputs else ""
    say(f"Wrote {first_output}{more} and {summary['diagnostics']}")


def _print_contributions(types: dict[str, dict[str, Any]]) -> None:
    for name, fit in types.items():
        if "dfs" not in fit:
            continue  # No row of this type was assimilated.
        about = "about " if fit["dfs_from"] == "departures" else ""
        sentence = f"{name} gave {about}{fit['dfs']:.3g} degrees of freedom for signal"
        if fit["spread_reduction"] is not None:
            sentence += f"; the spread at its rows changed by {-fit['spread_reduction']:+.0%}"
        say(f"{sentence}.")


def _print_biases(biases: dict[str, dict[str, Any]]) -> None:
    for name, bias in biases.items():
        slopes = [f" {slope:+.3g} × {column}" for column, slope in bias["slopes"].items()]
        say(f"Bias taken from {name}: {bias['constant']:.3g}{''.join(slopes)}")


def _analysis_title(summary: dict[str, Any]) -> str:
    total = summary["used"] + sum(summary["left_out"].values())
    shrinkage = f" (shrinkage {summary['shrinkage']:.3g})" if summary["shrinkage"] else ""
    return (
        f"{summary['filter']}{shrinkage} analysed {', '.join(summary['variables'])} with "
        f"{summary['used']} of {total} observations."
    )


def _fits(types: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """A fit for each type, and then one for the evaluated rows of a type that was also used."""
    fits = {}
    evaluations = {}
    for name, fit in types.items():
        if "ratio" not in fit:
            continue  # Every row of this type was left out.
        fits[name if fit["used"] else f"{name} (evaluated)"] = fit
        if "evaluation" in fit:
            evaluations[f"{name} (evaluated)"] = fit["evaluation"]
    return fits | evaluations


def print_left_out(types: dict[str, dict[str, Any]]) -> None:
    """A line for each reason, with how many rows of each type it cost."""
    counts_by_reason: dict[str, dict[str, int]] = {}
    for name, fit in types.items():
        for reason, count in fit["left_out"].items():
            counts_by_reason.setdefault(reason, {})[name] = count
    for reason, counts in counts_by_reason.items():
        parts = [f"{name} {count}" for name, count in counts.items()]
        if len(parts) > _MOST_TYPES_NAMED:
            parts[_MOST_TYPES_NAMED:] = ["…"]
        say(f"Left out, {reason}: {sum(counts.values())} ({', '.join(parts)})")


def print_cross_validation(scores: dict[str, Any]) -> None:
    rows = [
        [trial.get("radius", "forecast"), trial["score"], *trial["rms"].values()]
        for trial in (scores["forecast"], *scores["radii"])
    ]
    title = f"The rms error on {scores['held_back']} observations held back; the score is in stds."
    print_table(title, ("radius", "score", *scores["forecast"]["rms"]), rows)
    say(f"The best radius is {scores['best_radius']:g}.")


def print_inspection(facts: dict[str, Any]) -> None:
    members = "1 member" if facts["members"] == 1 else f"{facts['members']} members"
    print_table(
        f"{members}, of {facts['time'] or 'no date'}, read as {facts['convention']}.",
        ("variable", "units", "horizontal", "vertical", "land", "cells in the state"),
        [_variable_row(name, variable) for name, variable in facts["variables"].items()],
        left=True,
    )
    copied_by_reason: dict[str, list[str]] = {}
    for name, reason in facts["copied"].items():
        copied_by_reason.setdefault(reason, []).append(name)
    for reason, names in copied_by_reason.items():
        say(f"Copied, {reason}: {', '.join(names)}")
    types = facts.get("observations")
    if types:
        rows = [
            [name, fit["used"], fit["evaluated"], sum(fit["left_out"].values())]
            for name, fit in types.items()
        ]
        print_table("", ("observations", "used", "evaluated", "left out"), rows)
        for name, way in facts["computed"].items():
            say(f"{name} is compared with: {way}")
        print_left_out(types)


def _variable_row(name: str, variable: dict[str, Any]) -> list[str]:
    vertical_lines = _vertical_lines(variable["vertical"])
    vertical_lines += [f"also along {dimension}" for dimension in variable["other_dimensions"]]
    return [
        name,
        variable["units"] or "–",
        "\n".join(_horizontal_lines(variable["horizontal"])),
        "\n".join(vertical_lines),
        variable["land"],
        f"{variable['wet']:,} of {variable['cells']:,}",
    ]


def _horizontal_lines(plane: dict[str, Any]) -> list[str]:
    lines = [f"{plane['kind']} ({', '.join(plane['dimensions'])})", plane["from"]]
    return lines + [_span(name, plane[name]) for name in ("latitude", "longitude") if name in plane]


def _vertical_lines(levels: dict[str, Any] | None) -> list[str]:
    if not levels:
        return ["none"]
    lines = [f"{levels['levels']} along {levels['dimension']}", *levels["from"].split("; ")]
    for measure, ends in levels["range"].items():
        units = "Pa" if measure == "pressure" else "m"
        lines.append(_span(f"{measure} ({units})", ends))
    if levels["lacks"]:
        lines.append(f"lacks {levels['lacks']}")
    return lines


def _span(label: str, ends: list[float]) -> str:
    return f"{label} {number(ends[0])} to {number(ends[1])}"
