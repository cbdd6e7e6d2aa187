"""Heights and pressures that vary from column to column: CF's Appendix D, and plainer kinds.

Each term is (members or 1, levels or 1, columns), in m or Pa where it has units. The terms of CF's
formulas have the names that CF gives them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Terms = dict[str, np.ndarray]
# In m/s²; the value that WRF uses for its geopotential.
_GRAVITY = 9.81
# In Pa, for a hybrid coordinate whose file gives no `p0`.
_REFERENCE_PRESSURE = 1e5


class Column(NamedTuple):
    """Where the levels of some columns are."""

    centres: np.ndarray  # height in m, or pressure in Pa
    # Where known, the ends of the column. Otherwise it ends at its outermost levels.
    surface: np.ndarray | None = None  # of the sea, or the ground
    end: np.ndarray | None = None  # the floor, or the model's top
    thickness: np.ndarray | None = None  # of each level, in a model whose layers can vanish


class Formula(NamedTuple):
    """How to compute a vertical coordinate from other variables."""

    measure: str  # "depth" for a sea, "height" for air, or "pressure"
    needs: str  # the names of the terms that it cannot do without, separated by spaces
    compute: Callable[[Terms], Column]


# The terms that have units. `a` is a length only in a hybrid height.
LENGTHS = (
    "eta", "depth", "depth_c", "orog", "ztop", "zsurf1", "zsurf2", "zlev", "thickness", "z",
    "spacing",
)  # fmt: skip
PRESSURES = "ps", "p0", "ap", "ptop", "p", "base_pressure"
_ZERO = np.zeros((1, 1, 1))


def _sea(fraction: np.ndarray, terms: Terms) -> Column:
    """Place levels at a fraction of the water column, from 0 at the surface to −1 at the floor."""
    eta = terms.get("eta", _ZERO)
    return Column(eta + fraction * (terms["depth"] + eta), eta, -terms["depth"])


def _height_at_rest(terms: Terms, stretching: np.ndarray) -> np.ndarray:
    """Give the heights of s-levels under a flat sea surface."""
    return terms["depth_c"] * terms["s"] + (terms["depth"] - terms["depth_c"]) * stretching


def _ocean_sigma(terms: Terms) -> Column:
    return _sea(terms["sigma"], terms)


def _ocean_s(terms: Terms) -> Column:
    s = terms["s"]
    a = terms["a"]
    b = terms["b"]
    eta = terms.get("eta", _ZERO)
    near_surface = (1 - b) * np.sinh(a * s) / np.sinh(a)
    near_floor = b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    heights = eta * (1 + s) + _height_at_rest(terms, near_surface + near_floor)
    return Column(heights, eta, -terms["depth"])


def _ocean_s_form_1(terms: Terms) -> Column:
    return _sea(_height_at_rest(terms, terms["C"]) / terms["depth"], terms)


def _ocean_s_form_2(terms: Terms) -> Column:
    weighted = terms["depth_c"] * terms["s"] + terms["depth"] * terms["C"]
    return _sea(weighted / (terms["depth_c"] + terms["depth"]), terms)


def _ocean_sigma_over_z(terms: Terms) -> Column:
    eta = terms.get("eta", _ZERO)
    sigma = terms["sigma"]
    if "nsigma" in terms:
        is_sigma_level = np.arange(sigma.shape[1])[:, None] < terms["nsigma"]
    else:
        is_sigma_level = ~np.isnan(sigma)
    sigma_heights = eta + sigma * (np.minimum(terms["depth_c"], terms["depth"]) + eta)
    return Column(np.where(is_sigma_level, sigma_heights, terms["zlev"]), eta, -terms["depth"])


def _atmosphere_sigma(terms: Terms) -> Column:
    sigma = terms["sigma"]
    return Column(sigma * terms["ps"] + (1 - sigma) * terms.get("ptop", _ZERO), terms["ps"])


def _hybrid_pressure(terms: Terms) -> Column:
    fixed = terms["ap"] if "ap" in terms else terms["a"] * terms.get("p0", _REFERENCE_PRESSURE)
    return Column(fixed + terms["b"] * terms["ps"], terms["ps"])


def _log_pressure(terms: Terms) -> Column:
    return Column(terms["p0"] * np.exp(-terms["lev"]))


def _hybrid_height(terms: Terms) -> Column:
    return Column(terms["a"] + terms["b"] * terms["orog"], terms["orog"])


def _smooth_levels(terms: Terms) -> Column:
    """Compute SLEVE heights, in which the terrain's large and small scales fade separately."""
    large_scale = terms["zsurf1"]
    small_scale = terms["zsurf2"]
    heights = terms["a"] * terms["ztop"] + terms["b1"] * large_scale + terms["b2"] * small_scale
    return Column(heights, large_scale + small_scale)


