import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, gaspari_cohn
from scipy.spatial.distance import cdist
from support import KEY, assert_close, central_difference, random_ensemble

import jaxda as da

UNIT = da.DiagonalNoise(std=1.0)


def selection(size, count, members=5, seed=0):
    rng = np.random.default_rng(seed)
    ensemble, indices = rng.normal(size=(members, size)), rng.integers(size, size=count)
    values, matrix = rng.normal(size=count), np.eye(size)[indices]
    values[1] = np.nan
    dense = Dense(ensemble, values, lambda x: x[indices], lambda _: matrix, np.eye(count), KEY)
    return ensemble, da.Observation(values, da.Select(indices), UNIT), dense, indices


def geometries():
    """Each geometry and radius, with its distances in radii worked out by other means."""
    rng = np.random.default_rng(0)
    steps = abs(np.arange(600)[:, None] - np.arange(600))
    yield da.Line(600), 4.0, steps / 4
    yield da.Ring(600), 4.0, 600 / np.pi * np.sin(np.pi * steps / 600) / 4
    cells = np.indices((20, 30)).reshape(2, -1).T * [2, 1]
    yield da.Grid((20, 30), spacing=(2, 1)), (3.0, 1.0), cdist(cells / [3, 1], cells / [3, 1])
    free = rng.uniform(0, 50, (600, 2))
    yield da.Points(free), 2.0, cdist(free, free) / 2
    lat = rng.uniform(-90, 90, 600)
    lon = rng.uniform(-180, 360, 600)
    depth = rng.uniform(0, 99, 600)
    a, b = np.radians(lat), np.radians(lon)
    haversine = (
        np.sin((a[:, None] - a) / 2) ** 2
        + np.outer(np.cos(a), np.cos(a)) * np.sin((b[:, None] - b) / 2) ** 2
    )
    chord = 2 * 6371 * np.sqrt(haversine)
    yield (
        da.Sphere(lat, lon, depth),
        (900.0, 30.0),
        np.hypot(chord / 900, (depth[:, None] - depth) / 30),
    )


@pytest.mark.slow_except("geometry2-*", "geometry4-*")
@pytest.mark.parametrize(("geometry", "radius", "distance"), list(geometries()))
def test_neighbour_search_loses_nothing(geometry, radius, distance):
    ensemble, observation, dense, indices = selection(600, 200)
    localization, rho = da.Localization(geometry, radius), gaspari_cohn(distance)
    letkf = da.LETKF(localization)
    assert letkf.prepare(observation).neighbours.near.shape[-1] < 200
    assert_close(
        letkf.analyse(ensemble, observation).ensemble,
        dense.letkf((rho[:, indices], rho[np.ix_(indices, indices)]))[0],
    )
    analysis = da.EnKF(localization).analyse(ensemble, observation, key=KEY)
    expected = dense.with_covariance(rho * dense.P, dense.perturbed())
    assert_close(analysis.ensemble, expected[0])
    assert_close(analysis.log_likelihood, expected[1])


@pytest.mark.slow_except("*-300")
@pytest.mark.parametrize("count", [300, 1300])
@pytest.mark.parametrize("target", ["identity", "snapshots"])
def test_local_shrinkage_by_either_solve(count, target):
    size = 1500
    ensemble, observation, dense, indices = selection(size, count)
    patterns, steps = random_ensemble(4, size) / 20, abs(np.arange(size)[:, None] - np.arange(size))
    own = {"target_radius": 5.0, "local_scaling": 0.7} if target == "snapshots" else {}
    target, T = (
        (da.LowRankTarget(patterns), patterns.T @ patterns)
        if own
        else (da.IdentityTarget(), np.eye(size))
    )
    localization = da.Localization(da.Line(size), 3.0, taper=da.Gaussian())
    filter = da.LocalShrinkageEnKF(
        localization, estimator=da.FixedShrinkage(0.3, target=target), **own
    )
    phi, delta = dense.shrunk(T, 0.3)
    if own:
        seen = indices[dense.present]
        near, variances = np.exp(-((steps[:, seen] / 3) ** 2) / 2), phi / 0.3 * np.diag(T)[seen]
        floor = variances.mean() / 100
        scale = ((near @ np.diag(dense.P)[seen] + floor) / (near @ variances + floor)) ** 0.35
        T = T * np.outer(scale, scale)
    B = (
        delta * np.exp(-((steps / 3) ** 2) / 2) * dense.P
        + phi * np.exp(-((steps / 5) ** 2) / 2) * T
    )
    analysis = filter.analyse(ensemble, observation)
    expected = dense.with_covariance(B, dense.halved())
    assert_close(analysis.ensemble, expected[0])
    # Past 1024 observations the log-determinant is an estimate.
    assert_close(analysis.log_likelihood, expected[1], 1e-9 if count <= 1024 else 5e-3)


