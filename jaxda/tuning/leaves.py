"""Finding the leaves to tune by name, and the coordinates in which to descend."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..filters.base import AbstractFilter
from ..inflation.base import Chain

DEFAULT_LEAVES = (
    "inflation",
    "radius",
    "target_radius",
    "shrinkage",
    "local_scaling",
    "rtps",
    "rtpp",
    "scale",
    "mixture",
    "shift",
    "decay",
    "correlation_radius",
    "network",
)


class Range(NamedTuple):
    """Steps are taken in log(value − origin), so that each is a ratio; linearly if it is None."""

    low: float
    high: float
    origin: float | None


_POSITIVE = Range(1e-30, math.inf, 0.0)
_RANGES = {
    "inflation": Range(1.0, 3.0, 0.98),
    "radius": _POSITIVE,
    **dict.fromkeys(
        ("target_radius", "correlation_radius", "scale", "mixture", "shift"), _POSITIVE
    ),
    "decay": Range(0.01, 1.0, -1.0),
    # Short of both ends, where the roots of γ and 1 − γ have no derivative.
    "shrinkage": Range(1e-4, 0.999, -0.01),
    "local_scaling": Range(0.0, 1.0, -1.0),
    **dict.fromkeys(("rtps", "rtpp"), Range(0.0, 1.5, -0.2)),
    "std": _POSITIVE,
    "variance": _POSITIVE,
    # A model that is handed negative friction blows up.
    **dict.fromkeys(("drag", "viscosity", "hyperviscosity", "froude"), Range(0.0, math.inf, None)),
}


class Leaf(eqx.Module):
    position: int = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)
    low: Array
    high: Array
    origin: Array  # or, for a linear leaf, its unit

    def encode(self, value: Array) -> Array:
        value = jnp.clip(value, self.low, self.high)
        return jnp.log(value - self.origin) if self.logarithmic else value / self.origin

    def decode(self, coordinate: Array) -> Array:
        return self.origin + jnp.exp(coordinate) if self.logarithmic else coordinate * self.origin

    def project(self, coordinate: Array) -> Array:
        return self.encode(self.decode(coordinate))


def find_leaves(
    parts: dict[str, PyTree],
    names: Sequence[str] | None,
    bounds: Mapping[str, tuple[float, float]],
    max_radius: Array | None,
) -> dict[str, Leaf]:
    """Match each name to the floating leaf whose dotted path ends in it, or to those below it."""
    paths = {}
    for position, (path, value) in enumerate(jax.tree.leaves_with_path(parts)):
        dotted = jax.tree_util.keystr(path, simple=True, separator=".")
        if eqx.is_inexact_array(value) and "geometry" not in dotted and "._" not in dotted:
            paths[_familiar(dotted, parts["filter"])] = position, value

    def matches(name: str) -> list[str]:
        return [path for path in paths if f".{path}".endswith(f".{name}")]

    def expanded(name: str) -> list[str]:
        """A name with no leaf of its own stands for those below it."""
        below = [(f".{path}".partition(f".{name}."), path) for path in paths]
        below = [(head, f"{name}.{tail}") for (head, found, tail), _ in below if found]
        if matches(name) or not below:
            return [name]
        if len(heads := {head for head, _ in below}) > 1:
            choices = ", ".join(f"{head[1:]}.{name}" for head in sorted(heads))
            raise ValueError(f"The name {name!r} fits several parts; choose from {choices}.")
        return [path for _, path in below]

    if names is None:
        names = [
            name
            for name in DEFAULT_LEAVES
            if any(path.startswith("filter.") for path in matches(name))
            or any(path.startswith(f"filter.{name}.layers.") for path in paths)
        ]
        paths = {path: found for path, found in paths.items() if path.startswith("filter.")}
    names = [names] if isinstance(names, str) else names
    if not names or set(bounds) - set(names):
        raise ValueError("Name at least one leaf to tune, and give bounds only for those named.")
    leaves = {}
    for given, name in [(asked, own) for asked in names for own in expanded(asked)]:
        if len(found := matches(name)) != 1:
            hint = " (γ is a leaf only in FixedShrinkage)" if name == "shrinkage" else ""
            problem = "fits several leaves" if found else f"fits no leaf{hint}"
            raise ValueError(
                f"The name {name!r} {problem}; choose from {', '.join(found or paths)}."
            )
        position, value = paths[found[0]]
        field = found[0].rsplit(".", 1)[-1]
        low, high, origin = _RANGES.get(field, Range(-math.inf, math.inf, None))
        low, high = bounds.get(given, (low, high))
        if not low < high or not np.isfinite(value).all():
            raise ValueError(f"{name} must start finite, and its bounds must be (low, high).")
        if field.endswith("radius") and max_radius is not None:
            high = jnp.minimum(
                high, max_radius if value.shape[-1:] == max_radius.shape else max_radius.min()
            )
        if origin is not None and low <= origin:
            origin = low - 0.02
        unit = jnp.where(value == 0, high - low if np.isfinite(high - low).all() else 1, abs(value))
        if name != given:
            # A network's weights cross 0, so they share one unit.
            size = jnp.sqrt((value**2).mean())
            unit = jnp.where(size > 0, size, 0.1)
        limits = (
            jnp.asarray(x, value.dtype) for x in (low, high, unit if origin is None else origin)
        )
        leaves[name] = Leaf(position, origin is not None, *limits)
    return leaves


def _familiar(path: str, filter: AbstractFilter) -> str:
    """The path, ending in the name that the command line has for it."""
    if found := re.fullmatch(r"filter\.inflation(?:\.(\d+))?(\.weight)?", path):
        part = Chain(filter.inflation).parts[int(found[1] or 0)]
        return f"filter.{type(part).__name__.lower() if found[2] else 'inflation'}"
    return path.replace("estimator.weight", "estimator.shrinkage")


def read(parts: dict[str, PyTree], leaves: dict[str, Leaf]) -> dict[str, Array]:
    flat = jax.tree.leaves(parts)
    return {name: leaf.encode(flat[leaf.position]) for name, leaf in leaves.items()}


def write(
    parts: dict[str, PyTree], leaves: dict[str, Leaf], values: Mapping[str, PyTree]
) -> dict[str, PyTree]:
    flat, structure = jax.tree.flatten(parts)
    for name, leaf in leaves.items():
        flat[leaf.position] = values[name]
    return structure.unflatten(flat)
