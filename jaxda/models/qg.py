"""A wind-driven quasi-geostrophic ocean."""

import math
from typing import Literal, final

import equinox as eqx
import jax
from jaxtyping import Array

from ..foundation.arrays import as_float, full_precision, require_count
from .finite_difference import FiniteDifference
from .spectral import Spectral
from .stepping import AbstractStepper

STEPPERS = {"finite-difference": FiniteDifference, "spectral": Spectral}


@final
class QG(AbstractStepper):
    """The 1½-layer quasi-geostrophic model on the unit square.

        q = ζ − Fψ,  ζ = ∇²ψ
        q_t = −r J(ψ, q) − β ψₓ − μ ζ + ν ∇²ζ − ν₂ ∇⁴ζ + τ sin(2πy)

    ψ, q, ζ and ∇²ζ are zero on the walls. The state is the grid² interior values, flattened from
    (y, x). The defaults are the turbulent ocean of Sakov and Oke (2008).

    Attributes:
        grid: interior points along each side.
        dt: the longest time step.
        froude: F.
        rossby: r.
        beta: β.
        drag: μ.
        viscosity: ν.
        hyperviscosity: ν₂.
        wind: τ.
        variable: whether the state is q ("vorticity") or ψ ("streamfunction").
        stepper: "finite-difference" (Arakawa's Jacobian) or "spectral" (sines, dealiased).
    """

    grid: int = eqx.field(default=127, static=True)
    dt: float = eqx.field(default=1.25, static=True, converter=float)
    froude: Array = eqx.field(default=1600.0, converter=as_float)
    rossby: Array = eqx.field(default=1e-5, converter=as_float)
    beta: Array = eqx.field(default=1.0, converter=as_float)
    drag: Array = eqx.field(default=0.0, converter=as_float)
    viscosity: Array = eqx.field(default=0.0, converter=as_float)
    hyperviscosity: Array = eqx.field(default=2e-12, converter=as_float)
    wind: Array = eqx.field(default=-2 * math.pi, converter=as_float)
    variable: Literal["vorticity", "streamfunction"] = eqx.field(default="vorticity", static=True)
    stepper: Literal["finite-difference", "spectral"] = eqx.field(
        default="finite-difference", static=True
    )

    def __check_init__(self) -> None:
        require_count("grid", self.grid, 1)
        for name, known in ("variable", ("vorticity", "streamfunction")), ("stepper", STEPPERS):
            if getattr(self, name) not in known:
                raise ValueError(
                    f"Unknown {name} {getattr(self, name)!r}; choose {' or '.join(known)}."
                )

    @property
    def size(self) -> int:
        return self.grid**2

    @property
    def _space(self) -> FiniteDifference | Spectral:
        return STEPPERS[self.stepper](self.grid)

    @full_precision
    def tendency(self, state: Array) -> Array:
        """q_t, for q in the stepper's own layout."""
        space = self._space
        streamfunction = space.invert(state, self.froude)
        relative = state + self.froude * streamfunction
        diffusion = space.laplacian(relative)
        total = (
            -self.rossby * space.jacobian(streamfunction, state)
            - self.beta * space.x_derivative(streamfunction)
            - self.drag * relative
            + self.viscosity * diffusion
            - self.hyperviscosity * space.laplacian(diffusion)
            + self.wind * space.wind_pattern(state.dtype)
        )
        # Each Runge–Kutta stage is read twice; the barrier has it computed once.
        return jax.lax.optimization_barrier(total)

    @full_precision
    def _encode(self, state: Array) -> Array:
        field = self._space.encode(state)
        if self.variable == "vorticity":
            return field
        return self._space.laplacian(field) - self.froude * field

    @full_precision
    def _decode(self, state: Array) -> Array:
        if self.variable == "streamfunction":
            state = self._space.invert(state, self.froude)
        return self._space.decode(state)
