"""Figures of runs and of tuning."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..experiments import Run
from ..experiments.field_scores import FieldScores
from ..foundation.arrays import Values
from ..tuning.descent import Tuning

_MOST_FIELDS = 4  # that fit in a row of panels
# Points that fill less of their rows and columns than this are not a grid, and are drawn as dots.
_MOST_CELLS_PER_VALUE = 5
_DOT_AREA, _PANEL_AREA = 40, 30_000  # in square points


def literal(label: str) -> str:
    # A pair of dollar signs in a user's name would be typeset as mathematics.
    return label.replace("$", r"\$")


def _curve(axes: Axes, values: np.ndarray, **style: Any) -> None:
    """A series over cycles; a long one is averaged in bins, or it would be a solid band."""
    width = max(1, len(values) // 300)
    bins = len(values) // width
    cycles, values = (
        x[: bins * width].reshape(bins, width).mean(1) for x in (np.arange(len(values)), values)
    )
    axes.plot(cycles, values, marker="o" if bins == 1 else None, **style)
    axes.set_xlabel("cycle" if width == 1 else f"cycle (means of {width})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(True, alpha=0.3)


def _log_scale(axes: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    values = values[values > 0]
    if values.size and values.max() > 20 * values.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)


def _colours(scale: np.ndarray) -> dict[str, Any]:
    """A colour map and its range, for values like these."""
    finite = scale[np.isfinite(scale)]
    low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (-1, 1)
    # A diverging map, centred on 0, only for data that take both signs.
    if low < 0 < high:
        reach = max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _image(axes: Axes, values: np.ndarray, title: str, scale: np.ndarray, label: str) -> None:
    image = axes.imshow(values, origin="lower", **_colours(scale))
    axes.set(title=literal(title), xlabel="x (grid points)", ylabel="y (grid points)")
    axes.figure.colorbar(image, ax=axes, shrink=0.8, label=literal(label))


def _map(axes: Axes, fields: FieldScores, state: np.ndarray, title: str, scale: np.ndarray) -> None:
    """One level of the scored field, at its own coordinates."""
    level = fields.map
    values = state[level.entries]
    colours = _colours(scale[level.entries])
    x, columns = np.unique(level.x, return_inverse=True)
    y, rows = np.unique(level.y, return_inverse=True)
    if x.size * y.size <= _MOST_CELLS_PER_VALUE * values.size:
        grid = np.full((y.size, x.size), np.nan)
        grid[rows, columns] = values
        image = axes.pcolormesh(x, y, grid, **colours)
    else:
        area = min(_DOT_AREA, _PANEL_AREA / values.size)
        image = axes.scatter(level.x, level.y, area, values, linewidths=0, **colours)
    axes.set(title=literal(title), xlabel=level.x_label, ylabel=level.y_label)
    axes.figure.colorbar(image, ax=axes, shrink=0.8, label=literal(fields.label(fields.scored)))


def _scored_units(record: Run) -> str:
    if record.fields is None:
        return "(state units)"
    return literal(f"of {record.fields.label(record.fields.scored)}")


def fields(panels: Mapping[str, Any], *, label: str = "") -> Figure:
    """Two-dimensional fields (y, x) side by side, by title, on one colour scale named `label`."""
    figure = Figure((4 * len(panels), 3.4), layout="constrained")
    scale = np.concatenate([np.ravel(values) for values in panels.values()])
    for axes, (title, values) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        _image(axes, np.asarray(values), title, scale, label)
    return figure


def run(record: Run) -> Figure:
    """A run's error, spread and log-likelihood over time, and its last state beside the truth.

    On a `StateSpace`, the errors are by field, and the maps are of one level of the scored field.
    """
    done, settings = record.cycles_done, record.settings
    figure = Figure((12, 7), layout="constrained")
    ending = "" if record.status == "ok" else f"\n{record.status}"
    figure.suptitle(
        literal(
            f"{settings.experiment}: {settings.filter.name}, {settings.members} members{ending}"
        )
    )
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    if record.fields is None:
        errors, likelihood = top.subplots(1, 2)
        _error_and_spread(errors, record.error[:done], record.spread[:done])
        errors.set_ylabel("root mean square (state units)")
    else:
        likelihood = _errors_by_field(top, record.fields, done)
    _curve(likelihood, record.log_likelihood[:done], color="C2")
    likelihood.set_ylabel("log-likelihood")
    _last_state(bottom, record)
    return figure


def _error_and_spread(axes: Axes, error: np.ndarray, spread: np.ndarray) -> None:
    if np.isfinite(error).any():
        _curve(axes, error, label="error")
    _curve(axes, spread, label="spread")
    axes.legend()
    _log_scale(axes)


def _errors_by_field(figure: SubFigure, fields: FieldScores, done: int) -> Axes:
    """Draw a panel for each of the first fields, the scored one first, and return one more."""
    names = sorted(fields.names, key=lambda name: name != fields.scored)[:_MOST_FIELDS]
    *panels, spare = figure.subplots(1, len(names) + 1)
    for axes, name in zip(panels, names, strict=True):
        column = fields.names.index(name)
        _error_and_spread(axes, fields.error[:done, column], fields.spread[:done, column])
        axes.set_title(literal(fields.label(name)))
    panels[0].set_ylabel("root mean square, weighted by area")
    return spare


def _last_state(figure: SubFigure, record: Run) -> None:
    mean = record.ensemble.mean(0)
    # Each panel's values, and those that set its colours.
    panels = {"analysis mean": (mean, mean)}
    if record.truth is not None and record.cycles_done:
        truth = record.truth[record.cycles_done - 1]
        error = mean - truth
        panels = {"truth": (truth, mean), **panels, "analysis mean − truth": (error, error)}

    if record.fields is None and len(record.shape) != 2:
        axes = figure.subplots()
        for title, (state, _) in panels.items():
            axes.plot(state, label=title, marker=".")
        axes.set(xlabel="entry of the state", ylabel="last cycle (state units)")
        axes.legend()
        return
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, (state, scale)) in zip(row, panels.items(), strict=True):
        if record.fields is None:
            _image(axes, state.reshape(record.shape), f"{title}, last cycle", scale, "state units")
        else:
            _map(axes, record.fields, state, title, scale)
    if record.fields is not None:
        figure.suptitle(literal(f"{record.fields.map.title}, last cycle"))


def comparison(runs: Mapping[str, Sequence[Run]]) -> Figure:
    """Error over time for each label, averaged over its seeds, and each seed's rmse.

    Without a truth it shows the spread.
    """
    figure = Figure((10, 4), layout="constrained")
    series, bars = figure.subplots(1, 2, width_ratios=(2, 1))
    first = next(iter(runs.values()))[0]
    has_truth = any(np.isfinite(one.error).any() for seeds in runs.values() for one in seeds)
    curve, score = ("error", "rmse") if has_truth else ("spread", "spread")
    for place, (label, seeds) in enumerate(runs.items()):
        whole = [one for one in seeds if one.status == "ok"]
        lost = f" ({len(seeds) - len(whole)} lost)" if len(whole) < len(seeds) else ""
        mean = np.mean([getattr(one, curve) for one in whole or seeds], 0)
        _curve(series, mean, label=literal(label) + lost, color=f"C{place}")
        if scores := [one.summary()[score] for one in whole]:
            bars.bar(place, np.mean(scores), color=f"C{place}", alpha=0.7)
            bars.plot([place] * len(scores), scores, "k.", markersize=4)
    series.set(
        ylabel=f"root mean square {curve} {_scored_units(first)}",
        title=literal(first.settings.experiment),
    )
    series.legend()
    _log_scale(series)
    bars.set_xticks(range(len(runs)), [literal(label).replace(", ", "\n") for label in runs])
    bars.tick_params(axis="x", labelrotation=45 if len(runs) > 4 else 0)
    bars.set(ylabel=score, title="mean, and each seed")
    return figure


def rank_histogram(counts: Values) -> Figure:
    """The counts of `scores.rank_histogram`, beside the flat line of a reliable ensemble."""
    shares = np.asarray(counts) / np.sum(counts)
    figure = Figure((5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.bar(np.arange(len(shares)), shares)
    axes.axhline(1 / len(shares), color="k", linestyle="--", label="reliable")
    axes.set(xlabel="members below the truth", ylabel="share of cases")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def tuning_path(
    tuning: Tuning, x: str, y: str, *, surface: tuple[Any, Any, Any] | None = None
) -> Figure:
    """The path of the tuned leaves named `x` and `y`.

    `surface` is (x values, y values, loss of shape (y, x)), to draw beneath it.
    """
    figure = Figure((6, 4.4), layout="constrained")
    axes = figure.subplots()
    if surface is not None:
        xs, ys, loss = map(np.asarray, surface)
        # Levels at quantiles show the valley, however high the walls are.
        levels = np.unique(np.nanquantile(loss, np.linspace(0, 1, 12)))
        filled = axes.contourf(xs, ys, loss, levels, cmap="Blues", norm=BoundaryNorm(levels, 200))
        figure.colorbar(filled, ax=axes, label="loss", format="%.4g")
    path = [np.append(tuning.history[name], tuning.values[name]) for name in (x, y)]
    axes.plot(*path, color="C1", linewidth=1.2)
    axes.plot(path[0][0], path[1][0], "o", color="C1", label="start")
    axes.plot(path[0][-1], path[1][-1], "*", color="C3", markersize=14, label="tuned")
    axes.set(xlabel=literal(x), ylabel=literal(y))
    axes.legend()
    return figure
