"""TEOS-10's temperatures of sea water, as polynomials that tests/observations/seawater_fit.py fits.

They hold for practical salinities of 0 to 42, temperatures of −3 to 41 °C, and sea pressures of 0
to 11,000 dbar. Each variable is scaled so that its range is −1 to 1.
"""

from collections.abc import Iterator, Sequence

from jaxtyping import Array

from ...foundation.arrays import safe_sqrt

# The absolute salinity, in g/kg, of sea water of standard composition and practical salinity 1.
ABSOLUTE_PER_PRACTICAL = 35.16504 / 35

_HALF_SALINITY_RANGE = 21
_MIDDLE_CELSIUS = 19
_HALF_CELSIUS_RANGE = 22
_HALF_DECIBAR_RANGE = 5500

_WARMING_DEGREE = 5
_WARMING = (
    1.042796, 0.1367519, -0.01333681, 0.0003612573, 0.0001819257, -6.258054e-05, 0.7498531,
    -0.1135176, 0.01471671, 0.0001041999, -0.0007138709, -0.06479951, 0.03109129, -0.004423031,
    -0.000891742, 0.007867707, -0.009428416, -0.0004398052, -0.018352, 0.003194039, 0.004712126,
    0.1079687, -0.02184495, 0.002137578, 0.0002191501, -0.0002078935, -0.08355543, 0.01789163,
    -1.777222e-05, -0.0001428742, 0.03644705, 0.001504076, 0.001137215, -0.004121956, 0.001620541,
    -0.0009706202, -0.006249119, 0.000152305, 0.000676764, -4.149864e-05, -0.004055895,
    0.002213976, 0.001122079, 0.00497378, 0.004356228, 0.02948404, 0.0006429197, -0.0006014394,
    -9.335925e-05, -0.0049196, -0.0005013037, -0.0006914839, -5.009564e-05, 0.0005213292,
    0.003218834, -0.0002428733,
)  # fmt: skip
_POTENTIAL_EXCESS_DEGREE = 7
_POTENTIAL_EXCESS = (
    -0.6795372, -0.7092394, 0.01767574, -0.01741128, 0.00761929, -0.00319716, 0.0006015103,
    9.036971e-05, 0.5481383, 0.6059885, -0.05134889, 0.01916339, -0.003113176, -0.000404843,
    0.0002909606, 0.3027886, 0.286148, -0.02283095, 0.009037384, -0.001903953, -4.710957e-05,
    0.0414759, -0.01082676, 0.004447903, -0.001053896, -0.0004211766, 0.01319662, -0.0003334811,
    0.002409775, -0.0007107577, -0.002604795, -0.0005774075, 0.0004724579, 0.0002780985,
    1.036844e-05, 6.052446e-05,
)  # fmt: skip


def in_situ_from_potential(potential: Array, salinity: Array, decibars: Array) -> Array:
    """The temperature in °C of water that is brought from the surface to a sea pressure."""
    pressure = decibars / _HALF_DECIBAR_RANGE
    scaled = salinity / _HALF_SALINITY_RANGE - 1, _scaled_temperature(potential), pressure - 1
    return potential + pressure * _polynomial(iter(_WARMING), scaled, _WARMING_DEGREE)


def potential_from_conservative(conservative: Array, salinity: Array) -> Array:
    """Potential temperature in °C, from conservative temperature and practical salinity."""
    # The enthalpy of sea water is smooth in the root of salinity.
    root = safe_sqrt(salinity / (2 * _HALF_SALINITY_RANGE))
    scaled = 2 * root - 1, _scaled_temperature(conservative)
    return conservative + _polynomial(iter(_POTENTIAL_EXCESS), scaled, _POTENTIAL_EXCESS_DEGREE)


def _scaled_temperature(celsius: Array) -> Array:
    return (celsius - _MIDDLE_CELSIUS) / _HALF_CELSIUS_RANGE


def _polynomial(
    coefficients: Iterator[float], variables: Sequence[Array], degree: int
) -> Array | float:
    """Sum all terms up to a total degree. The last variable's power rises fastest among them."""
    if not variables:
        return next(coefficients)
    first, *others = variables
    factors = [_polynomial(coefficients, others, degree - power) for power in range(degree + 1)]
    total = factors.pop()
    for factor in reversed(factors):
        total = total * first + factor
    return total
