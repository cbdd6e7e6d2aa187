"""Rules that tie several variables of a column together. Each works in NumPy and in a kernel."""

import abc
import dataclasses
import math
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar, TypeAlias, final

import numpy as np

from ..grids.catalog import Catalog
from ..grids.conventions.sea_ice import playing
from ..grids.describe import Description
from .ranges import whole_of

# Of NumPy or of JAX; `xp` is the module that goes with it.
AnyArray: TypeAlias = Any
# (members, levels, columns), by name.
Values = Mapping[str, AnyArray]

_VAPOUR_TO_DRY_AIR = 461.6 / 287.0  # the ratio of WRF's gas constants
# CICE takes a smaller fraction of a cell for no ice.
_LEAST_AREA = 1e-11
# In metres. Few ridges are thicker, so more comes of dividing by an area that nearly vanished.
_THICKEST_ICE = 30.0
# A difference of so many steps of a float is put down to rounding.
ROUNDING_STEPS = 8


class AbstractJointRule(abc.ABC):
    """Makes some variables on one plane consistent with one another."""

    # Whether what it changes is counted as held at a limit.
    is_limit: ClassVar[bool]

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The variables that it reads."""

    @abc.abstractmethod
    def _mend(self, xp: ModuleType, forecast: Values, analysis: Values) -> Values:
        """Give the variables that change. Cells outside the state are 0 in both arguments."""

    def mended(self, forecast: Values, analysis: Values) -> Values:
        """Give the variables that change. NaN in the analysis marks cells outside the state."""
        xp = analysis[self.names[0]].__array_namespace__()
        is_dry = {name: xp.isnan(analysis[name]) for name in self.names}
        before = {name: xp.where(is_dry[name], 0, forecast[name]) for name in self.names}
        after = {name: xp.where(is_dry[name], 0, analysis[name]) for name in self.names}
        return {
            name: xp.where(is_dry[name], xp.nan, values).astype(analysis[name].dtype)
            for name, values in self._mend(xp, before, after).items()
        }


@final
@dataclasses.dataclass(frozen=True)
class MoistTheta(AbstractJointRule):
    """WRF's θₘ = θ (1 + q Rv/Rd). The follower gets an increment, so untouched cells stay."""

    is_limit = False
    dry: str | None  # None if it is not analysed, as for the vapour
    moist: str
    vapour: str | None
    offset: float
    dry_follows: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in (self.moist, self.dry, self.vapour) if name)

    def _mend(self, xp: ModuleType, forecast: Values, analysis: Values) -> Values:
        moist = forecast[self.moist] + self.offset
        factor_change = 0
        if self.vapour:
            factor_change = _VAPOUR_TO_DRY_AIR * (analysis[self.vapour] - forecast[self.vapour])
        if self.dry is None:
            assert self.vapour is not None
            dry = moist / (1 + _VAPOUR_TO_DRY_AIR * forecast[self.vapour])
            return {self.moist: forecast[self.moist] + dry * factor_change}
        dry = forecast[self.dry] + self.offset
        # The forecast shows the factor, so the vapour need not be in the state.
        factor = moist / dry + factor_change
        moist_change = analysis[self.moist] - forecast[self.moist]
        dry_change = analysis[self.dry] - forecast[self.dry]
        # A type of observation may have been allowed to update the moist one alone.
        moist_leads = (dry_change == 0).all(0) & (moist_change != 0).any(0) | self.dry_follows
        following_dry = forecast[self.dry] + (moist_change - dry * factor_change) / factor
        following_moist = forecast[self.moist] + dry_change * factor + dry * factor_change
        return {
            self.dry: xp.where(moist_leads, following_dry, analysis[self.dry]),
            self.moist: xp.where(moist_leads, analysis[self.moist], following_moist),
        }


