"""One page that shows whether an analysis of files is healthy, and the course of several."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.report import Report
from .runs import literal

# A page stays legible with this many fields or types of observation, and this many verdicts.
_MOST_ROWS = 5
_MOST_VERDICTS = 4
# A colour scale ends at this percentile, so that a few extreme points do not wash out the rest.
_COLOUR_PERCENTILE = 99.5
# The area of a map in square points, which its markers share.
_MAP_AREA = 1.1e5
# Departures are counted in bins of this width, out to this limit, in standard deviations.
_DEPARTURE_BIN = 0.25
_DEPARTURE_LIMIT = 5


def _map(
    axes: Axes,
    report: Report,
    points: np.ndarray,
    values: np.ndarray,
    title: str,
    scale: np.ndarray | None = None,
) -> None:
    """Draw values at points. With no `scale` to set the colours' range, they diverge about 0."""
    x, y = points[:2]
    on_earth = bool(report.maps["on_earth"])
    if on_earth and len(x):
        # Cut the globe at whichever of the meridians 0 and 180 gives the narrower map.
        x = min(x % 360, (x + 180) % 360 - 180, key=np.ptp)
    if scale is None:
        top = _colour_limit(values[np.isfinite(values)])
        colours = {"cmap": "RdBu_r", "vmin": -top}
    else:
        top = _colour_limit(scale[np.isfinite(values)])
        colours = {"cmap": "viridis", "vmin": 0}
    # Grid points should touch, and observations should not.
    largest_marker = 20 if "observations" in title else 300
    size = np.clip(_MAP_AREA / max(len(x), 1), 1, largest_marker)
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


def _colour_limit(values: np.ndarray) -> float:
    if not values.size:
        return 1.0
    limit = float(np.percentile(abs(values), _COLOUR_PERCENTILE))
    return 1.0 if limit == 0 else limit


def _busiest(types: dict[str, dict]) -> list[str]:
    """List the types of observation that were compared with the forecast, the most used first."""
    compared = [name for name, fit in types.items() if "ratio" in fit]
    return sorted(compared, key=lambda name: -types[name]["used"])[:_MOST_ROWS]


def page(report: Report) -> Figure:
    """Draw each field's increment and spread, and how the observations fit the forecast."""
    summary = report.summary
    variables = list(summary["variables"])
    observed_first = sorted(variables, key=lambda name: name not in summary["observed"])
    names = observed_first[:_MOST_ROWS]
    figure = Figure((13, 3.1 * (len(names) + 1) + 0.8), layout="constrained")
    title = f"{summary['filter']}, {summary['members']} members, {summary['used']:,} observations, "
    title += summary["time"] or "no date"
    figure.suptitle(literal("\n".join([title, *summary["verdicts"][:_MOST_VERDICTS]])))
    *rows, (influence, departures, ranks) = figure.subplots(len(names) + 1, 3, squeeze=False)
    for name, (moved, before, after) in zip(names, rows, strict=True):
        surface = report.maps[f"field_{variables.index(name)}"]
        increment, spread_before, spread_after = surface[2:5]
        _map(moved, report, surface, increment, f"{name}: mean increment at the surface")
        _map(before, report, surface, spread_before, f"{name}: spread before", spread_before)
        _map(after, report, surface, spread_after, f"{name}: spread after", spread_before)
    observations = report.maps["observations"]
    removed, scaled_departures, type_numbers = observations[2:5]
    influence_title = "observations' influence: variance removed"
    _map(influence, report, observations, removed, influence_title, removed)
    edges = np.arange(-_DEPARTURE_LIMIT, _DEPARTURE_LIMIT + _DEPARTURE_BIN, _DEPARTURE_BIN)
    for name in _busiest(summary["types"]):
        # Matplotlib hides a label that starts with an underscore.
        label = " " + literal(name)
        of_type = scaled_departures[type_numbers == list(summary["types"]).index(name)]
        bin_counts, _ = np.histogram(of_type.clip(edges[0], edges[-1]), edges)
        departures.stairs(bin_counts / max(len(of_type), 1) / _DEPARTURE_BIN, edges, label=label)
        counts = np.array(summary["ranks"][name])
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
    """Draw how the fit to each type of observation changes over several analyses."""
    summaries = [report.summary for report in reports]
    is_dated = len({summary["time"] for summary in summaries} - {None}) == len(summaries)
    summaries = sorted(summaries, key=lambda summary: summary["time"]) if is_dated else summaries
    names = _busiest(
        {
            name: fit
            for summary in summaries
            for name, fit in summary["types"].items()
            if "ratio" in fit
        }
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
                    np.array(
                        [summary["types"].get(name, {}).get(key) for summary in summaries], float
                    ),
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
