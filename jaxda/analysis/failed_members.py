"""Finding members that have blown up, or that hold a fill value which their file does not declare.

A member is judged by its least and greatest value on each level, against the range of the others
there. The spread in one cell would not do: by chance it is often near zero, and at the edge of rain
or ice it is exactly zero.
"""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np

from ..files.workers import Workers
from ..formats.table import is_fill
from ..grids.field import Field
from ..grids.plane import Window
from ..state.members import Members
from ..state.reader import Part, StateReader

# How far a member may lie outside the others' range, in widths of that range, before it is named
# and before it has failed. A storm lies a few widths out, and a blow-up thousands.
_SUSPECT, _FAILED = 15, 100
# Both are so many times wider where the others' range says little of what can happen.
_LENIENCE = 10
# A range counts as at least this share of its values' size, and of the field's widest range.
_LEAST_WIDTH = 0.01
# An amount such as rain is intermittent if one end of its range is this share of the other.
_ABSENT = 1e-6
# With fewer members than this, one number of each is too small a sample to have a range.
_FEW_MEMBERS = 4
# A field is patchy, as ice is, if most members lack more than this share of its cells.
_PATCHY = 0.1


class Extremes(NamedTuple):
    """Of one field, in some windows."""

    least: np.ndarray  # (members, levels), without the numbers that look like fill values
    most: np.ndarray
    fill: np.ndarray  # (members, levels): such a number, where some other member has none; or NaN
    shared_fill: np.ndarray  # (levels,): such a number in a cell of every member; or NaN
    is_infinite: np.ndarray  # (members,)
    holes: np.ndarray  # (members,): how many cells each lacks that another member has
    cells: int  # that any member has, apart from masked land

    def joined(self, other: "Extremes") -> "Extremes":
        return Extremes(
            np.fmin(self.least, other.least),
            np.fmax(self.most, other.most),
            np.fmax(self.fill, other.fill),
            np.fmax(self.shared_fill, other.shared_fill),
            self.is_infinite | other.is_infinite,
            self.holes + other.holes,
            self.cells + other.cells,
        )


@dataclasses.dataclass(frozen=True)
class Health:
    """What a pass over the members has shown. The sentences go on from a member's name."""

    extremes: dict[str, Extremes]
    failed: dict[int, str]
    suspect: dict[int, str]


def examine(reader: StateReader, workers: Workers) -> Health:
    with workers.stage("check"):
        of_parts = list(workers.map(_extremes_of_part, reader.members_only(), reader.parts))
    health = Health({}, {}, {})
    for name, field in reader.fields.by_name.items():
        of_windows = [of_part[name] for of_part in of_parts if name in of_part]
        health.extremes[name] = functools.reduce(Extremes.joined, of_windows)
        _judge_missing(health, field)
        _judge_ranges(health, field)
    return health


def require_sound(reader: StateReader, workers: Workers) -> None:
    health = examine(reader, workers)
    if health.failed:
        raise refusal(reader.members, health.failed)
    warn_of_oddities(reader.members, health)


def refusal(members: Members, failed: dict[int, str]) -> ValueError:
    causes = [f"{members.label(member)} {cause}." for member, cause in sorted(failed.items())]
    return ValueError(
        f"{' '.join(causes[:5])} A member that has failed would ruin the others. Leave it out, or "
        "give --replace-failed; if its values are true, give --no-guard member."
    )


def warn_of_oddities(members: Members, health: Health) -> None:
    for member, cause in sorted(health.suspect.items()):
        warnings.warn(f"{members.label(member)} {cause}. It may be blowing up.", stacklevel=1)
    for name, extremes in health.extremes.items():
        fills = extremes.shared_fill[_is_outside(extremes.shared_fill, extremes)]
        if len(fills):
            warnings.warn(
                f"Some cells of {name} are {fills[0]:g} in every member. If they are land, they "
                f"have been taken for water: give --land-value={fills[0]:g}, or a --mask.",
                stacklevel=1,
            )


def _extremes_of_part(reader: StateReader, part: Part) -> dict[str, Extremes]:
    window = reader.windows[part.group][part.window]
    fields = reader.fields.groups[part.group].fields
    return {field.name: _extremes(reader, field, window) for field in fields}


