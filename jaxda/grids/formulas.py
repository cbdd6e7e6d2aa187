"""Heights and pressures that vary from column to column: CF's Appendix D, and plainer kinds.

Each term is (members or 1, levels or 1, columns), in m or Pa where it has units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Terms = dict[str, np.ndarray]
_GRAVITY = 9.81


class Column(NamedTuple):
    centres: np.ndarray  # height in m, or pressure in Pa
    # Where known, the ends of the column. Otherwise it ends at its outermost levels.
    surface: np.ndarray | None = None  # of the sea, or the ground
    end: np.ndarray | None = None  # the floor, or the model's top


class Formula(NamedTuple):
    measure: str  # "depth" for a sea, "height" for air, or "pressure"
    needs: str
    compute: Callable[[Terms], Column]


# The terms that have units. `a` is a length only in a hybrid height.
LENGTHS = "eta", "depth", "depth_c", "orog", "ztop", "zsurf1", "zsurf2", "zlev", "thickness", "z"
PRESSURES = "ps", "p0", "ap", "ptop", "p", "base_pressure"
_ZERO = np.zeros((1, 1, 1))


def _sea(fraction: np.ndarray, terms: Terms) -> Column:
    eta = terms.get("eta", _ZERO)
    return Column(eta + fraction * (terms["depth"] + eta), eta, -terms["depth"])


def _stretched(t: Terms, curve: np.ndarray) -> np.ndarray:
    return t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * curve


def _ocean_s(t: Terms) -> Column:
    a, b, s, eta = t["a"], t["b"], t["s"], t.get("eta", _ZERO)
    curve = (1 - b) * np.sinh(a * s) / np.sinh(a)
    curve = curve + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return Column(eta * (1 + s) + _stretched(t, curve), eta, -t["depth"])


def _sigma_over_z(t: Terms) -> Column:
    eta, sigma = t.get("eta", _ZERO), t["sigma"]
    upper = np.arange(sigma.shape[1])[:, None] < t["nsigma"] if "nsigma" in t else ~np.isnan(sigma)
    terrain = eta + sigma * (np.minimum(t["depth_c"], t["depth"]) + eta)
    return Column(np.where(upper, terrain, t["zlev"]), eta, -t["depth"])


def _hybrid(t: Terms) -> Column:
    fixed = t["ap"] if "ap" in t else t["a"] * t.get("p0", 1e5)
    return Column(fixed + t["b"] * t["ps"], t["ps"])


def _layers(t: Terms) -> Column:
    thickness = np.nan_to_num(t["thickness"].astype(float)).clip(0)
    bottoms = np.cumsum(thickness, 1)
    return Column(thickness / 2 - bottoms, _ZERO, -bottoms[:, -1:])


def _edges(z: np.ndarray, middles: bool) -> Column:
    centres = (z[:, 1:] + z[:, :-1]) / 2 if middles else z
    return Column(centres, z.min(1, keepdims=True), z.max(1, keepdims=True))


def _geopotential(t: Terms) -> np.ndarray:
    return (t["phi"].astype(float) + t.get("base", _ZERO)) / _GRAVITY


FORMULAS = {
    "ocean_sigma_coordinate": Formula("depth", "sigma depth", lambda t: _sea(t["sigma"], t)),
    "ocean_s_coordinate": Formula("depth", "s depth a b depth_c", _ocean_s),
    "ocean_s_coordinate_g1": Formula(
        "depth", "s C depth depth_c", lambda t: _sea(_stretched(t, t["C"]) / t["depth"], t)
    ),
    "ocean_s_coordinate_g2": Formula(
        "depth",
        "s C depth depth_c",
        lambda t: _sea(
            (t["depth_c"] * t["s"] + t["depth"] * t["C"]) / (t["depth_c"] + t["depth"]), t
        ),
    ),
    "ocean_sigma_z_coordinate": Formula("depth", "sigma depth depth_c zlev", _sigma_over_z),
    "atmosphere_sigma_coordinate": Formula(
        "pressure",
        "sigma ps",
        lambda t: Column(t["sigma"] * t["ps"] + (1 - t["sigma"]) * t.get("ptop", _ZERO), t["ps"]),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula("pressure", "b ps", _hybrid),
    "atmosphere_ln_pressure_coordinate": Formula(
        "pressure", "p0 lev", lambda t: Column(t["p0"] * np.exp(-t["lev"]))
    ),
    "atmosphere_hybrid_height_coordinate": Formula(
        "height", "a b orog", lambda t: Column(t["a"] + t["b"] * t["orog"], t["orog"])
    ),
    "atmosphere_sleve_coordinate": Formula(
        "height",
        "a b1 b2 ztop zsurf1 zsurf2",
        lambda t: Column(
            t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
            t["zsurf1"] + t["zsurf2"],
        ),
    ),
    "layers": Formula("depth", "thickness", _layers),
    "depths": Formula("depth", "z", lambda t: Column(-t["z"], _ZERO)),
    "altitudes": Formula("height", "z", lambda t: Column(t["z"])),
    "between_altitudes": Formula("height", "z", lambda t: _edges(t["z"], True)),
    "geopotential": Formula("height", "phi", lambda t: _edges(_geopotential(t), False)),
    "between_geopotentials": Formula("height", "phi", lambda t: _edges(_geopotential(t), True)),
    "pressures": Formula(
        "pressure", "p", lambda t: Column(t["p"] + t.get("base_pressure", _ZERO), t.get("ps"))
    ),
}
