"""A filter as plain values: what flags set, and what a file stores."""

import dataclasses
import math
import numbers
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..covariance.estimators import (
    AbstractEstimator,
    FixedShrinkage,
    LedoitWolf,
    OracleApproximating,
    RaoBlackwellLedoitWolf,
)
from ..covariance.targets import AbstractTarget
from ..filters.base import AbstractFilter
from ..filters.hybrid import HybridEnKF
from ..filters.streaming import target_of
from ..foundation.declarations import Group, documented, setting
from ..foundation.names import choose
from ..foundation.text_forms import NUMBER, NUMBERS, TEXT, WHOLE_NUMBER, Choice, Repeated, Switch
from ..inflation.adaptive import AdaptiveInflation, with_variables
from ..inflation.base import Chain, FixedInflation
from ..inflation.relaxation import RTPP, RTPS
from ..linalg.lowrank import ShermanMorrison, Woodbury
from ..localization.geometry import AbstractGeometry
from ..localization.lattice import lattice_of
from ..localization.localization import Localization
from ..localization.tapers import GaspariCohn, Gaussian
from .filter_names import FILTERS
from .network_text import as_text, build_network
from .target_names import (
    OF_SNAPSHOTS,
    OWN_SETTINGS,
    Snapshots,
    TermSettings,
    build_target,
    build_terms,
    target_settings,
    term_settings,
    weighted_parts,
)

Radius = float | tuple[float, ...]

_ESTIMATORS = {"rblw": RaoBlackwellLedoitWolf, "lw": LedoitWolf, "oas": OracleApproximating}
_SOLVERS = {"woodbury": Woodbury, "sherman-morrison": ShermanMorrison}
_TAPERS = {"gaspari-cohn": GaspariCohn, "gaussian": Gaussian}
SCHEMES = {"rtpp": RTPP, "rtps": RTPS, "adaptive_inflation": AdaptiveInflation}
# Settings that reach the filter inside one of its parts; the others are fields of their own.
_PARTS = {
    "radius": "localization",
    "vertical_radius": "localization",
    "taper": "localization",
    "arc": "localization",
    "shrinkage": "estimator",
    **dict.fromkeys(("mixture", *OWN_SETTINGS), "target"),
    **dict.fromkeys(("reach", "spacing"), "network"),
    **dict.fromkeys(SCHEMES, "inflation"),
}
_PLAIN = (
    "inflation",
    "target_radius",
    "local_scaling",
    "synthetic",
    "keep",
    "rotate",
    "patch",
    "scale",
    "lag",
    "iterations",
    "jitter",
    "resample_below",
)
_SEQUENCES = "radius", "target_radius", "correlation_radius", "mixture", "shift"


def takes(filter: str, setting: str) -> bool:
    """Whether the named filter has a use for this setting."""
    fields = {field.name for field in dataclasses.fields(choose("filter", filter, FILTERS))}
    if "terms" in fields and setting in ("rank", "shift", "decay"):
        return True
    return _PARTS.get(setting, setting) in (
        fields | {"target"} if "estimator" in fields else fields
    )