def _extremes(reader: StateReader, field: Field, window: Window) -> Extremes:
    values = reader.values(field, window)
    wet = field.wet(values, reader.members.read, window)
    count, levels, _ = values.shape
    least, most, fill = np.full((3, count, levels), np.nan)
    shared_fill = np.full(levels, np.nan)
    holes, cells = np.zeros(count, int), int(wet.sum())
    for level, is_wet in enumerate(wet):
        on_level = values[:, level]
        if not is_wet.all():
            is_present = np.isfinite(on_level.compress(~is_wet, 1))
            # A cell that all members have, and that is not wet, is masked land.
            is_in_some = is_present.any(0) & ~is_present.all(0)
            holes += (is_in_some & ~is_present).sum(1)
            cells += int(is_in_some.sum())
            on_level = on_level.compress(is_wet, 1)
        if not on_level.size:
            continue
        ends = np.array([on_level.min(1), on_level.max(1)], float)
        if is_fill(ends).any():
            on_level, fill[:, level], shared_fill[level] = _without_fills(on_level.astype(float))
            ends = np.array([np.fmin.reduce(on_level, 1), np.fmax.reduce(on_level, 1)])
        least[:, level], most[:, level] = ends
    is_infinite = np.zeros(count, bool)
    for member in np.flatnonzero(holes).tolist():
        is_infinite[member] = _stores_infinity(reader.members, member, field, window)
    return Extremes(least, most, fill, shared_fill, is_infinite, holes, cells)