@pytest.mark.slow
def test_gradient_through_the_iterative_solve():
    ensemble, observation, _, _ = selection(1500, 1300)

    @jax.jit
    def outputs(radius):
        filter = da.LocalShrinkageEnKF(da.Localization(da.Line(1500), radius, max_radius=4))
        analysis = filter.analyse(ensemble, observation)
        return jnp.array([jnp.sum(analysis.ensemble**2), analysis.log_likelihood])

    slopes, expected = jax.jacrev(outputs)(3.0).tolist(), central_difference(outputs, 3.0, 1.0)
    assert slopes[0] == pytest.approx(expected[0], rel=1e-5)
    assert slopes[1] == pytest.approx(expected[1], rel=0.1)


@pytest.mark.slow
def test_an_infinite_radius_gives_the_global_filter():
    ensemble, observation, dense, _ = selection(400, 200)
    everywhere = da.Localization(da.Ring(400), np.inf)
    phi, delta = dense.shrunk()
    for filter, expected in [
        (da.LETKF(everywhere, patch=8), dense.etkf()),
        (da.EnKF(everywhere), dense.enkf()),
        (da.DEnKF(everywhere), dense.denkf()),
        (
            da.LocalShrinkageEnKF(everywhere),
            dense.with_covariance(phi * np.eye(400) + delta * dense.P, dense.halved()),
        ),
    ]:
        analysis = filter.analyse(ensemble, observation, key=KEY)
        assert_close(analysis.ensemble, expected[0])
        assert_close(analysis.log_likelihood, expected[1])


def test_a_patch_is_analysed_at_its_centre():
    ensemble, observation, dense, indices = selection(512, 200)
    centres = np.arange(512) // 4 * 4 + 1.5
    tapers = [gaspari_cohn(abs(x[:, None] - indices) / 6) for x in (centres, indices)]
    analysis = da.LETKF(da.Localization(da.Line(512), 6.0), patch=4).analyse(ensemble, observation)
    assert_close(analysis.ensemble, dense.letkf(tapers)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [(da.LETKF, 100), (da.LocalShrinkageEnKF, 1100)])
def test_a_network_that_moves(kind, count):
    rng = np.random.default_rng(0)
    ensemble, indices = rng.normal(size=(4, 900)), rng.integers(900, size=(2, count))[[0, 1, 0]]
    values, filter = rng.normal(size=(3, count)), kind(da.Localization(da.Ring(900), 3.0))
    series = da.Observation(values, da.Select(indices), UNIT)
    solution = da.assimilate(lambda x, t0, t1: x, filter, ensemble, series, times=[1, 2, 3])
    for cycle in range(3):
        ensemble = filter.analyse(
            ensemble, da.Observation(values[cycle], da.Select(indices[cycle]), UNIT)
        ).ensemble
    assert_close(solution.ensemble, ensemble)


@pytest.mark.parametrize("taper", [da.Gaussian(), da.GaspariCohn()])
def test_tapers_are_smooth_at_distance_zero(taper):
    def weight(point):
        return taper(jnp.sum(point**2))

    assert weight(jnp.zeros(2)) == 1
    assert_close(jax.grad(weight)(jnp.zeros(2)), [0, 0])
    assert taper(jnp.array(taper.reach**2)) < 1e-10


def test_a_radius_past_the_largest_is_refused():
    ensemble, observation, _, _ = selection(600, 200)
    with pytest.raises(ValueError, match="past max_radius"):
        da.Localization(da.Line(600), 5.0, max_radius=4)

    def status(radius, **limit):
        filter = da.LETKF(da.Localization(da.Line(600), radius, **limit))
        return filter.analyse(ensemble, observation, throw=False).status.code

    radii = jnp.array([3.0, 5.0, -1.0])
    assert jax.vmap(lambda r: status(r, max_radius=4))(radii).tolist() == [
        0,
        da.Cause.BAD_RADIUS,
        da.Cause.BAD_RADIUS,
    ]
    with pytest.raises(ValueError, match="max_radius"):
        jax.vmap(status)(radii)


def test_a_traced_network_must_be_prepared():
    ensemble, observation, _, _ = selection(600, 200)
    filter = da.DEnKF(da.Localization(da.Line(600), 4.0))
    step = jax.jit(lambda o: filter.analyse(ensemble, o).ensemble)
    with pytest.raises(ValueError, match=r"filter\.prepare"):
        step(observation)
    assert_close(step(filter.prepare(observation)), filter.analyse(ensemble, observation).ensemble)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: da.Localization(None, 4.0), "needs coordinates"),
        (lambda: da.LETKF(4.0), "needs coordinates"),
        (lambda: da.EnKF(4.0), "needs coordinates"),
        (lambda: da.FilterSettings("enkf", radius=4.0).build(), "needs coordinates"),
        (lambda: da.Localization(da.Line(3), 0), "above 0"),
        (lambda: da.Localization(da.Grid((3, 3)), [1, 2, 3]), "2 axes"),
        (lambda: da.Sphere([170], [10]), "latitude"),
        (
            lambda: da.LETKF(da.Localization(da.Line(3), 1)).analyse(
                np.eye(3), da.Observation([1], jnp.sum, UNIT)
            ),
            "locations=",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
