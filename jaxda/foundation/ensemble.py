"""An ensemble's mean and anomalies, and products with them that need no second copy of it."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .arrays import full_precision, mean_of_rows
from .blocks import fold_blocks, map_columns
from .devices import split_last_axis


@full_precision
def ensemble_mean(members: Float[Array, "members state"]) -> Float[Array, " state"]:
    """Exact for equal members, and accurate for a small spread around a large value."""
    return members[0] + mean_of_rows(members - members[0])


@final
class CentredEnsemble(eqx.Module):
    """The forecast as a filter sees it.

    Attributes:
        members: X, (members, state).
        mean: x̄, (state,).
        count: N, the number of members.
    """

    members: Array
    mean: Array
    count: int | Array
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(
        self, members: Array, *, count: Array | None = None, mesh: Mesh | None = None
    ) -> None:
        self.members = split_last_axis(members, mesh)
        # One member has no anomaly, whatever that is divided by.
        self.count = max(len(members), 2) if count is None else count
        self.mesh = mesh
        self.mean = map_columns(ensemble_mean, mesh, self.members)

    @property
    def anomalies(self) -> Float[Array, "members state"]:
        """U = X − x̄."""
        return self.members - self.mean

    def variance(self) -> Float[Array, " state"]:
        """The sample variance at each point, over N − 1."""
        squares = map_columns(
            lambda members, mean: ((members - mean) ** 2).sum(0), self.mesh, self.members, self.mean
        )
        return squares / (self.count - 1)

    def gram(self, scale: Float[Array, " state"] | None = None) -> Float[Array, "members members"]:
        """UUᵀ / (N − 1), after each point is multiplied by `scale`."""

        def add(total: Array, take: Callable[[Array], Array], _: Array | int) -> Array:
            anomalies = take(self.members) - take(self.mean)
            anomalies = anomalies if scale is None else anomalies * take(scale)
            return total + anomalies @ anomalies.T

        total = jnp.zeros((len(self.members),) * 2, self.members.dtype)
        return fold_blocks(add, total, self.members, self.mesh) / (self.count - 1)

    def shifted(self, weights: Float[Array, "members members"]) -> Float[Array, "members state"]:
        """X + weights · U: each member moved by its own combination of the anomalies."""
        return map_columns(
            lambda members, mean: members + weights @ (members - mean),
            self.mesh,
            self.members,
            self.mean,
        )
