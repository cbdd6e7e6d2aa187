"""Giving roles to the variables or columns of an observation file, and accounting for them all.

Every reader asks `Roles` which entry is the time, the latitude, the error and so on. A role goes
to the best evidence, never to the first entry found, so the order in a file does not matter.
"""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..grids.axis import column_key
from . import evidence as signs
from .evidence import COORDINATES, Entry, RoleEvidence
from .table import Reading

# A table with a row for each value has these too.
TABLE_ROLES = "variable", "units", "type", "level", "use", "standard_name"
ROLES = *COORDINATES, "value", "error", "variance", "flag", "ignored", *TABLE_ROLES
_OWNED_ROLES = "error", "variance", "flag"
_ROLE_SPELLINGS = {"std": "error", "qc": "flag", "ignore": "ignored"}


class Aligned(Protocol):
    """A file's entries, lined up with the values of one observed variable."""

    def has(self, name: str | None, /) -> bool:
        """Whether the entry has something to say of each value."""
        ...

    def at(self, name: str | None, /) -> np.ndarray:
        """The entry's number or text at each value; NaN if `has` is false."""
        ...


@dataclasses.dataclass
class Use:
    """What became of one variable or column.

    Attributes:
        why: the evidence for its role, or the reason that it is ignored.
        of: the observed variables that it served.
        meanings: for a flag, whether each of the codes that occur is "good", "bad" or "unknown".
    """

    role: str
    why: str
    of: list[str] = dataclasses.field(default_factory=list)
    meanings: dict[str, str] = dataclasses.field(default_factory=dict)


def parse_role(text: str) -> tuple[str, str]:
    """Split a role such as "error:temp" into the role and the variable that it is for."""
    role, _, owner = text.partition(":")
    role = _ROLE_SPELLINGS.get(column_key(role), column_key(role))
    if role not in ROLES or (owner and role not in _OWNED_ROLES):
        raise ValueError(
            f"--read-as gives the role {text!r}, but the roles are {', '.join(ROLES)}. An error, "
            "a variance or a flag may name its variable, as in error:temp."
        )
    return role, owner.strip()


def is_named(entry: Entry, name: str) -> bool:
    """Whether a user's name means this entry. Case and a column's units may be left out."""
    without_units = re.sub(r"\s*[(\[].*", "", entry.name)
    return name.casefold() in (entry.name.casefold(), without_units.casefold())


