"""Gradients of whole runs against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, central_difference, random_ensemble

import jaxda as da
from jaxda.settings.filter_settings import needs_radius, takes

SIZE = 12
# Three observations of six members leave a repeated eigenvalue in every ensemble matrix.
VALUES = np.array([[1.0, 2.0, 0.0], [np.nan, 1.0, 3.0], [np.nan] * 3, [2.0, 0.5, 1.0]])
SNAPSHOTS = random_ensemble(4, SIZE, 5)
VARIANTS = [
    *[(name, {}) for name in da.FILTERS if name != "rhf"],
    ("enkf", {"radius": 2.0, "taper": "gaussian"}),
    ("denkf", {"solver": "sherman-morrison"}),
    ("enkf-fs", {"shrinkage": None, "target": "diagonal", "nonlinear": True}),
    ("enkf-rs", {"synthetic": 8}),
    ("enkf-n", {"nonlinear": True}),
    ("enkf-ls", {"target": "snapshots", "target_radius": 3.0, "local_scaling": 0.6}),
    ("enkf-ls", {"target": "online+correlation", "shift": 1.3, "correlation_radius": 1.0}),
    ("rhf", {"radius": 2.0, "arc": True}),
]


@pytest.mark.slow_except("enkf", "etkf", "letkf", "enkf-ls")
@pytest.mark.parametrize(
    ("name", "changes"), VARIANTS, ids=[" ".join([name, *changes]) for name, changes in VARIANTS]
)
def test_every_tunable(name, changes):
    settings = {"inflation": 1.05, "shrinkage": 0.3, "synthetic": 3, "rotate": True, "scale": 0.7}
    settings = {k: v for k, v in settings.items() if takes(name, k)} | changes
    settings |= {"radius": 2.0} if needs_radius(name) else {}
    operator = (
        (lambda x: x[:3] + 0.1 * x[3:6] ** 2)
        if settings.pop("nonlinear", 0)
        else da.Select([0, 5, 5])
    )
    point = {k: v for k, v in settings.items() if isinstance(v, float)}
    point |= {"std": 0.8, "forcing": 8.0, "ensemble": jnp.asarray(random_ensemble(6, SIZE))}
    point |= {"network": 0.01} if name == "learned" else {}
    template = da.FilterSettings(name, **settings).build(da.Ring(SIZE), SNAPSHOTS)

    def loss(point):
        def replace(path, leaf):
            if "network" in jax.tree_util.keystr(path):
                return leaf + point["network"]
            return point.get(path[-1].name.replace("weight", "shrinkage"), leaf)

        solution = da.assimilate(
            da.Lorenz96(SIZE, point["forcing"]),
            jax.tree.map_with_path(replace, template),
            point["ensemble"],
            da.Observation(VALUES, operator, da.DiagonalNoise(std=point["std"])),
            times=[0.0, 0.1, 0.15, 0.22],
            key=KEY,
        )
        return solution.log_likelihood.sum() + jnp.sum(jnp.sin(solution.ensemble))

    both = jax.jit(jax.value_and_grad(loss))
    point = jax.tree.map(lambda x: np.array(x, float), point)
    gradient, rng = both(point)[1], np.random.default_rng(0)
    for leaf in point:
        direction = {k: (k == leaf) * rng.normal(size=np.shape(v)) for k, v in point.items()}
        expected = central_difference(lambda p: both(p)[0], point, direction, 1e-6)
        assert abs(expected) > 1e-5, leaf
        assert np.vdot(gradient[leaf], direction[leaf]) == pytest.approx(expected, rel=1e-5), leaf
