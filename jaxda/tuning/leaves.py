"""Finding the leaves to tune by name, and the coordinates in which to descend."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..filters.base import AbstractFilter, localization_of
from ..inflation.base import Chain
from ..scores import Fields

DEFAULT_LEAVES = (
    "inflation",
    "radius",
    "vertical_radius",
    "target_radius",
    "amplitude",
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
# Where the leaves of a covariance that is a sum of terms lie.
_TERMS = "filter.terms."


class Range(NamedTuple):
    """Steps are taken in log(value − origin), so that each is a ratio; linearly if it is None."""

    low: float
    high: float
    origin: float | None


_POSITIVE = Range(1e-30, math.inf, 0.0)
_FREE = Range(-math.inf, math.inf, None)
# The names that mean the same in a user's model as they do here.
_PHYSICAL = "drag", "viscosity", "hyperviscosity", "froude", "std", "variance"
_RANGES = {
    "inflation": Range(1.0, 3.0, 0.98),
    **dict.fromkeys(("radius", "vertical_radius", "amplitude"), _POSITIVE),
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


class Candidate(NamedTuple):
    """A floating leaf that could be tuned."""

    position: int  # among all the leaves of the filter, the model and the noise
    value: Array


Candidates = dict[str, Candidate]  # by dotted path


def find_leaves(
    parts: dict[str, PyTree],
    names: Sequence[str] | None,
    bounds: Mapping[str, tuple[float, float]],
    max_radius: Array | None,
) -> dict[str, Leaf]:
    """Match each name to the floating leaf whose dotted path ends in it, or to those below it."""
    candidates = _candidates(parts)
    if names is None:
        candidates = {path: x for path, x in candidates.items() if path.startswith("filter.")}
        requests = _default_requests(candidates)
    else:
        names = [names] if isinstance(names, str) else names
        requests = [request for name in names for request in _requests(name, candidates)]
    known_names = {name for request in requests for name in (request.asked, request.label)}
    if not requests or set(bounds) - known_names:
        raise ValueError("Name at least one leaf to tune, and give bounds only for those named.")

    is_horizontal = _is_radius_horizontal(parts["filter"], candidates)
    holders = list(_holders(parts))
    leaves = {}
    for request in requests:
        position, value = candidates[request.path]
        field = request.path.rsplit(".", 1)[-1]
        is_setting = _is_setting(request, value, holders[position])
        low, high, origin = _RANGES.get(field, _FREE) if is_setting else _FREE
        low, high = bounds.get(request.label, bounds.get(request.asked, (low, high)))
        if not low < high or not np.isfinite(value).all():
            raise ValueError(
                f"{request.label} must start finite, and its bounds must be (low, high)."
            )
        if is_setting and field.endswith("radius") and max_radius is not None:
            high = jnp.minimum(high, _radius_limit(field, value, max_radius, is_horizontal))
        if origin is not None and low <= origin:
            origin = low - 0.02
        is_logarithmic = origin is not None
        if origin is None:
            origin = _unit(value, high - low, request.is_in_group)
        limits = (jnp.asarray(x, value.dtype) for x in (low, high, origin))
        leaves[request.label] = Leaf(position, is_logarithmic, *limits)
    return leaves


class Request(NamedTuple):
    asked: str  # the name that was given
    label: str  # the name of this leaf in the result
    path: str
    is_in_group: bool = False  # one of all the leaves below a name, such as a network's


def _candidates(parts: dict[str, PyTree]) -> Candidates:
    candidates = {}
    for position, (path, value) in enumerate(jax.tree.leaves_with_path(parts)):
        dotted = jax.tree_util.keystr(path, simple=True, separator=".")
        is_fixed = "geometry" in dotted or "._" in dotted or dotted.endswith("space.coordinates")
        if eqx.is_inexact_array(value) and not is_fixed:
            candidates[_familiar(dotted, parts["filter"])] = Candidate(position, value)
    return candidates


def _ending_in(name: str, candidates: Candidates) -> list[str]:
    return [path for path in candidates if f".{path}".endswith(f".{name}")]


def _default_requests(candidates: Candidates) -> list[Request]:
    requests = []
    for name in DEFAULT_LEAVES:
        paths = _ending_in(name, candidates)
        if any(path.startswith(f"filter.{name}.layers.") for path in candidates):
            requests += _requests(name, candidates)
        for path in paths:
            is_in_term = path.startswith(_TERMS)
            # Such a radius is infinite to say that there is no taper.
            may_be_infinite = is_in_term or name == "vertical_radius"
            if may_be_infinite and np.isinf(candidates[path].value).any():
                continue
            is_named_alone = path == f"filter.localization.{name}" or len(paths) == 1
            label = name if is_named_alone and not is_in_term else path.removeprefix("filter.")
            requests.append(Request(name, label, path))
    return requests


def _requests(name: str, candidates: Candidates) -> list[Request]:
    """The leaves that one name stands for."""
    paths = _ending_in(name, candidates)
    if len(paths) == 1:
        return [Request(name, name, paths[0])]
    if not paths:
        return _requests_below(name, candidates)
    others = [path for path in paths if not path.startswith(_TERMS)]
    if others == [f"filter.localization.{name}"]:
        return [Request(name, name, others[0])]
    if not others:
        return [Request(name, path.removeprefix("filter."), path) for path in paths]
    raise ValueError(f"The name {name!r} fits several leaves; choose from {', '.join(paths)}.")


def _requests_below(name: str, candidates: Candidates) -> list[Request]:
    requests = []
    parents = set()
    for path in candidates:
        parent, separator, child = f".{path}".partition(f".{name}.")
        if separator:
            parents.add(parent)
            requests.append(Request(name, f"{name}.{child}", path, is_in_group=True))
    if len(parents) > 1:
        choices = ", ".join(f"{parent[1:]}.{name}" for parent in sorted(parents))
        raise ValueError(f"The name {name!r} fits several parts; choose from {choices}.")
    if not requests:
        hint = " (γ is a leaf only in FixedShrinkage)" if name == "shrinkage" else ""
        raise ValueError(
            f"The name {name!r} fits no leaf{hint}; choose from {', '.join(candidates)}."
        )
    return requests


def _holders(tree: PyTree) -> Iterator[type]:
    """For each leaf in order, the type of the node that holds it."""
    for child in jax.tree.leaves(tree, is_leaf=lambda node: node is not tree):
        if jax.tree_util.all_leaves([child]):
            yield type(tree)
        else:
            yield from _holders(child)


def _is_setting(request: Request, value: Array, holder: type) -> bool:
    """Whether a leaf's name tells its range. A user's weight may be named `shift` by chance."""
    if holder.__module__.startswith("jaxda."):
        return True
    if request.is_in_group or ".network." in request.path or (value < 0).any():
        return False
    return not request.path.startswith("model.") or request.path.rsplit(".")[-1] in _PHYSICAL


def _is_radius_horizontal(filter: AbstractFilter, candidates: Candidates) -> bool:
    """Whether a radius of one number leaves the vertical to a radius of its own."""
    localization = localization_of(filter)
    is_on_fields = localization is not None and isinstance(localization.geometry, Fields)
    return is_on_fields or bool(_ending_in("vertical_radius", candidates))


def _radius_limit(field: str, radius: Array, max_radius: Array, is_horizontal: bool) -> Array:
    """How far this radius may grow, given the neighbours' limit: one number, or one by axis."""
    limits = max_radius.ravel()
    if field == "vertical_radius":
        return limits[-1]
    if radius.shape[-1:] == max_radius.shape:
        return max_radius
    return limits[0] if is_horizontal else limits.min()


def _unit(value: Array, width: Array | float, is_in_group: bool) -> Array:
    """The size of a linear leaf's steps: its start, or the width of its bounds where that is 0."""
    if is_in_group:
        # A network's weights cross 0, so they share one unit.
        size = jnp.sqrt((value**2).mean())
        return jnp.where(size > 0, size, 0.1)
    return jnp.where(value == 0, width if np.isfinite(width).all() else 1, abs(value))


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
