"""A user's taper, and a radius that varies from point to point."""

import numpy as np
import pytest
from dense import Dense, gaspari_cohn
from support import KEY, assert_close, random_ensemble

import jaxda as da

SIZE, TIMES = 8, 0.05 * np.arange(1, 5)
ENSEMBLE = random_ensemble(5, SIZE)
SERIES = da.Observation(
    random_ensemble(4, SIZE, 1), da.Select(np.arange(SIZE)), da.DiagonalNoise(std=1.0)
)
DENSE = Dense(
    ENSEMBLE, np.asarray(SERIES.values[0]), lambda x: x, lambda _: np.eye(SIZE), np.eye(SIZE), KEY
)
STEPS = abs(np.arange(SIZE)[:, None] - np.arange(SIZE))


class Box(da.AbstractTaper):
    reach = 1.0

    def __call__(self, squared):
        return (squared <= 1).astype(squared.dtype)


def test_a_taper_of_ones_own():
    filter = da.LETKF(da.Localization(da.Line(SIZE), 2.5, taper=Box()))
    analysis = filter.analyse(ENSEMBLE, SERIES.at(0), likelihood=False)
    assert_close(analysis.ensemble, DENSE.letkf((1.0 * (STEPS < 3), np.eye(SIZE)))[0])


@pytest.mark.slow
def test_a_radius_for_each_point():
    radii = np.linspace(1, 3, SIZE)
    letkf = da.LETKF(da.Localization(da.Line(SIZE), radii))
    expected = DENSE.letkf((gaspari_cohn(STEPS / radii[:, None]), np.eye(SIZE)))[0]
    assert_close(letkf.analyse(ENSEMBLE, SERIES.at(0)).ensemble, expected)
    mean_squares = (radii[:, None] ** 2 + radii**2) / 2
    rho = np.sqrt(np.outer(radii, radii) / mean_squares) * gaspari_cohn(STEPS / mean_squares**0.5)
    tapered = da.DEnKF(letkf.localization).analyse(ENSEMBLE, SERIES.at(0))
    assert_close(tapered.ensemble, DENSE.with_covariance(rho * DENSE.P, DENSE.halved())[0])
    tuned = da.tune(
        da.Lorenz96(SIZE), letkf, ENSEMBLE, SERIES, times=TIMES, key=KEY, leaves=["radius"], steps=3
    )
    assert np.ptp(tuned.filter.localization.radius / radii) > 0.05
