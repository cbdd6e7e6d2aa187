"""What a field's levels are."""

import dataclasses
import re

import numpy as np

from . import units
from .axis import Axis
from .catalog import Catalog
from .formulas import FORMULAS, LENGTHS, PRESSURES, Column
from .plane import Plane, Window
from .terms import GridTerm, Reader, term_for

# A plain file, whose coordinates have no attributes, is known by these names.
_PLAIN = r"depth.?|z(_?[a-z])?|p?lev(el)?s?|height|alt(itude)?|pressure|sigma|layer"
# Dimensions of these names count kinds of thing, such as ice categories, and are not vertical.
_CATEGORIES = r"n?(cat|band|bin|class|type|tracer|species|freq|dir|wave|pft|tile).*|nc|.*categor.*"
# The formula for a variable that holds each point's own vertical position, by its standard name.
_STATED = {"depth": "depths", "altitude": "altitudes", "air_pressure": "pressures"}


@dataclasses.dataclass(frozen=True)
class Varying:
    """Heights or pressures that differ between columns, and perhaps between members.

    Attributes:
        formula: a key of `FORMULAS`.
        terms: the variables that the formula needs, by its names for them.
        origin: where this description came from, for `jaxda inspect`.
    """

    formula: str
    terms: dict[str, GridTerm]
    origin: str

    @property
    def measure(self) -> str:
        return FORMULAS[self.formula].measure

    def read(self, members: Reader, window: Window) -> Column:
        """Read the terms in a window, and compute where the levels are there."""
        return self.column(self.terms_at(members, window))

    def terms_at(self, members: Reader, window: Window) -> dict[str, np.ndarray]:
        return {key: term.read(members, window) for key, term in self.terms.items()}

    def column(self, terms: dict[str, np.ndarray]) -> Column:
        with np.errstate(all="ignore"):
            return FORMULAS[self.formula].compute(terms)


@dataclasses.dataclass(frozen=True)
class Vertical:
    """A field's vertical dimension, and what is known of where its levels are.

    Attributes:
        axis: the file's own coordinate, which a table's column `level` gives.
        origin: where this description came from, for `jaxda inspect`.
        measure: what `true` holds: "depth", "height" or "pressure"; "length" if it does not say
            which way it points; "" if there is no such axis.
        true: an axis of true depths, heights or pressures, the same in every column.
        edges: the outermost bounds of the cells of `true`, if the file gives them.
        varying: the formulas that place the levels in each column, in place of `true`.
        lacks: what a formula needs and the files do not have, for messages.
        is_vertical: False if the dimension counts categories, and not levels.
        above_sea_level: whether `true` says that its heights are not measured from the ground.
    """

    axis: Axis
    origin: str
    measure: str = ""
    true: Axis | None = None
    edges: tuple[float, float] | None = None
    varying: tuple[Varying, ...] = ()
    lacks: str = ""
    is_vertical: bool = True
    above_sea_level: bool = False

    @property
    def factor(self) -> float:
        """The factor that converts the values of `true` to m or Pa; 1 if they have no units."""
        stated_units = self.true.units if self.true else ""
        return units.scale(stated_units, "Pa" if self.measure == "pressure" else "m") or 1.0

    def by(self, *measures: str) -> Varying | None:
        """Return the first formula that gives one of these measures, or None."""
        return next((varying for varying in self.varying if varying.measure in measures), None)


def says_vertical(catalog: Catalog, field: str, dim: str) -> bool:
    """Whether a dimension is vertical, by its name or by the attributes of its coordinates."""
    if dim == catalog.text(field, "vertical") or re.fullmatch(_PLAIN, dim, re.IGNORECASE):
        return True
    return any(
        catalog.text(name, "axis") == "Z"
        or catalog.text(name, "positive")
        or catalog.text(name, "formula_terms")
        or catalog.text(name, "standard_name") in (*_STATED, "height", "model_level_number")
        or (name == dim and _measure(catalog, name) == "pressure")
        for name in _coordinates_along(catalog, field, dim)
    )


def _coordinates_along(catalog: Catalog, field: str, dim: str) -> list[str]:
    """List a dimension's coordinates: its own, those the field names, and any marked vertical."""
    listed = catalog.text(field, "coordinates").split()
    marked = [
        name
        for name in catalog.homes
        if catalog.text(name, "positive") or catalog.text(name, "axis") == "Z"
    ]
    return [
        name
        for name in dict.fromkeys([dim, *listed, *marked])
        if name in catalog and catalog[name].numeric and set(catalog.axes(name)) <= {dim}
        if catalog[name].sizes.get(dim) == catalog[field].sizes[dim]
    ]


