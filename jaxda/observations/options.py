"""The settings that say how observations are read, chosen and weighted."""

import dataclasses
import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ..formats.roles import parse_role
from ..formats.source import Place
from ..formats.table import Reading
from ..foundation.declarations import Group, documented, setting
from ..foundation.names import choose, several
from ..foundation.text_forms import NUMBER, PATH, TEXT, ByName, Choice, Files, Repeated, Switch
from .error_rules import ErrorRule, StatedError, number_or_text
from .quantity import AbstractQuantity

GUARDS = "fill", "position", "duplicate", "qc", "departure", "member"


def _position(text: str) -> tuple[float, float]:
    latitude, longitude = text.split(",")
    return float(latitude), float(longitude)


@documented
@dataclasses.dataclass(frozen=True, kw_only=True)
class ObservationOptions:
    """How observations are read, chosen and weighted."""

    map: Mapping[str, str] = setting(
        "OBSERVED=VARIABLE names the variable that an observed name stands for.",
        Group.OBSERVATIONS,
        ByName(str, "OBSERVED=VARIABLE"),
        default_factory=dict,
    )
    read_as: Mapping[str, str] = setting(
        "NAME=ROLE gives a variable or column of the observations its role: time, lat, lon, depth, "
        "height, pressure, direction, value, error:VARIABLE, flag, flag:VARIABLE or ignored.",
        Group.OBSERVATIONS,
        ByName(str, "NAME=ROLE"),
        default_factory=dict,
    )
    good_flags: Mapping[str, str] = setting(
        "FLAG=CODE,CODE lists the codes of a quality flag that are good. Others are left out.",
        Group.OBSERVATIONS,
        ByName(str, "FLAG=CODE,CODE"),
        default_factory=dict,
    )
    derive: Mapping[str, str] = setting(
        "NAME=EXPRESSION makes rows of that name observations of arithmetic on variables, such as "
        "chl=diatoms+flagellates.",
        Group.OBSERVATIONS,
        ByName(str, "NAME=EXPRESSION"),
        default_factory=dict,
    )
    quantity: "Sequence[str | os.PathLike[str] | AbstractQuantity] | AbstractQuantity" = setting(
        "A Python file that defines observed quantities of your own, as subclasses of "
        "AbstractQuantity. In Python, an instance may stand for it.",
        Group.OBSERVATIONS,
        Files(),
        default=(),
    )
    std: Mapping[str, StatedError] = setting(
        "VARIABLE=X or TYPE=X is the error of rows that have none, in the variable's units. X may "
        "be a percentage, as in 5% or 5%+0.1, or vary with depth, as in 0:0.5,1000:0.1.",
        Group.OBSERVATIONS,
        ByName(number_or_text, "VARIABLE=X"),
        default_factory=dict,
    )
    position: tuple[float, float] | Mapping[str, tuple[float, float]] | None = setting(
        "LAT,LON for tables that have no positions, or FILE=LAT,LON for one of them.",
        Group.OBSERVATIONS,
        ByName(_position, "LAT,LON or FILE=LAT,LON", allows_unnamed=True),
    )
    mdt: str | Path | None = setting(
        "A file with the model's mean sea level, to which observed anomalies of sea level refer.",
        Group.OBSERVATIONS,
        PATH,
    )
    window: str | datetime.timedelta | None = setting(
        "The whole length of the time window, such as 6h, centred on the date of the analysis. "
        "Rows outside it are left out.",
        Group.SCREENING,
        TEXT,
    )
    forecasts: "Place | Sequence[Place]" = setting(
        "The members through the window, to compare each row at its own time.",
        Group.OBSERVATIONS,
        Files(in_a_row=True),
        default=(),
    )
    superob: bool = setting(
        "Merge the observations of one type in each grid cell.",
        Group.SCREENING,
        Switch(),
        default=False,
    )
    k_factor: float | None = setting(
        "Raise errors, so that no observation moves the state more than this many spreads.",
        Group.SCREENING,
        NUMBER,
    )
    outlier_threshold: float | None = setting(
        "Leave out observations that lie this many standard deviations from the forecast.",
        Group.SCREENING,
        NUMBER,
    )
    evaluate: Sequence[str] = setting(
        "A type, a variable or one of the files of observations, to compare with the analysis "
        "and not assimilate.",
        Group.SCREENING,
        Repeated(str, "a type", list),
        default=(),
    )
    error_factor: Mapping[str, float] = setting(
        "TYPE=X multiplies that type's errors.",
        Group.SCREENING,
        ByName(float, "TYPE=X"),
        default_factory=dict,
    )
    no_guard: Sequence[str] = setting(
        f"Turn off one of the guards: {', '.join(GUARDS)}.",
        Group.SCREENING,
        Repeated(str, "a guard", list),
        default=(),
    )
    decimal: str | None = setting(
        "The table's decimal mark, if it does not show which.", Group.OBSERVATIONS, Choice(".", ",")
    )
    encoding: str | None = setting(
        "The table's encoding, if it is not UTF-8 or UTF-16.", Group.OBSERVATIONS, TEXT
    )

    def __post_init__(self) -> None:
        for role in self.read_as.values():
            parse_role(role)
        for guard in several(self.no_guard):
            choose("guard", guard, dict.fromkeys(GUARDS))
        require_positive("K-factor", several(self.k_factor))
        require_positive("outlier threshold", several(self.outlier_threshold))
        require_positive("error factor", self.error_factor.values())
        for stated in self.std.values():
            ErrorRule.of(stated)

    def reading(self, coordinates: Sequence[str] = ()) -> Reading:
        """What the readers need of these settings. `coordinates` are the model's own axes."""
        return Reading(
            coordinates, self.decimal, self.encoding, list(self.std), self.read_as, self.good_flags
        )

    def guards(self, name: str) -> bool:
        """Whether the guard of this name is on."""
        return name not in several(self.no_guard)


def require_positive(name: str, values: Iterable[float]) -> None:
    for value in values:
        if not value > 0:
            raise ValueError(f"The {name} must be above 0, but is {value:g}.")
