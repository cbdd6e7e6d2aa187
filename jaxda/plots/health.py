"""One page that shows whether an analysis of files is healthy, and the course of several."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.report import Report
from .runs import literal

_MOST_ROWS = 5


def _map(
    axes: Axes,
    report: Report,
    points: np.ndarray,
    values: np.ndarray,
    title: str,
    scale: np.ndarray | None = None,
) -> None:
    """With no `scale` to take the colours' range from, they diverge about 0."""
    x, y = points[:2]
    if on_earth := bool(report.maps["on_earth"]):
        x = min((x % 360, (x + 180) % 360 - 180), key=lambda own: np.ptp(own) if len(own) else 0)
    known = abs((values if scale is None else scale)[np.isfinite(values)])
    top = (float(np.percentile(known, 99.5)) if known.size else 0) or 1
    colours = {"cmap": "RdBu_r", "vmin": -top} if scale is None else {"cmap": "viridis", "vmin": 0}
    size = np.clip(1.1e5 / max(len(x), 1), 1, 300 if "observations" not in title else 20)
    drawn = axes.scatter(
        x, y, size, values, marker="s", linewidths=0, rasterized=True, vmax=top, **colours
    )
    axes.set(
        title=literal(title),
        xlabel="longitude" if on_earth else "",
        ylabel="latitude" if on_earth else "",
        facecolor="0.85",
    )
    axes.figure.colorbar(drawn, ax=axes)


def _busiest(types: dict[str, dict]) -> list[str]:
    compared = [name for name, fit in types.items() if "ratio" in fit]
    return sorted(compared, key=lambda name: -types[name]["used"])[:_MOST_ROWS]


def page(report: Report) -> Figure:
    summary, seen = report.summary, report.maps["observations"]
    fields = sorted(
        enumerate(summary["variables"]), key=lambda own: own[1] not in summary["observed"]
    )[:_MOST_ROWS]
    figure = Figure((13, 3.1 * (len(fields) + 1) + 0.8), layout="constrained")
    title = f"{summary['filter']}, {summary['members']} members, {summary['used']:,} observations, "
    title += summary["time"] or "no date"
    figure.suptitle(literal("\n".join([title, *summary["verdicts"][:4]])))
    *rows, (influence, departures, ranks) = figure.subplots(len(fields) + 1, 3, squeeze=False)
    for (number, name), (moved, before, after) in zip(fields, rows, strict=True):
        own = report.maps[f"field_{number}"]
        _map(moved, report, own, own[2], f"{name}: mean increment at the surface")
        _map(before, report, own, own[3], f"{name}: spread before", own[3])
        _map(after, report, own, own[4], f"{name}: spread after", own[3])
    _map(influence, report, seen, seen[2], "observations' influence: variance removed", seen[2])
    edges = np.linspace(-5, 5, 41)
    for name in _busiest(summary["types"]):
        # Matplotlib hides a label that starts with an underscore.
        label, counts = " " + literal(name), np.array(summary["ranks"][name])
        own = seen[3][seen[4] == list(summary["types"]).index(name)]
        departures.stairs(
            np.histogram(own.clip(-5, 5), edges)[0] / max(len(own), 1) * 4, edges, label=label
        )
        ranks.stairs(counts / counts.mean(), np.arange(len(counts) + 1) - 0.5, label=label)
    departures.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k--", label="expected")
    departures.set(title="departures", xlabel="in predicted standard deviations", ylabel="density")
    departures.legend(fontsize="small")
    ranks.axhline(1, color="k", linestyle="--")
    ranks.set(
        title="rank histogram", xlabel="members below the observation", ylabel="relative frequency"
    )
    return figure


def series(reports: Sequence[Report]) -> Figure:
    summaries = [report.summary for report in reports]
    is_dated = len({own["time"] for own in summaries} - {None}) == len(summaries)
    summaries = sorted(summaries, key=lambda own: own["time"]) if is_dated else summaries
    names = _busiest(
        {name: fit for own in summaries for name, fit in own["types"].items() if "ratio" in fit}
    )
    panels = {
        "rms and spread": {
            "prior_rms": "rms before",
            "posterior_rms": "rms after",
            "prior_spread": "spread before",
        },
        "bias": {"prior_bias": "before", "posterior_bias": "after"},
        "observation error": {"stated_error": "stated", "desroziers_error": "Desroziers"},
        "count": {"used": "used", "evaluated": "evaluated"},
    }
    figure = Figure((15, 2.8 * len(names) + 0.4), layout="constrained")
    for name, row in zip(
        names, figure.subplots(len(names), len(panels), squeeze=False, sharex=True), strict=True
    ):
        for axes, (title, curves) in zip(row, panels.items(), strict=True):
            for key, label in curves.items():
                axes.plot(
                    np.array([own["types"].get(name, {}).get(key) for own in summaries], float),
                    ".-",
                    label=label,
                )
            axes.set(title=literal(f"{name}: {title}"), xlabel="" if is_dated else "analysis")
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
            if is_dated:
                axes.xaxis.set_major_formatter(
                    lambda x, _: (
                        summaries[int(x)]["time"][:16].replace("T", "\n")
                        if 0 <= x < len(summaries)
                        else ""
                    )
                )
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
    return figure