def _layers(terms: Terms) -> Column:
    """Stack layers of given thickness downward from the sea surface."""
    thickness = np.nan_to_num(terms["thickness"].astype(float)).clip(0)
    bottoms = np.cumsum(thickness, 1)
    return Column(thickness / 2 - bottoms, _ZERO, -bottoms[:, -1:], thickness)


def _spacings(terms: Terms) -> Column:
    """Sum the distances between levels. The first reaches as far above the surface as below it."""
    spacing = terms["spacing"].astype(float)
    centres = spacing[:, :1] / 2 - np.cumsum(spacing, 1)
    if "thickness" not in terms:
        return Column(centres, _ZERO)
    return Column(centres, _ZERO, -np.nansum(terms["thickness"], 1, float, keepdims=True))


def _at_interfaces(heights: np.ndarray) -> Column:
    return Column(heights, heights.min(1, keepdims=True), heights.max(1, keepdims=True))


def _between_interfaces(heights: np.ndarray) -> Column:
    return _at_interfaces(heights)._replace(centres=(heights[:, 1:] + heights[:, :-1]) / 2)


def _geopotential_height(terms: Terms) -> np.ndarray:
    return (terms["phi"].astype(float) + terms.get("base", _ZERO)) / _GRAVITY


def _stored_pressures(terms: Terms) -> Column:
    return Column(terms["p"] + terms.get("base_pressure", _ZERO), terms.get("ps"))


FORMULAS = {
    # CF's standard names.
    "ocean_sigma_coordinate": Formula("depth", "sigma depth", _ocean_sigma),
    "ocean_s_coordinate": Formula("depth", "s depth a b depth_c", _ocean_s),
    "ocean_s_coordinate_g1": Formula("depth", "s C depth depth_c", _ocean_s_form_1),
    "ocean_s_coordinate_g2": Formula("depth", "s C depth depth_c", _ocean_s_form_2),
    "ocean_sigma_z_coordinate": Formula("depth", "sigma depth depth_c zlev", _ocean_sigma_over_z),
    "atmosphere_sigma_coordinate": Formula("pressure", "sigma ps", _atmosphere_sigma),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula("pressure", "b ps", _hybrid_pressure),
    "atmosphere_ln_pressure_coordinate": Formula("pressure", "p0 lev", _log_pressure),
    "atmosphere_hybrid_height_coordinate": Formula("height", "a b orog", _hybrid_height),
    "atmosphere_sleve_coordinate": Formula("height", "a b1 b2 ztop zsurf1 zsurf2", _smooth_levels),
    # Our names, for models that store their levels in other ways.
    "layers": Formula("depth", "thickness", _layers),
    "spacings": Formula("depth", "spacing", _spacings),
    "depths": Formula("depth", "z", lambda terms: Column(-terms["z"], _ZERO)),
    "altitudes": Formula("height", "z", lambda terms: Column(terms["z"])),
    "between_altitudes": Formula("height", "z", lambda terms: _between_interfaces(terms["z"])),
    "geopotential": Formula(
        "height", "phi", lambda terms: _at_interfaces(_geopotential_height(terms))
    ),
    "between_geopotentials": Formula(
        "height", "phi", lambda terms: _between_interfaces(_geopotential_height(terms))
    ),
    "pressures": Formula("pressure", "p", _stored_pressures),
}
