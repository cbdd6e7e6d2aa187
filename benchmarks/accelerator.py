"""Milliseconds a cycle on this machine's accelerator and on its CPU, for the same runs."""

import functools

import jax

from jaxda import experiments
from jaxda.foundation.arrays import usual_precision

from .harness import Bench, main

# The experiment, the filter, its settings, and how many seeds run as one batch.
CASES = [
    ("lorenz96", "etkf", {"cycles": 200}, 1),
    ("lorenz96", "etkf", {"cycles": 200}, 64),
    ("lorenz96", "letkf", {"cycles": 200}, 64),
    ("lorenz96-every-4", "var4d", {"cycles": 40}, 16),
    ("lorenz96-sparse", "learned", {"cycles": 200}, 64),
    ("qg129", "enkf-fs", {"cycles": 4}, 1),
    ("ocean", "enkf-ls", {"cycles": 20, "target": "online"}, 1),
    ("ocean", "letkf", {"cycles": 20}, 1),
]


def _milliseconds(device: jax.Device, precision: str, case: tuple) -> float:
    name, filter, changes, seeds = case
    with jax.default_device(device):
        experiment = experiments.named(name)
        settings = experiment.settings(filter, precision=precision, **changes)
        runs = experiments.run_seeds(experiment, settings, range(seeds))
    return 1e3 * sum(run.seconds for run in runs) / settings.cycles


def table(bench: Bench) -> None:
    devices = dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]])
    columns = [(d, p) for d in devices for p in dict.fromkeys(("float32", usual_precision()))]
    header, rows = [f"{device.device_kind}, {precision}" for device, precision in columns], []
    for case in CASES[: 1 if bench.quick else None]:
        each = zip(header, columns, strict=True)
        times = [
            bench.result(f"{label} {case}", functools.partial(_milliseconds, *own, case))
            for label, own in each
        ]
        rows.append([*case[:2], case[3], *times])
    bench.report("table", ["experiment", "filter", "batch", *header], rows)


if __name__ == "__main__":
    main("accelerator", __doc__, [table])