def _without_fills(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """(members, cells) with NaN for what looks like a fill value; each member's; a shared one."""
    # `is_fill` takes any huge number, but a count of molecules can be huge.
    is_round = values.astype("f4") == _rounded(values).astype("f4")
    looks_like_fill = is_fill(values) & is_round
    is_shared = (looks_like_fill & (values == values[0])).all(0)
    unshared = np.where(looks_like_fill & ~is_shared, values, np.nan)
    shared = np.fmax.reduce(values[0, is_shared], initial=np.nan)
    return np.where(looks_like_fill, np.nan, values), np.fmax.reduce(unshared, 1), shared


def _rounded(values: np.ndarray) -> np.ndarray:
    """Huge numbers to four digits, which keeps 1e36 and 9.999e20. Others stay as they are."""
    unit = 10.0 ** (np.floor(np.log10(np.maximum(abs(values), 1))) - 3)
    return np.where(unit > 1e9, np.rint(values / unit) * unit, values)


def _stores_infinity(members: Members, member: int, field: Field, window: Window) -> bool:
    """Reading turns infinity into a missing value, so this looks at what is stored."""
    number = 0 if members.dim else member
    index = members.records[number] | dict(zip(field.plane.dims, window, strict=True))
    if members.dim:
        index[members.dim] = members.stand_ins.get(member, member)
    return bool(np.isinf(members.sources[number].raw(field.name, index)).any())


def _judge_missing(health: Health, field: Field) -> None:
    """A few holes are sound: a model may store nothing where a member has no ice or snow."""
    extremes, name = health.extremes[field.name], field.name
    most_holes = extremes.cells / 2
    if _is_patchy(extremes, field):
        most_holes = extremes.cells - 1
    for member, holes in enumerate(extremes.holes.tolist()):
        fills = extremes.fill[member][_is_outside(extremes.fill[member], extremes)]
        if extremes.is_infinite[member]:
            health.failed.setdefault(member, f"has blown up: its {name} is infinite")
        elif holes > most_holes:
            cause = f"has blown up: its {name} is NaN in {holes:,} of {extremes.cells:,} cells"
            health.failed.setdefault(member, cause)
        elif len(fills):
            cause = f"holds {fills[0]:g} in {name}, a fill value that no _FillValue declares"
            health.failed.setdefault(member, cause)


def _is_patchy(extremes: Extremes, field: Field) -> bool:
    """Whether it is usual for a member to lack much of this field, and no member has all of it."""
    usual_holes = np.sort(extremes.holes)[(len(extremes.holes) - 1) // 2]
    covers_grid = extremes.cells == field.levels * field.plane.size
    return not covers_grid and _PATCHY * extremes.cells < usual_holes < extremes.cells


def _is_outside(numbers: np.ndarray, extremes: Extremes) -> np.ndarray:
    """Whether each level's number is too far from its other values to be one, as 999 hPa may."""
    low, high = np.fmin.reduce(extremes.least), np.fmax.reduce(extremes.most)
    # A level that holds nothing else is judged by the whole field.
    low = np.where(np.isnan(low), np.fmin.reduce(low), low)
    high = np.where(np.isnan(high), np.fmax.reduce(high), high)
    width = np.maximum(high - low, _LEAST_WIDTH * np.maximum(abs(low), abs(high)))
    return (numbers < low - width) | (numbers > high + width)


def _judge_ranges(health: Health, field: Field) -> None:
    extremes = health.extremes[field.name]
    has_values = ~np.isnan(extremes.least)
    levels = np.flatnonzero(has_values.sum(0) > 1).tolist()
    if not levels:
        return
    narrowest = np.fmin.reduce(extremes.most - extremes.least)
    least_width = _LEAST_WIDTH * narrowest[levels].max()
    for level in levels:
        members = np.flatnonzero(has_values[:, level])
        least, most = extremes.least[members, level], extremes.most[members, level]
        excess, low, high = _excess(least, most, least_width)
        place = f" on level {level + 1}" if field.levels > 1 else ""
        has_failed = (excess > _FAILED) | _lies_wholly_apart(least, most, excess)
        for row in np.flatnonzero(excess > _SUSPECT):
            value = most[row] if most[row] - high > low - least[row] else least[row]
            cause = (
                f"has {field.name} of {value:.4g}{place}, where the other members have "
                f"{low:.4g} to {high:.4g}"
            )
            verdicts = health.failed if has_failed[row] else health.suspect
            verdicts.setdefault(int(members[row]), cause)


def _lies_wholly_apart(least: np.ndarray, most: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Whether even a member's nearest value is suspect, as in other units. A storm is local."""
    is_sound = excess <= _SUSPECT
    # A few members, or one value of each, can have a narrow range by chance.
    if is_sound.sum() < _FEW_MEMBERS or np.array_equal(least[is_sound], most[is_sound]):
        return np.zeros(len(least), bool)
    low = least[is_sound].min()
    high = most[is_sound].max()
    nearest = np.maximum(least - high, low - most)
    farthest = np.maximum(most - high, low - least)
    # `excess` is the farthest distance in widths.
    return ~is_sound & (excess * nearest > _SUSPECT * farthest)


def _excess(
    least: np.ndarray, most: np.ndarray, least_width: float
) -> tuple[np.ndarray, float, float]:
    """How far each member lies outside the sound ones' range on a level, and that range.

    The calmer half of the members is taken to be sound, and so is any member that is near those.
    """
    count = len(least)
    typical_least, typical_most = np.sort(least)[count // 2], np.sort(most)[(count - 1) // 2]
    wildness = np.maximum(most - typical_most, typical_least - least)
    sound = np.argsort(wildness, kind="stable")[: (count + 1) // 2]
    while True:
        low, high = least[sound].min(), most[sound].max()
        width = max(high - low, least_width, _LEAST_WIDTH * max(abs(low), abs(high)))
        is_intermittent = min(abs(low), abs(high)) <= _ABSENT * max(abs(low), abs(high))
        if is_intermittent:
            # From nothing, an amount can grow by any factor. Only one that is also large counts.
            width = max(width, 1.0)
        if is_intermittent or _says_little(least[sound], most[sound]):
            width *= _LENIENCE
        excess = np.maximum(most - high, low - least) / width
        near = np.flatnonzero(excess <= _SUSPECT)
        if len(near) == len(sound):
            return excess, low, high
        sound = near


def _says_little(least: np.ndarray, most: np.ndarray) -> bool:
    """Whether a few members with one value each make up the range, which chance can make narrow."""
    return len(least) < _FEW_MEMBERS and np.array_equal(least, most)
