"""The order of an analysis: inflate, update, relax, learn."""

from collections.abc import Callable
from typing import Protocol, TypeVar

Forecast = TypeVar("Forecast")
Members = TypeVar("Members")
Factors = TypeVar("Factors")
Sums = TypeVar("Sums", contravariant=True)


class InflationSteps(Protocol[Forecast, Members, Factors, Sums]):
    """A `Chain`, on arrays inside a kernel; or the same chain applied to a window of files."""

    @property
    def any_learns(self) -> bool: ...

    def prior(self, forecast: Forecast, memory: Factors, /) -> Forecast: ...

    def after(self, prior: Forecast, analysis: Members, uninflated: Forecast, /) -> Members: ...

    def learn(self, memory: Factors, evidence: Sums, /) -> Factors: ...


def update_with_inflation(
    inflation: InflationSteps[Forecast, Members, Factors, Sums],
    forecast: Forecast,
    memory: Factors,
    update: Callable[[Forecast], Members],
    evidence: Callable[[], Sums],
) -> tuple[Members, Factors | None]:
    """The members to go on with, and what the inflation has learned, if it learns."""
    prior = inflation.prior(forecast, memory)
    analysis = inflation.after(prior, update(prior), forecast)
    return analysis, inflation.learn(memory, evidence()) if inflation.any_learns else None
