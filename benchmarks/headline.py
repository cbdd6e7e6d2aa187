"""The ocean: error against all the model runs that it took, with every filter tuned alike."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .harness import Bench, main, mean_of, with_error
from .search import tuned

# The free run's 26,800 steps, in runs of the experiment's 1,200.
FREE_RUN = 26_800 / 1_200


class Entry(NamedTuple):
    label: str
    filter: str
    members: int
    start: dict[str, float]  # of the settings that are searched
    fixed: dict[str, Any]

    @property
    def cost(self) -> float:
        return self.members + FREE_RUN * ("snapshots" in self.fixed.get("target", ""))


def _entries(inflation: float) -> list[Entry]:
    def ours(radius: float) -> dict[str, float]:
        return {"inflation": inflation, "radius": radius, "target_radius": radius + 2}

    online = {"target": "online", "shrinkage": 0.8, "local_scaling": 0.2}
    both = online | {"target": "snapshots+online", "mixture": (0.3, 0.5, 0.2), "rank": 150}
    wide, narrow = ({"inflation": inflation, "radius": x} for x in (12.0, 8.0))
    local = {"patch": 16, "taper": "gaspari-cohn"}
    return [
        Entry("enkf-ls, online", "enkf-ls", 5, ours(6.0), online),
        Entry("enkf-ls, online", "enkf-ls", 10, ours(8.0), online | {"shrinkage": 0.65}),
        Entry("enkf-ls, snapshots + online", "enkf-ls", 5, ours(7.0), both),
        Entry(
            "EnOI, snapshots",
            "enoi",
            1,
            {"scale": 0.1, "radius": 12.0},
            {"target": "snapshots", "rank": 150},
        ),
        Entry("tapered DEnKF", "denkf", 25, wide, {}),
        Entry("LETKF", "letkf", 25, wide, local),
        Entry("local DEnKF", "ldenkf", 25, wide, local),
        Entry("tapered DEnKF", "denkf", 10, narrow | {"inflation": inflation + 0.02}, {}),
    ]


def _compare(
    bench: Bench, name: str, entries: list[Entry], seeds: range, tuning_cycles: int
) -> list[tuple[Entry, list[dict]]]:
    results, rows, short = [], [], {"cycles": 2} if bench.quick else {}
    for entry in entries[: 1 if bench.quick else None]:
        fixed = entry.fixed | {"members": entry.members, "precision": "float32"}
        best = tuned(
            bench, name, entry.filter, entry.start, short.get("cycles", tuning_cycles), **fixed
        )
        runs = bench.runs(name, entry.filter, seeds, **best, **short)
        found = ", ".join(f"{key.replace('_', ' ')} {best[key]:.4g}" for key in entry.start)
        worst = max(run["rmse"] or 0 for run in runs)
        rows.append(
            [entry.label, entry.members, round(entry.cost), with_error(runs, "rmse"), worst, found]
        )
        results.append((entry, runs))
    bench.report(name, ["filter", "members", "model runs", "rmse", "worst seed", "settings"], rows)
    return results


def exact(bench: Bench) -> list[tuple[Entry, list[dict]]]:
    return _compare(bench, "ocean", _entries(1.015), range(8), 150)


def model_error(bench: Bench) -> list[tuple[Entry, list[dict]]]:
    entries = [entry for entry in _entries(1.12) if entry.members != 10]
    return _compare(bench, "ocean-model-error", entries, range(4), 40)


def figure(bench: Bench) -> None:
    picture, colours = Figure((11, 4.2), layout="constrained"), {}
    titles = {"A perfect model": exact, "Members with ten times the truth's friction": model_error}
    for axes, (title, part) in zip(picture.subplots(1, 2), titles.items(), strict=True):
        for entry, runs in part(bench):
            is_new = entry.label not in colours
            colour = colours.setdefault(entry.label, f"C{len(colours)}")
            # Filters of one cost stand a little apart.
            x = entry.cost + 0.45 * (list(colours).index(entry.label) - 4) * (entry.members == 25)
            scores = [run["rmse"] for run in runs if run["rmse"]]
            axes.plot(np.full(len(scores), x), scores, ".", color=colour, alpha=0.35)
            axes.plot(x, mean_of(runs, "rmse"), "o", color=colour, label=entry.label * is_new)
            if lost := len(runs) - len(scores):
                axes.annotate(
                    f"{lost} lost",
                    (x, max(scores, default=1)),
                    (0, 6),
                    textcoords="offset points",
                    color=colour,
                    ha="center",
                )
        axes.set(
            title=title,
            xlabel="model runs, the free run included",
            ylabel="rmse of ψ",
            xlim=(0, 30),
        )
        axes.grid(alpha=0.3)
    picture.legend(loc="outside lower center", ncols=6, frameon=False)
    picture.savefig(bench.folder / "headline.png", dpi=100)


if __name__ == "__main__":
    main("headline", __doc__, [exact, model_error, figure])
