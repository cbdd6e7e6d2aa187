"""TEOS-10's temperatures of sea water, as polynomials that tests/observations/seawater_fit.py fits.

They hold for practical salinities of 0 to 42, temperatures of −3 to 41 °C, and sea pressures of 0
to 11,000 dbar. Each variable is scaled so that its range is −1 to 1.
"""

from collections.abc import Iterator, Sequence

from jaxtyping import Array

from ...foundation.arrays import safe_sqrt

# The absolute salinity, in g/kg, of sea water of standard composition and practical salinity 1.
ABSOLUTE_PER_PRACTICAL = 35.16504 / 35

_HIGHEST_SALINITY = 42
_MIDDLE_CELSIUS = 19
_HALF_CELSIUS_RANGE = 22
_HALF_DECIBAR_RANGE = 5500

_WARMING_DEGREE = 6
_WARMING = (
    0.9870924, 0.1479448, -0.01411281, 0.0001418937, 0.000261997, -5.674602e-05, -2.078554e-06,
    0.7926673, -0.1208628, 0.01395734, 0.0005410281, -0.0006407628, 2.57058e-05, -0.08242979,
    0.03049506, -0.004071937, -0.0006971376, 3.407821e-05, 0.01520904, -0.01040769, 0.000899737,
    -0.0007105321, -0.01487335, 0.004159475, -0.001471488, 0.005516854, -0.001160626, -0.002187121,
    0.1144116, -0.02289662, 0.001126878, 0.0007768378, -0.0001958216, -1.663056e-05, -0.08703112,
    0.01408691, 0.001516626, 0.0001700621, -0.0004110049, 0.03208961, -0.003167385, 0.001700999,
    -0.0009689422, -0.03032415, 0.003199762, -0.003065133, -0.002063946, 0.0009740002,
    -1.940016e-05, 0.05123089, -0.01024869, 0.001032788, 6.65316e-05, -9.31547e-05, -0.04274106,
    0.007947603, 0.0007301643, 0.0001225709, 0.01902883, 0.00348228, 0.001490418, 0.02023619,
    0.003817386, 0.0009051385, -0.006035653, 0.0002052992, 0.000610137, -3.804519e-05,
    -0.001352409, 0.001979587, 0.0009957193, 0.004700606, 0.003951035, 0.02529768, -0.001671403,
    0.0001181778, 5.875676e-05, 0.0001043967, 0.0002346512, 0.001332577, -9.10722e-05,
    0.0002004865, 0.0004415126, 1.112058e-07,
)  # fmt: skip
_POTENTIAL_EXCESS_DEGREE = 8
_POTENTIAL_EXCESS = (
    -0.6795341, -0.7092394, 0.01763713, -0.01741128, 0.007712996, -0.00319716, 0.0005530028,
    9.036971e-05, -1.310759e-05, 0.5481383, 0.6060146, -0.05134889, 0.01922777, -0.003113176,
    -0.0005003271, 0.0002909606, -2.65798e-05, 0.3027649, 0.286148, -0.02273486, 0.009037384,
    -0.002095766, -4.710957e-05, 0.000143887, 0.0414759, -0.01102957, 0.004447903, -0.0009234465,
    -0.0004211766, 0.0001850092, 0.013256, -0.0003334811, 0.002330066, -0.0007107577, -2.60852e-05,
    -0.002604795, -0.0003930281, 0.0004724579, -0.0002878452, 0.0002298736, 1.036844e-05,
    7.003008e-05, 6.052446e-05, 2.108451e-05, 5.826892e-06,
)  # fmt: skip


def in_situ_from_potential(potential: Array, salinity: Array, decibars: Array) -> Array:
    """The temperature in °C of water that is brought from the surface to a sea pressure."""
    pressure = decibars / _HALF_DECIBAR_RANGE
    scaled = _scaled_salinity(salinity), _scaled_temperature(potential), pressure - 1
    return potential + pressure * _polynomial(iter(_WARMING), scaled, _WARMING_DEGREE)


def potential_from_conservative(conservative: Array, salinity: Array) -> Array:
    """Potential temperature in °C, from conservative temperature and practical salinity."""
    scaled = _scaled_salinity(salinity), _scaled_temperature(conservative)
    return conservative + _polynomial(iter(_POTENTIAL_EXCESS), scaled, _POTENTIAL_EXCESS_DEGREE)


def _scaled_salinity(salinity: Array) -> Array:
    """The properties of sea water are smooth in the root of salinity."""
    return 2 * safe_sqrt(salinity / _HIGHEST_SALINITY) - 1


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
