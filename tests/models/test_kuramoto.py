"""The Kuramoto-Sivashinsky model against SciPy."""

import numpy as np
from support import assert_close

import jaxda as da


def test_kuramoto_sivashinsky_against_a_stiff_solver():
    import scipy.integrate

    x = np.arange(32) * 22 / 32
    start, k = (
        np.cos(2 * np.pi * x / 22) + 0.3 * np.sin(4 * np.pi * x / 22),
        2 * np.pi * np.fft.rfftfreq(32, 22 / 32),
    )

    def tendency(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    expected = scipy.integrate.solve_ivp(tendency, (0, 5), start, "Radau", rtol=1e-9, atol=1e-9).y[
        :, -1
    ]
    assert_close(da.KuramotoSivashinsky(32, 22.0, 0.05)(start, 0.0, 5.0), expected, 1e-5)