@documented
@dataclasses.dataclass(frozen=True)
class FilterSettings:
    """A filter without its geometry and snapshots. None leaves the filter's own default.

    In Python, a radius may be one number, or one for each axis.

    Attributes:
        name: A key of `FILTERS`.
    """

    name: str
    _: dataclasses.KW_ONLY
    inflation: float | None = setting("Multiplies the analysis anomalies.", Group.INFLATION, NUMBER)
    radius: Radius | None = setting(
        "The localization radius: in grid points, or in km on the Earth.",
        Group.LOCALIZATION,
        NUMBER,
    )
    shrinkage: float | None = setting(
        "A fixed weight of the target, from 0 to 1, in place of an estimator.",
        Group.COVARIANCE,
        NUMBER,
    )
    synthetic: int | None = setting(
        "The number of synthetic members.", Group.COVARIANCE, WHOLE_NUMBER
    )
    estimator: str | None = setting(
        "Estimate the shrinkage with this.", Group.COVARIANCE, Choice(*_ESTIMATORS)
    )
    target: str | None = setting(
        "What the covariance is shrunk toward, or a static covariance: identity, diagonal, "
        "snapshots, climatology, shifted, recent, correlation or online; or several joined by +.",
        Group.COVARIANCE,
        TEXT,
    )
    target_radius: Radius | None = setting(
        "A radius of its own for a target of patterns.", Group.COVARIANCE, NUMBER
    )
    local_scaling: float | None = setting(
        "How far such a target's variance follows the ensemble's, from 0 to 1.",
        Group.COVARIANCE,
        NUMBER,
    )
    rank: int | None = setting(
        "How many components of the snapshot target are kept.", Group.COVARIANCE, WHOLE_NUMBER
    )
    taper: str | None = setting(
        "The shape of the localization.", Group.LOCALIZATION, Choice(*_TAPERS)
    )
    solver: str | None = setting(
        "The solver of the low-rank system.", Group.FILTER, Choice(*_SOLVERS)
    )
    rotate: bool | None = setting(
        "Rotate the analysis anomalies at random.", Group.FILTER, Switch("--no-rotate")
    )
    patch: int | None = setting(
        "How many points share one analysis of a local filter.", Group.LOCALIZATION, WHOLE_NUMBER
    )
    keep: int | None = setting("How many synthetic members are kept.", Group.MODEL_METHODS)
    rtps: float | None = setting(
        "Relax the spread toward the forecast's by this weight.", Group.INFLATION, NUMBER
    )
    rtpp: float | None = setting(
        "Relax the anomalies toward the forecast's by this weight.", Group.INFLATION, NUMBER
    )
    adaptive_inflation: bool | None = setting(
        "Learn an inflation for each point from the departures.", Group.INFLATION, Switch()
    )
    scale: float | None = setting(
        "Multiplies the static covariance of enoi, var3d and var4d.", Group.COVARIANCE, NUMBER
    )
    lag: int | None = setting(
        "The cycles in the window of ienks and var4d.", Group.MODEL_METHODS, WHOLE_NUMBER
    )
    iterations: int | None = setting(
        "The iterations of ienks and var4d.", Group.MODEL_METHODS, WHOLE_NUMBER
    )
    jitter: float | None = setting(
        "The size of the noise that pf adds to copies.", Group.MODEL_METHODS, NUMBER
    )
    resample_below: float | None = setting(
        "pf resamples when the effective size falls below this fraction.",
        Group.MODEL_METHODS,
        NUMBER,
    )
    mixture: tuple[float, ...] | None = setting(
        "The weights of the target's parts, such as 0.5,0.3,0.2.", Group.COVARIANCE, NUMBERS
    )
    shift: float | tuple[float, ...] | None = setting(
        "The shift of the target shifted, in grid points; or several, such as 2.5,6.",
        Group.COVARIANCE,
        NUMBERS,
    )
    decay: float | None = setting(
        "The decay of the weights of the target recent.", Group.COVARIANCE, NUMBER
    )
    correlation_radius: Radius | None = setting(
        "The radius of the target correlation.", Group.COVARIANCE, NUMBER
    )
    reach: int | None = setting(
        "The nodes that a learned filter sees on each side of an observation.",
        Group.MODEL_METHODS,
        WHOLE_NUMBER,
    )
    spacing: int | None = setting(
        "The grid points from one node of a learned filter to the next.",
        Group.MODEL_METHODS,
        WHOLE_NUMBER,
    )
    network: str | None = setting(
        "A learned filter's weights, as `of` encodes them.", Group.MODEL_METHODS, repr=False
    )
    arc: bool | None = setting(
        "Measure distance on a ring by the arc, and not the chord.",
        Group.LOCALIZATION,
        Switch("--no-arc"),
    )
    vertical_radius: float | None = setting(
        "The vertical radius, for a state of named fields with levels.", Group.LOCALIZATION, NUMBER
    )
    terms: tuple[TermSettings, ...] | None = setting(
        "NAME:AMPLITUDE[:RADIUS[:VERTICAL]] is one term of the covariance of the filter hybrid. "
        "NAME is ensemble, diagonal, shifted, recent, correlation, snapshots or climatology.",
        Group.COVARIANCE,
        Repeated(TermSettings.of, "NAME:AMPLITUDE[:RADIUS[:VERTICAL]], such as shifted:0.7:900"),
        spelling="term",
    )

    def __post_init__(self) -> None:
        choose("filter", self.name, FILTERS)
        if self.terms is not None:
            terms = [self.terms] if isinstance(self.terms, str) else self.terms
            object.__setattr__(self, "terms", tuple(map(TermSettings.of, terms)) or None)
        for name, value in self.given().items():
            if isinstance(value, list) and name in _SEQUENCES:
                value = tuple(value)
                object.__setattr__(self, name, value)
            if not _has_its_type(name, value):
                raise ValueError(f"The {name} setting cannot be {value!r}.")
            if not takes(self.name, name):
                others = ", ".join(other for other in FILTERS if takes(other, name))
                raise ValueError(f"{self.name} has no {name} setting; it is for {others}.")
        if self.inflation is not None and not 0 < self.inflation < math.inf:
            raise ValueError(f"The inflation must be above 0 and finite, but is {self.inflation}.")
        if self.shrinkage is not None and self.estimator is not None:
            raise ValueError("Give a fixed shrinkage or an estimator of it, not both.")

    def given(self) -> dict[str, PyTree]:
        """The settings that are not None, without the name."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "name"}

    def changed(self, **changes: PyTree) -> "FilterSettings":
        """A copy with these changes, less the settings that they would clash with."""
        displaced: dict[str, PyTree] = {}
        if "estimator" in changes or "shrinkage" in changes:
            displaced |= {"estimator": None, "shrinkage": None}
        if changes.get("target", self.target) != self.target:
            parts = weighted_parts(changes["target"]).keys()
            displaced |= {k: None for k, readers in OWN_SETTINGS.items() if not readers & parts}
            displaced["mixture"] = None
            if parts & {"identity", "diagonal"}:
                displaced |= dict.fromkeys(("target_radius", "local_scaling"))
        if any(changes.get(name) for name in SCHEMES):
            displaced["inflation"] = None
        return dataclasses.replace(self, **displaced | changes)

    def build(
        self,
        geometry: AbstractGeometry | None = None,
        snapshots: Snapshots = None,
        *,
        max_radius: Radius | None = None,
    ) -> AbstractFilter:
        """The filter itself.

        Args:
            geometry: needed if there is a radius. On a `StateSpace`, the default target is the
                diagonal one, and a target of patterns is scaled for each variable.
            snapshots: (snapshots, state), for the targets "snapshots" and "climatology".
            max_radius: see `Localization`.
        """
        arguments = {k: v for k, v in self.given().items() if k in _PLAIN}
        if schemes := self._inflation_schemes():
            inflation: PyTree = (*schemes, *filter(None, [self.inflation]))
            if geometry is not None and geometry.layout is not None and geometry.layout.is_named:
                inflation = with_variables(inflation, geometry.layout.spans)
            arguments["inflation"] = inflation
        if self.solver is not None:
            arguments["solver"] = choose("solver", self.solver, _SOLVERS)()
        if takes(self.name, "estimator"):
            arguments["estimator"] = self._estimator(
                build_target(self.given(), geometry, snapshots)
            )
        elif takes(self.name, "target"):
            static = {"target": "climatology"} | self.given()
            arguments["target"] = build_target(static, geometry, snapshots)
        if takes(self.name, "network"):
            axes = len(lattice_of(geometry, "A learned filter").shape)
            arguments["network"] = build_network(self.network, axes, self.reach, self.spacing)
        if self.radius is not None:
            arguments["localization"] = self._localization(geometry, max_radius)
        elif self.vertical_radius is not None:
            raise ValueError("A vertical radius needs a horizontal radius too; it may be inf.")
        elif self.taper is not None or self.arc or needs_radius(self.name):
            raise ValueError(f"{self.name} needs a radius to localize with.")
        if self.terms is not None:
            arguments["terms"] = build_terms(self.given(), geometry, snapshots)
        return FILTERS[self.name](**arguments)

    def _inflation_schemes(self) -> list:
        """The schemes that are switched on. True stands for a scheme's default strength."""
        schemes = []
        for name, scheme in SCHEMES.items():
            strength = getattr(self, name)
            if strength is True:
                schemes.append(scheme())
            elif strength is not None and strength is not False:
                schemes.append(scheme(strength))
        return schemes

    @classmethod
    def of(cls, filter: AbstractFilter) -> "FilterSettings":
        """The settings of a filter. It is an error if they would not build it again."""
        values = {name: _plain(getattr(filter, name, None)) for name in _PLAIN[1:]}
        values |= _inflation_settings(filter)
        values["solver"] = _name_of(getattr(filter, "solver", None), _SOLVERS)
        localization = getattr(filter, "localization", None)
        estimator = getattr(filter, "estimator", None)
        if localization is not None:
            values["radius"] = _plain(localization.radius)
            values["vertical_radius"] = _plain(localization.vertical_radius)
            values["taper"] = _name_of(localization.taper, _TAPERS)
            values["arc"] = localization.arc or None
        if estimator is not None:
            values["shrinkage"] = _plain(getattr(estimator, "weight", None))
            values["estimator"] = _name_of(estimator, _ESTIMATORS)
        if isinstance(filter, HybridEnKF):
            settings = term_settings(filter.terms)
            values["terms"] = settings.pop("terms")
            values |= {name: _plain(value) for name, value in settings.items()}
        elif (target := target_of(filter)) is not None:
            values |= {name: _plain(value) for name, value in target_settings(target).items()}
        if (network := getattr(filter, "network", None)) is not None:
            values |= {"reach": network.reach, "spacing": network.spacing}
            values["network"] = as_text(network)
        name = _name_of(filter, FILTERS)
        lost = [
            field.name
            for field in dataclasses.fields(filter)
            if field.name not in {*values, "localization"}
            and getattr(filter, field.name) != field.default
        ]
        if localization is not None and (localization.varies or values["taper"] is None):
            lost.append("radius for each point, or own taper")
        if estimator is not None and not (values["estimator"] or type(estimator) is FixedShrinkage):
            lost.append("own estimator or target")
        if name is None or lost:
            what = " or ".join(lost) or f"class, {type(filter).__name__}"
            raise ValueError(f"Plain settings cannot hold this filter's {what}.")
        return cls(name, **values)

    def _localization(
        self, geometry: AbstractGeometry | None, max_radius: Radius | None
    ) -> Localization:
        if geometry is None:
            raise ValueError("A radius needs coordinates, and there is no geometry here.")
        return Localization(
            geometry,
            self.radius,  # pyright: ignore[reportArgumentType]
            vertical_radius=self.vertical_radius,  # pyright: ignore[reportArgumentType]
            taper=choose("taper", self.taper or "gaspari-cohn", _TAPERS)(),
            max_radius=max_radius,  # pyright: ignore[reportArgumentType]
            arc=bool(self.arc),
        )

    def _estimator(self, target: AbstractTarget) -> AbstractEstimator:
        if takes(self.name, "network") and (self.estimator, self.target) == (None, None):
            return FixedShrinkage(self.shrinkage or 0.0, target=target)
        if self.shrinkage is not None:
            return FixedShrinkage(self.shrinkage, target=target)
        return choose("estimator", self.estimator or "rblw", _ESTIMATORS)(target=target)


