"""What a field's levels are."""

import dataclasses
import re

import numpy as np

from . import units
from .axis import Axis
from .catalog import Catalog
from .formulas import FORMULAS, LENGTHS, PRESSURES, Column
from .plane import Plane, Window
from .terms import Reader, Term, term_for

# A plain file, whose coordinates have no attributes, is known by these names.
_PLAIN = r"depth.?|z(_?[a-z])?|p?lev(el)?s?|height|alt(itude)?|pressure|sigma|layer"
_CATEGORIES = r"n?(cat|band|bin|class|type|tracer|species|freq|dir|wave|pft|tile).*|nc|.*categor.*"
_STATED = {"depth": "depths", "altitude": "altitudes", "air_pressure": "pressures"}


@dataclasses.dataclass(frozen=True)
class Varying:
    formula: str
    terms: dict[str, Term]
    origin: str

    @property
    def measure(self) -> str:
        return FORMULAS[self.formula].measure

    def read(self, members: Reader, window: Window) -> Column:
        return self.column(self.terms_at(members, window))

    def terms_at(self, members: Reader, window: Window) -> dict[str, np.ndarray]:
        return {key: term.read(members, window) for key, term in self.terms.items()}

    def column(self, terms: dict[str, np.ndarray]) -> Column:
        with np.errstate(all="ignore"):
            return FORMULAS[self.formula].compute(terms)


@dataclasses.dataclass(frozen=True)
class Vertical:
    axis: Axis  # the file's own coordinate, which a table's `level` gives
    origin: str
    # What `true` is: "depth", "height", "pressure"; "length" if it does not say which way; or "".
    measure: str = ""
    true: Axis | None = None
    edges: tuple[float, float] | None = None  # the outermost bounds of `true`
    varying: tuple[Varying, ...] = ()
    lacks: str = ""
    is_vertical: bool = True  # False for categories

    @property
    def factor(self) -> float:
        """From `true` to m or Pa."""
        stated = self.true.units if self.true else ""
        return units.scale(stated, "Pa" if self.measure == "pressure" else "m") or 1.0

    def by(self, *measures: str) -> Varying | None:
        return next((own for own in self.varying if own.measure in measures), None)


def says_vertical(catalog: Catalog, field: str, dim: str) -> bool:
    if dim == catalog.text(field, "vertical") or re.fullmatch(_PLAIN, dim, re.IGNORECASE):
        return True
    return any(
        catalog.text(name, "axis") == "Z"
        or catalog.text(name, "positive")
        or catalog.text(name, "formula_terms")
        or catalog.text(name, "standard_name") in (*_STATED, "height", "model_level_number")
        or (name == dim and _measure(catalog, name) == "pressure")
        for name in _along(catalog, field, dim)
    )


def _along(catalog: Catalog, field: str, dim: str) -> list[str]:
    """A dimension's coordinates: its own, then those that the field or a convention names."""
    listed = catalog.text(field, "coordinates").split()
    marked = [
        n for n in catalog.homes if catalog.text(n, "positive") or catalog.text(n, "axis") == "Z"
    ]
    return [
        name
        for name in dict.fromkeys([dim, *listed, *marked])
        if name in catalog and catalog[name].numeric and set(catalog.axes(name)) <= {dim}
        if catalog[name].sizes.get(dim) == catalog[field].sizes[dim]
    ]


def _measure(catalog: Catalog, name: str) -> str:
    standard, stated = catalog.text(name, "standard_name"), catalog.text(name, "units")
    positive = catalog.text(name, "positive").lower()
    if catalog.text(name, "formula_terms") or re.search("sigma|hybrid|_s_|level_number", standard):
        return ""
    if not units.spelled(stated) or not units.scale(stated, "m"):
        if units.scale(stated, "Pa") or (not stated and name.lower() in ("pressure", "plev")):
            return "pressure"
        if stated or name.lower().startswith(("s", "lay")):
            return ""
    values, word = catalog.values(name), (standard or name).lower()
    if positive == "up" or (not positive and word.startswith(("height", "alt"))):
        return "height" if stated or not positive or abs(values).max() > 1 else ""
    if word.startswith("depth") or (positive == "down" and (stated or not _counts(values))):
        return "height" if values.max() <= 0 > values.min() else "depth"
    if _counts(values) and not stated:
        return ""
    return "height" if stated and values.max() <= 0 else "length"