class Roles:
    """The roles of one file's entries, and the record of how each was used.

    Args:
        entries: every variable or column of the file.
        reading: holds the roles that the user gave.
        format_name: what `jaxda inspect` calls the format.
        specified: the roles that the format's specification gives, written as a user would.
    """

    def __init__(
        self,
        entries: Iterable[Entry],
        reading: Reading,
        format_name: str,
        specified: Mapping[str, str] | None = None,
    ) -> None:
        self.entries = {entry.name: entry for entry in entries}
        self.format_name = format_name
        self._reading = reading
        self._uses: dict[str, Use] = {}
        self._reasons: dict[str, str] = {}
        self._warnings: set[str] = set()
        self._stated: dict[str, tuple[str, str, RoleEvidence]] = {}
        for name, role in (specified or {}).items():
            self._stated[name] = *parse_role(role), RoleEvidence.FORMAT
        for name, role in reading.read_as.items():
            for entry in self.named(name):
                self._stated[entry.name] = *parse_role(role), RoleEvidence.GIVEN
        for name, (role, owner, source) in self._stated.items():
            if source is RoleEvidence.GIVEN and owner and not self._owners(owner):
                raise ValueError(
                    f"--read-as makes {name} the {role} of {owner}, which is not there"
                )
        self._by_key = {entry.key: entry for entry in self.entries.values()}
        self._loose: list[str] | None = None

    def __getitem__(self, name: str) -> Entry:
        return self.entries[name]

    def named(self, name: str) -> list[Entry]:
        if name in self.entries:
            return [self[name]]
        return [entry for entry in self.entries.values() if is_named(entry, name)]

    def _owners(self, name: str) -> list[Entry]:
        if entries := self.named(name):
            return entries
        return [entry for entry in self.entries.values() if entry.key == column_key(name)]

    def with_key(self, key: str) -> Entry | None:
        """The entry of this name in lower case, unless the user has it ignored."""
        entry = self._by_key.get(key)
        return None if entry is None or self.stated_role(entry) == "ignored" else entry

    def stated_role(self, entry: Entry) -> str:
        """The role that the user or the format gives; "" if neither does."""
        return self._stated[entry.name][0] if entry.name in self._stated else ""

    def good_codes(self, flag: Entry) -> Sequence[str] | None:
        """The flag's codes that the user calls good, if any were given."""
        for name, codes in self._reading.good_flags.items():
            if is_named(flag, name):
                listed = codes.split(",") if isinstance(codes, str) else np.ravel(np.array(codes))
                return [str(code).strip() for code in listed]
        return None

    def weigh(self, entry: Entry, role: str, value: Entry | None = None) -> RoleEvidence:
        """All the evidence that `entry` has this role for `value`."""
        if entry.name in self._stated:
            stated_role, owner, source = self._stated[entry.name]
            if stated_role != role and (stated_role, role) != ("variance", "error"):
                return RoleEvidence.NONE
            return source if not owner or value in self._owners(owner) else RoleEvidence.NONE
        if role in COORDINATES:
            return signs.for_coordinate(entry, role, value)
        if role == "error" and value is not None:
            return signs.for_error(entry, value)
        if role == "flag" and value is not None:
            return signs.for_flag(entry, value) | signs.for_shared_flag(entry)
        return RoleEvidence.NAME if entry.key == role else RoleEvidence.NONE

    def choose(self, role: str, value: Entry | None, samples: Aligned) -> Entry | None:
        """Give a role to the entry with the best evidence, and record that.

        Raises:
            ValueError: if two entries with different contents have the same evidence.
        """
        weights = {
            name: weight
            for name, entry in self.entries.items()
            if (weight := self.weigh(entry, role, value)) and samples.has(name)
        }
        for name in list(weights):
            # An adjusted copy stands in for its original, and is no rival of it.
            copy = self.adjusted_copy(self[name])
            if copy is not None and weights.get(copy.name, RoleEvidence.GIVEN) < RoleEvidence.GIVEN:
                del weights[copy.name]
        if not weights:
            return None
        best = max(weights.values())
        winner, *rivals = sorted(name for name in weights if weights[name] == best)
        for rival in rivals:
            if not self._are_copies(winner, rival, samples):
                raise ValueError(_tie(role, winner, rival, value))
        for name in weights:
            self.ignore(self[name], f"{winner} is the {role}")
        self.use(self[winner], role, best, value)
        return self[winner]

    def _are_copies(self, first: str, second: str, samples: Aligned) -> bool:
        if self[first].units != self[second].units:
            return False
        numbers = samples.at(first), samples.at(second)
        are_floats = all(column.dtype.kind == "f" for column in numbers)
        return are_floats and np.array_equal(*numbers, equal_nan=True)

    def adjusted_copy(self, entry: Entry) -> Entry | None:
        """The entry that holds this one's corrected values, as Argo and OceanSITES have."""
        return self.with_key(f"{entry.key}_adjusted")

    def flags_of(self, owner: Entry, samples: Aligned, value: Entry) -> list[Entry]:
        """Every flag that bears on `owner`, which is `value` or one of its coordinates."""
        flags = []
        for entry in self.entries.values():
            weight = self.weigh(entry, "flag", owner)
            if not weight and entry.name in self._loose_flags():
                weight = RoleEvidence.LIKELY_NAME
            if weight and samples.has(entry.name):
                self.use(entry, "flag", weight, value)
                flags.append(entry)
            elif weight >= RoleEvidence.LISTED_BY_THE_VALUE and owner.lists(
                entry, "ancillary_variables"
            ):
                self.warn(f"The flag {entry.name} is not applied: it is not along {owner.name}.")
        return flags

    def _loose_flags(self) -> list[str]:
        """A file's only quality flag of no variable is one of all, if it says what it means."""
        if self._loose is not None:
            return self._loose
        loose = [
            entry
            for entry in self.entries.values()
            if re.search("quality_?flag|^(qc)?flag$|^quality$", entry.key)
            if not self.stated_role(entry)
            if not any(signs.for_flag(entry, owner) for owner in self.entries.values())
        ]
        self._loose = [entry.name for entry in loose]
        if len(loose) == 1 and (loose[0].text("flag_meanings") or self.good_codes(loose[0])):
            return self._loose
        if loose:
            self.warn(
                f"The flags {', '.join(self._loose)} are not applied: the file does not say what "
                "they mean, or which variables they are for. To apply one, give --read-as "
                "NAME=flag, and --good-flags NAME=CODES unless 3, 4 and 9 are its bad codes."
            )
        self._loose = []
        return self._loose

    def is_value(self, entry: Entry) -> bool:
        """Whether an entry holds observed values. If it does not, the reason is recorded."""
        if self.stated_role(entry):
            return self.stated_role(entry) == "value"
        reason = self._why_no_value(entry)
        if reason:
            self.ignore(entry, reason)
        return not reason

    def _why_no_value(self, entry: Entry) -> str:
        if signs.is_flag(entry) or signs.for_shared_flag(entry):
            return "a flag of nothing that is read"
        if not entry.numeric:
            return "text"
        if signs.is_date(entry):
            return "another date"
        if signs.is_sea_floor(entry):
            return "the depth of the sea floor"
        if signs.is_from_sensor(entry):
            return "a distance from the instrument"
        if any(signs.for_coordinate(entry, role) for role in COORDINATES):
            return "a coordinate of nothing that is read"
        for other in self.entries.values():
            if signs.for_error(entry, other):
                return f"the error of {other.name}"
            if signs.for_coordinate(entry, "direction", other):
                return f"the direction of {other.name}"
            if other.lists(entry, "ancillary_variables") or signs.for_flag(entry, other):
                return f"it describes {other.name}"
        original = self._by_key.get(entry.key.removesuffix("_adjusted"), entry)
        if original is not entry and any(self.weigh(original, role) for role in COORDINATES):
            return f"a copy of {original.name}"
        return ""

    def use(
        self, entry: Entry, role: str, why: RoleEvidence | str, value: Entry | None = None
    ) -> None:
        """Record that an entry was used in this role."""
        words = why if isinstance(why, str) else why.in_words()
        use = self._uses.setdefault(entry.name, Use(role, words))
        if value is not None and value.name not in use.of:
            use.of.append(value.name)

    def use_as_value(self, entry: Entry) -> None:
        self.use(entry, "value", self.weigh(entry, "value") or "numbers with no other role")

    def ignore(self, entry: Entry, reason: str) -> None:
        """Record why an entry is not used. It counts only if nothing else uses the entry."""
        self._reasons[entry.name] = reason

    def withdraw(self, entry: Entry, reason: str) -> None:
        """Record that an entry which was chosen proved unfit."""
        self._uses.pop(entry.name, None)
        self.ignore(entry, reason)

    def is_given(self, entry: Entry) -> bool:
        return entry.name in self._stated and self._stated[entry.name][2] is RoleEvidence.GIVEN

    def note_meanings(self, flag: Entry, meanings: Mapping[str, str]) -> None:
        self._uses[flag.name].meanings.update(meanings)

    def warn(self, message: str) -> None:
        """Warn once for the file, however many variables the matter concerns."""
        if message not in self._warnings:
            self._warnings.add(message)
            warnings.warn(message, stacklevel=1)

    def require_given_roles_used(self) -> None:
        for name, (role, _, source) in self._stated.items():
            if source is RoleEvidence.GIVEN and role != "ignored" and name not in self._uses:
                raise ValueError(
                    f"--read-as gives {name} the role {role}, but no observed value can use it so"
                )

    def account(self) -> dict[str, Use]:
        """What became of every entry, in the file's order."""
        uses = {}
        for name, entry in self.entries.items():
            reason = self._reasons.get(name, "no known role")
            if self.is_given(entry):
                reason = "given"
            uses[name] = self._uses.get(name, Use("ignored", reason))
        return uses


def _tie(role: str, first: str, second: str, value: Entry | None) -> str:
    stated = role
    if value is not None and role in _OWNED_ROLES:
        stated = f"{role}:{value.key}"
    return (
        f"there are two columns for {role}, {first} and {second}, with equal evidence; choose one, "
        f"as in --read-as '{first}={stated}'"
    )