def _inflation_settings(filter: AbstractFilter) -> dict[str, PyTree]:
    values: dict[str, PyTree] = {"inflation": None}
    order = [*SCHEMES, "inflation"]
    for part in Chain(filter.inflation).parts:
        name = _name_of(part, SCHEMES | {"inflation": FixedInflation})
        value = True if name == "adaptive_inflation" else _plain(jax.tree.leaves((part, 0))[0])
        if isinstance(value, tuple):
            raise ValueError("Plain settings cannot hold this filter's inflation for each point.")
        if name not in order or (value is True and not _is_default_adaptive(part)):
            raise ValueError("Plain settings cannot hold this filter's inflation.")
        values[name], order = value, order[order.index(name) + 1 :]
    return values


def covariance_parts(settings: FilterSettings) -> set[str]:
    """The names of the targets or terms that the filter's covariance is made of."""
    if settings.terms is not None:
        return {term.name for term in settings.terms}
    if not takes(settings.name, "target"):
        return set()
    usual = "climatology" if takes(settings.name, "scale") else "identity"
    return set(weighted_parts(settings.target or usual))


def needs_snapshots(settings: FilterSettings) -> bool:
    return not OF_SNAPSHOTS.isdisjoint(covariance_parts(settings))


def _has_its_type(setting: str, value: PyTree) -> bool:
    if setting == "terms":
        return True
    if setting in ("estimator", "target", "taper", "solver", "network"):
        return isinstance(value, str)
    if setting in ("rotate", "adaptive_inflation", "arc"):
        return isinstance(value, bool)
    items = value if isinstance(value, tuple) and setting in _SEQUENCES else (value,)
    return all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items)


def needs_radius(filter: str) -> bool:
    fields = dataclasses.fields(FILTERS[filter])
    return any(f.name == "localization" and f.default is dataclasses.MISSING for f in fields)


def _name_of(part: PyTree, known: Mapping[str, type]) -> str | None:
    return next((name for name, kind in known.items() if type(part) is kind), None)


def _plain(value: PyTree) -> PyTree:
    value = np.asarray(value).tolist()
    return tuple(value) if isinstance(value, list) else value


def _is_default_adaptive(scheme: eqx.Module) -> bool:
    """Its `variables` do not count, since `build` finds them again."""
    return bool(eqx.tree_equal(dataclasses.replace(scheme, variables=()), AdaptiveInflation()))
