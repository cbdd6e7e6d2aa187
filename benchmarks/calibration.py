"""`calibrate` beside the ES-MDA of the package iterative-ensemble-smoother, which it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import jaxda as da

from .harness import Bench, interleaved, main

STEPS, MEMBERS = 4, 100


def peer(bench: Bench) -> None:
    import iterative_ensemble_smoother as ies

    size, rng = 10**3 if bench.quick else 10**6, np.random.default_rng(99)
    prior, values, results = rng.normal(size=(MEMBERS, size)), rng.normal(size=size // 100), {}
    columns, rows = np.ascontiguousarray(prior.T), jnp.asarray(prior)
    observation = da.Observation(
        values, da.Select(np.arange(0, size, 100)), da.DiagonalNoise(std=1.0)
    )

    def theirs(seed: int = 0) -> np.ndarray:
        smoother, members = ies.ESMDA(np.ones(len(values)), values, alpha=STEPS, seed=seed), columns
        with threadpoolctl.threadpool_limits(None if bench.quick else jax.device_count(), "blas"):
            for step in range(STEPS):
                smoother.prepare_assimilation(Y=members[::100], truncation=1.0)
                members = smoother.assimilate_batch(X=members, overwrite=step > 0)
        results[seed] = members.T
        return members

    def ours() -> jax.Array:
        results["jaxda"] = da.calibrate(
            observation.operator, rows, observation, key=jax.random.key(0)
        ).ensemble
        return results["jaxda"]

    times = interleaved({"jaxda": ours, 0: theirs}, 2)
    theirs(1)
    table = [
        [
            label,
            times.get(key),
            float(np.std(own := np.asarray(results[key]), 0).mean()),
            float(np.std(own.mean(0) - results[0].mean(0))),
        ]
        for label, key in (
            ("iterative-ensemble-smoother", 0),
            ("the same, another seed", 1),
            ("jaxda", "jaxda"),
        )
    ]
    bench.report("peer", ["", "seconds", "spread", "rms of the mean, less the first's"], table)


if __name__ == "__main__":
    main("calibration", __doc__, [peer])