def _measure(catalog: Catalog, name: str) -> str:
    """Say what a coordinate measures, as for `Vertical.measure`."""
    standard_name = catalog.text(name, "standard_name")
    is_parametric = re.search("sigma|hybrid|_s_|level_number", standard_name)
    if is_parametric or catalog.text(name, "formula_terms"):
        return ""
    stated_units = catalog.text(name, "units")
    if units.scale(stated_units, "m"):
        return _length_measure(catalog, name, has_units=True)
    if stated_units:
        return "pressure" if units.scale(stated_units, "Pa") else ""
    if name.lower() in ("pressure", "plev"):
        return "pressure"
    # Such as sigma, s_rho or layer.
    if name.lower().startswith(("s", "lay")):
        return ""
    return _length_measure(catalog, name, has_units=False)


def _length_measure(catalog: Catalog, name: str, has_units: bool) -> str:
    """Say which way a coordinate points that is a length, or has no units and may be one."""
    values = catalog.values(name)
    positive = catalog.text(name, "positive").lower()
    label = (catalog.text(name, "standard_name") or name).lower()
    if positive == "up":
        # With no units, values within ±1 are fractions of the column.
        return "height" if has_units or abs(values).max() > 1 else ""
    if not positive and label.startswith(("height", "alt")):
        return "height"
    numbers_the_levels = not has_units and _counts(values)
    if label.startswith("depth") or (positive == "down" and not numbers_the_levels):
        is_negative = values.max() <= 0 and values.min() < 0
        return "height" if is_negative else "depth"
    if numbers_the_levels:
        return ""
    return "height" if has_units and values.max() <= 0 else "length"


def _counts(values: np.ndarray) -> bool:
    """Whether the values are consecutive whole numbers from 0 or 1, in any order."""
    ordered = np.sort(np.atleast_1d(values))
    return ordered[0] in (0, 1) and bool((np.diff(ordered) == 1).all())


def vertical_of(catalog: Catalog, field: str, dim: str, plane: Plane) -> Vertical:
    """Describe a field's levels: by a formula, else by a fixed axis, else by their numbers."""
    axis = Axis.of(catalog, dim)
    if not says_vertical(catalog, field, dim):
        may_be_vertical = axis.named and not re.fullmatch(_CATEGORIES, dim.lower())
        if not may_be_vertical or _measure(catalog, dim) != "length":
            return Vertical(axis, "categories", is_vertical=may_be_vertical)

    coordinates = _coordinates_along(catalog, field, dim)
    varying = []
    missing = []
    for text, origin in _stated_formulas(catalog, field, dim, coordinates):
        try:
            varying.append(_varying(catalog, field, plane, len(axis.values), text, origin))
        except _IncompleteFormulaError as error:
            missing.append(str(error))
    if varying:
        return Vertical(axis, varying[0].origin, varying=tuple(varying))

    numbered_origin = f"{dim} as levels" if axis.named else "indices"
    # A nominal coordinate does not stand in for a formula whose terms are missing.
    if missing:
        return Vertical(axis, numbered_origin, lacks=missing[0])
    for name in coordinates:
        if measure := _measure(catalog, name):
            return _fixed_vertical(catalog, axis, name, measure)
    return Vertical(axis, numbered_origin)


def _fixed_vertical(catalog: Catalog, axis: Axis, name: str, measure: str) -> Vertical:
    """Describe levels whose positions, the same in every column, are in the variable `name`."""
    stated_units = catalog.text(name, "units")
    true_axis = Axis(axis.dim, np.atleast_1d(catalog.values(name)), units=stated_units)
    edges = None
    bounds_name = catalog.text(name, "bounds")
    if bounds_name in catalog:
        bounds = catalog.values(bounds_name)
        edges = float(np.nanmin(bounds)), float(np.nanmax(bounds))
    how_known = "by name"
    if stated_units or catalog.text(name, "positive"):
        how_known = catalog.origin(name, "positive", "units")
    label = (catalog.text(name, "standard_name") or name).lower()
    above_sea_level = re.match("alt|height_above_|geopotential", label) is not None
    origin = f"{name} ({how_known})"
    return Vertical(axis, origin, measure, true_axis, edges, above_sea_level=above_sea_level)


