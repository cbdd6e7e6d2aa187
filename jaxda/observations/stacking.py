"""Joining single observations of different sizes into one series."""

from collections.abc import Sequence

import jax
import numpy as np

from .interpolate import Interpolate
from .noise import AbstractNoise, DenseNoise, DiagonalNoise
from .observation import Observation, require_observation
from .operators import Linear, Select


def stack_observations(observations: Sequence[Observation]) -> Observation:
    """One series (cycles, most observed) from an observation for each cycle, padded with NaN.

    All must have the same kind of operator. If any has correlated noise, the series has
    `DenseNoise`. Call it outside `jit`.
    """
    if not observations:
        raise ValueError("There are no observations to stack.")
    for observation in observations:
        require_observation(observation, 1)
    largest = max(observations, key=lambda o: o.values.size)
    width = largest.values.size
    used = [o for o in observations if o.values.size] or [largest]
    kinds = {(type(o.operator), o.locations is None) for o in used}
    thresholds = {None if o.outlier_threshold is None else float(o.outlier_threshold) for o in used}
    if len(kinds) > 1 or len(thresholds) > 1:
        raise ValueError(
            "To be stacked, observations need one kind of operator, one outlier threshold, and "
            "locations on all or none."
        )

    def stack(parts: list, filler: np.ndarray) -> np.ndarray:
        # Padding borrows from the largest network, so it is valid and crowds no one place.
        stacked = np.repeat(np.asarray(filler)[None], len(parts), 0)
        for row, part, observation in zip(stacked, parts, observations, strict=True):
            if count := observation.values.size:
                if np.shape(part) != row[:count].shape:
                    raise ValueError(
                        f"An observation of {count} values holds an array of shape "
                        f"{np.shape(part)}, where {row[:count].shape} would fit the others."
                    )
                row[:count] = part
        return stacked

    operator = largest.operator
    if isinstance(operator, Select | Linear | Interpolate):
        operators = [(o if o.values.size else largest).operator for o in observations]
        leaves = jax.tree.map(lambda own, *parts: stack(list(parts), own), operator, *operators)
        operator = type(operator)(*jax.tree.leaves(leaves))
    elif not all(o.operator == operator for o in used):
        raise ValueError(
            "Different functions cannot be stacked: use PerCycle(function, parameters)."
        )

    noise: AbstractNoise
    if not any(map(_is_correlated, used)):
        noise = DiagonalNoise(std=stack([_std(o) for o in observations], np.ones(width)))
    else:
        from scipy.linalg import block_diag

        padded = [(_covariance(o), np.eye(width - o.values.size)) for o in observations]
        noise = DenseNoise(np.array([block_diag(*pair) for pair in padded]))
    locations = largest.locations
    if locations is not None:
        locations = stack([o.locations for o in observations], np.asarray(locations))
    missing = np.full(width, np.nan, largest.values.dtype)
    return Observation(
        stack([o.values for o in observations], missing),
        operator,
        noise,
        locations=locations,
        outlier_threshold=thresholds.pop(),
    )


def _std(observation: Observation) -> np.ndarray:
    noise, count = observation.noise, observation.values.size
    if isinstance(noise, DiagonalNoise) and noise.std is not None:
        return np.broadcast_to(noise.std, count)
    # The sign is kept, so that a negative error is still refused.
    variance = np.asarray(noise.matrix(count)) if count else np.zeros(0)
    return np.sign(variance) * np.sqrt(abs(variance))


def _is_correlated(observation: Observation) -> bool:
    count = observation.values.size
    return count > 0 and jax.eval_shape(lambda: observation.noise.matrix(count)).ndim == 2


def _covariance(observation: Observation) -> np.ndarray:
    if _is_correlated(observation):
        return np.asarray(observation.noise.matrix(observation.values.size))
    return np.diag(_std(observation) * abs(_std(observation)))
