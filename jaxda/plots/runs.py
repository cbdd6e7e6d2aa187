"""Figures of runs and of tuning."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..experiments import Run
from ..foundation.arrays import Values
from ..tuning.descent import Tuning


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


def _image(axes: Axes, values: np.ndarray, title: str, scale: np.ndarray, label: str) -> None:
    finite = scale[np.isfinite(scale)]
    low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (-1, 1)
    # A diverging map, centred on 0, only for data that take both signs.
    reach = max(-low, high)
    colours = ("RdBu_r", -reach, reach) if low < 0 < high else ("viridis", low, high)
    image = axes.imshow(values, colours[0], vmin=colours[1], vmax=colours[2], origin="lower")
    axes.set(title=literal(title), xlabel="x (grid points)", ylabel="y (grid points)")
    axes.figure.colorbar(image, ax=axes, shrink=0.8, label=literal(label))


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
    """A run's error, spread and log-likelihood over time, and its last state beside the truth."""
    done, settings = record.cycles_done, record.settings
    figure = Figure((12, 7), layout="constrained")
    ending = "" if record.status == "ok" else f"\n{record.status}"
    figure.suptitle(
        literal(
            f"{settings.experiment}: {settings.filter.name}, {settings.members} members{ending}"
        )
    )
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    errors, likelihood = top.subplots(1, 2)
    if np.isfinite(record.error).any():
        _curve(errors, record.error[:done], label="error")
    _curve(errors, record.spread[:done], label="spread")
    errors.set_ylabel("root mean square (state units)")
    errors.legend()
    _log_scale(errors)
    _curve(likelihood, record.log_likelihood[:done], color="C2")
    likelihood.set_ylabel("log-likelihood")

    states = {"analysis mean": record.ensemble.mean(0)}
    if record.truth is not None and done:
        truth = record.truth[done - 1]
        states = {
            "truth": truth,
            **states,
            "analysis mean − truth": states["analysis mean"] - truth,
        }
    if len(record.shape) == 2:
        for axes, (title, state) in zip(
            bottom.subplots(1, len(states), squeeze=False)[0], states.items(), strict=True
        ):
            scale = state if "−" in title else states["analysis mean"]
            _image(axes, state.reshape(record.shape), f"{title}, last cycle", scale, "state units")
    else:
        axes = bottom.subplots()
        for title, state in states.items():
            axes.plot(state, label=title, marker=".")
        axes.set(xlabel="entry of the state", ylabel="last cycle (state units)")
        axes.legend()
    return figure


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
        ylabel=f"root mean square {curve} (state units)", title=literal(first.settings.experiment)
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