def single_level(catalog: Catalog, field: str) -> dict[str, float]:
    """Read the depth, height or pressure, in m or Pa, that a field's scalar coordinates state."""
    stated = {}
    for name in catalog.text(field, "coordinates").split():
        if name not in catalog or not catalog[name].numeric or catalog.axes(name):
            continue
        measure = _measure(catalog, name)
        if measure in ("depth", "height", "pressure"):
            factor = units.scale(
                catalog.text(name, "units"), "Pa" if measure == "pressure" else "m"
            )
            stated[measure] = float(catalog.values(name)) * (factor or 1.0)
    return stated


def _stated_formulas(
    catalog: Catalog, field: str, dim: str, coordinates: list[str]
) -> list[tuple[str, str]]:
    """List each formula that is given for a field's levels, with where it came from.

    A formula is written as its name and its terms, such as "layers thickness: h".
    """
    formulas = []
    for attribute in "heights", "pressures":
        if text := catalog.text(field, attribute):
            formulas.append((text, catalog.origin(field, attribute)))
    # A terrain-following coordinate may itself differ from column to column.
    by_column = [
        name
        for name in dict.fromkeys([dim, *catalog.text(field, "coordinates").split()])
        if name in catalog and dim in catalog.axes(name) and name not in coordinates
    ]
    for name in coordinates + by_column:
        if terms := catalog.text(name, "formula_terms"):
            formulas.append((f"{catalog.text(name, 'standard_name')} {terms}", "CF"))
    for name in catalog.text(field, "coordinates").split():
        varies_by_column = name in catalog and len(catalog.axes(name)) > 1
        if varies_by_column and dim in catalog.axes(name):
            formula = _formula_for_positions(catalog, name)
            if formula:
                formulas.append((f"{formula} {FORMULAS[formula].needs}: {name}", "CF"))
    return formulas


def _formula_for_positions(catalog: Catalog, name: str) -> str | None:
    """Name the formula for a variable that holds each point's depth, altitude or pressure."""
    standard_name = catalog.text(name, "standard_name")
    if standard_name in _STATED:
        return _STATED[standard_name]
    points_down = catalog.text(name, "positive").lower() == "down"
    if points_down and units.scale(catalog.text(name, "units"), "m"):
        return "depths"
    return None


class _IncompleteFormulaError(Exception):
    """A formula cannot be used. The message names what it lacks."""


def _varying(
    catalog: Catalog, field: str, plane: Plane, levels: int, text: str, origin: str
) -> Varying:
    """Find the terms of a formula that is written as in `_stated_formulas`."""
    formula, _, term_list = text.partition(" ")
    if formula not in FORMULAS:
        raise _IncompleteFormulaError(f"a known formula, which {formula!r} is not")
    variable_names = dict(re.findall(r"(\w+):\s*(\S+)", term_list))
    needed = FORMULAS[formula].needs.split()
    if formula.startswith("atmosphere_hybrid_sigma"):
        needed.append("ap" if "ap" in variable_names else "a")
    # The terms of these formulas lie on the interfaces between levels.
    term_levels = levels + 1 if formula.startswith("between") else levels
    terms = {}
    for key in dict.fromkeys([*needed, *variable_names]):
        name = variable_names.get(key, key)
        if key == "eta" and name not in catalog:
            # The sea surface is then taken to be flat.
            continue
        if key not in variable_names or name not in catalog:
            raise _IncompleteFormulaError(name)
        term = term_for(catalog, name, field, plane)
        if term is None or term.levels not in (1, term_levels):
            raise _IncompleteFormulaError(name)
        terms[key] = dataclasses.replace(term, factor=_term_factor(catalog, name, formula, key))
    return Varying(formula, terms, f"{formula} of {', '.join(variable_names.values())} ({origin})")


def _term_factor(catalog: Catalog, name: str, formula: str, key: str) -> float:
    """Find the factor that converts the variable `name`, as a formula's term, to m or Pa."""
    is_length = key in LENGTHS or (key == "a" and formula.endswith("height_coordinate"))
    stated_units = catalog.text(name, "units")
    if not units.spelled(stated_units) or not (is_length or key in PRESSURES):
        return 1.0
    factor = units.scale(stated_units, "m" if is_length else "Pa")
    if factor is None:
        raise _IncompleteFormulaError(f"{name} in units that fit, which {stated_units} do not")
    return factor