@final
@dataclasses.dataclass(frozen=True)
class IceCategories(AbstractJointRule):
    """Categories have both area and volume or neither, and together cover at most the cell."""

    is_limit = True
    area: str
    volume: str | None
    contents: tuple[str, ...]  # the snow, and other amounts that go with the area
    properties: tuple[str, ...]
    totals: tuple[tuple[str, str], ...]  # a sum over categories, and what it is the sum of
    whole: float  # the area of a full cell
    rounding: float  # relative, of the stored area

    @property
    def _amounts(self) -> tuple[str, ...]:
        return tuple(name for name in (self.area, self.volume, *self.contents) if name)

    @property
    def names(self) -> tuple[str, ...]:
        return *self._amounts, *self.properties, *(total for total, _ in self.totals)

    def _mend(self, xp: ModuleType, forecast: Values, analysis: Values) -> Values:
        mended = {name: analysis[name] for name in self._amounts}
        has_ice = mended[self.area] > _LEAST_AREA * self.whole
        had_ice = forecast[self.area] > _LEAST_AREA * self.whole
        if self.volume:
            mended[self.volume] = self._volume(xp, forecast, analysis, had_ice)
            has_ice = has_ice & (mended[self.volume] > 0)

        # Scaling every amount alike keeps the thicknesses.
        cover = xp.where(has_ice, mended[self.area], 0).sum(1, keepdims=True)
        most = xp.maximum(forecast[self.area].sum(1, keepdims=True), self.whole)
        is_overfull = cover > most
        shrink = (1 - self.rounding) * most / xp.where(is_overfull, cover, 1)
        scale = xp.where(has_ice, xp.where(is_overfull, shrink, 1), 0)
        is_touched = self._touched(xp, forecast, analysis)
        mended = {
            name: xp.where(is_touched, values * scale, forecast[name])
            for name, values in mended.items()
        }

        # New ice is like that of the members that had some. A model cannot start from ice with no
        # heat or salt.
        is_new = is_touched & has_ice & ~had_ice & had_ice.any(0)
        weights = xp.where(had_ice, forecast[self.area], 0)
        for name in self.properties:
            typical = _ratio(xp, (weights * forecast[name]).sum(0), weights.sum(0))
            mended[name] = xp.where(is_new, typical, analysis[name])
        for total, name in self.totals:
            change = (mended[name] - forecast[name]).sum(1, keepdims=True)
            mended[total] = xp.maximum(forecast[total] + change, xp.minimum(forecast[total], 0))
        return mended

    def _touched(self, xp: ModuleType, forecast: Values, analysis: Values) -> AnyArray:
        """Find the columns in which the analysis changed an amount by more than rounding."""
        is_touched = False
        for name in self._amounts:
            noise = self.rounding * abs(forecast[name]).max(0)
            is_changed = abs(analysis[name] - forecast[name]) > noise
            is_touched = is_touched | is_changed.any((0, 1), keepdims=True)
        return is_touched

    def _volume(
        self, xp: ModuleType, forecast: Values, analysis: Values, had_ice: AnyArray
    ) -> AnyArray:
        """Give each category a volume with which its thickness is credible.

        Restarts do not hold the categories' edges. But ice that is thicker than all of the next
        category's forecasts, or thinner than all of the previous one's, is certainly past them.
        """
        assert self.volume is not None
        area, volume = analysis[self.area] / self.whole, analysis[self.volume]
        area_before = xp.where(had_ice, forecast[self.area] / self.whole, 0)
        volume_before = xp.where(had_ice, forecast[self.volume], 0)
        typical = _ratio(xp, volume_before.sum(0), area_before.sum(0))
        volume = xp.where(volume > 0, volume, area * typical)

        thickness = _ratio(xp, volume_before, area_before)
        is_present = had_ice.any(0)
        thickest = thickness.max(0)
        thinnest = xp.where(is_present, xp.where(had_ice, thickness, math.inf).min(0), 0)
        nothing = xp.zeros_like(thickest[:1])
        previous = xp.concatenate([nothing, thinnest[:-1]])
        following = xp.concatenate([thickest[1:], nothing])
        least = area * xp.minimum(previous, thinnest)
        most = area * xp.maximum(xp.where(following > thickest, following, _THICKEST_ICE), thickest)
        return xp.where(volume > most, most, xp.where(volume < least, least, volume))


def _ratio(xp: ModuleType, amount: AnyArray, area: AnyArray) -> AnyArray:
    """Divide, and give 0 where there is no area."""
    return xp.where(area > 0, amount / xp.where(area > 0, area, 1), 0)


def joint_rules_of(catalog: Catalog, description: Description) -> tuple[AbstractJointRule, ...]:
    rules = []
    for rule in _moist_theta(catalog, description), _ice_categories(catalog, description):
        if rule is None:
            continue
        if len({description.fields[name].plane for name in rule.names}) > 1:
            raise ValueError(
                f"{', '.join(rule.names)} must be kept consistent, but are not at the same "
                "positions. Give them the same latitude and longitude with --attribute."
            )
        rules.append(rule)
    return tuple(rules)


def _moist_theta(catalog: Catalog, description: Description) -> MoistTheta | None:
    fields = description.fields
    moist = catalog.first("THM", "THM_2")
    if catalog.convention != "WRF" or moist is None or moist not in fields:
        return None
    dry, vapour = (
        name if name in fields and moist in catalog.text(name, "followers").split() else None
        for name in ("T", "QVAPOR")
    )
    if dry is None and vapour is None:
        return None
    return MoistTheta(dry, moist, vapour, fields[moist].offset, dry in description.followers)


def _ice_categories(catalog: Catalog, description: Description) -> IceCategories | None:
    fields = description.fields
    areas = [name for name in playing(catalog, "area") if name in fields]
    if not areas:
        return None
    area = fields[areas[0]]
    if len(area.level_axes) > 1:
        warnings.warn(
            f"{area.name} has more axes than its categories and its grid, so the categories are "
            "not kept consistent. Analyse one record, with --time.",
            stacklevel=1,
        )
        return None

    def analysed(part: str, levels: int = area.levels) -> tuple[str, ...]:
        names = playing(catalog, part)
        return tuple(name for name in names if name in fields and fields[name].levels == levels)

    totals = tuple(
        (total, name)
        for part in ("area", "volume", "snow")
        for total, name in zip(analysed(f"total {part}", 1), analysed(part), strict=False)
    )
    whole = whole_of(catalog, area.name)
    return IceCategories(
        area=area.name,
        volume=next(iter(analysed("volume")), None),
        contents=analysed("snow") + analysed("content"),
        properties=analysed("property"),
        totals=totals,
        whole=whole if math.isfinite(whole) else 1.0,
        rounding=ROUNDING_STEPS * float(np.finfo(np.result_type(area.dtype, np.float32)).eps),
    )