def _counts(values: np.ndarray) -> bool:
    ordered = np.sort(np.atleast_1d(values))
    return ordered[0] in (0, 1) and bool((np.diff(ordered) == 1).all())


def vertical_of(catalog: Catalog, field: str, dim: str, plane: Plane) -> Vertical:
    axis, names = Axis.of(catalog, dim), _along(catalog, field, dim)
    if not says_vertical(catalog, field, dim):
        measured = axis.named and _measure(catalog, dim) == "length"
        if not measured or re.fullmatch(_CATEGORIES, dim.lower()):
            return Vertical(
                axis,
                "categories",
                is_vertical=axis.named and not re.fullmatch(_CATEGORIES, dim.lower()),
            )
    stated = [
        (catalog.text(field, key), catalog.origin(field, key)) for key in ("heights", "pressures")
    ]
    for name in names:
        if terms := catalog.text(name, "formula_terms"):
            stated.append((f"{catalog.text(name, 'standard_name')} {terms}", "CF"))
    for name in catalog.text(field, "coordinates").split():
        if name in catalog and len(catalog.axes(name)) > 1 and dim in catalog.axes(name):
            down = catalog.text(name, "positive").lower() == "down" and units.scale(
                catalog.text(name, "units"), "m"
            )
            if formula := _STATED.get(
                catalog.text(name, "standard_name"), "depths" if down else ""
            ):
                stated.append((f"{formula} {FORMULAS[formula].needs}: {name}", "CF"))
    found = [_varying(catalog, field, plane, len(axis.values), *own) for own in stated if own[0]]
    varying = tuple(own for own in found if isinstance(own, Varying))
    lacks = next((own for own in found if isinstance(own, str)), "")
    if varying:
        return Vertical(axis, varying[0].origin, varying=varying)
    # A nominal coordinate does not stand in for a formula whose terms are missing.
    for name in names if not lacks else ():
        if measure := _measure(catalog, name):
            true = Axis(dim, np.atleast_1d(catalog.values(name)), units=catalog.text(name, "units"))
            bounds = catalog.text(name, "bounds")
            ends = catalog.values(bounds) if bounds in catalog else None
            edges = None if ends is None else (float(np.nanmin(ends)), float(np.nanmax(ends)))
            marked = true.units or catalog.text(name, "positive")
            origin = (
                f"{name} ({catalog.origin(name, 'positive', 'units') if marked else 'by name'})"
            )
            return Vertical(axis, origin, measure, true, edges)
    return Vertical(axis, f"{dim} as levels" if axis.named else "indices", lacks=lacks)


def _varying(
    catalog: Catalog, field: str, plane: Plane, levels: int, text: str, origin: str
) -> Varying | str:
    """From such as "layers thickness: h"; or what is missing for it."""
    formula, _, rest = text.partition(" ")
    if formula not in FORMULAS:
        return f"a known formula, which {formula!r} is not"
    named, terms = dict(re.findall(r"(\w+):\s*(\S+)", rest)), {}
    needs = FORMULAS[formula].needs.split()
    if formula.startswith("atmosphere_hybrid_sigma"):
        needs.append("ap" if "ap" in named else "a")
    for key in dict.fromkeys([*needs, *named]):
        name = named.get(key, key)
        term = term_for(catalog, name, field, plane) if key in named and name in catalog else None
        if term is None or term.levels not in (1, levels + formula.startswith("between")):
            if key == "eta" and name not in catalog:
                continue
            return name
        is_length = key in LENGTHS or (key == "a" and formula.endswith("height_coordinate"))
        stated = catalog.text(name, "units")
        if units.spelled(stated) and (is_length or key in PRESSURES):
            factor = units.scale(stated, "m" if is_length else "Pa")
            if factor is None:
                return f"{name} in units that fit, which {stated} do not"
            term = dataclasses.replace(term, factor=factor)
        terms[key] = term
    return Varying(formula, terms, f"{formula} of {', '.join(named.values())} ({origin})")
