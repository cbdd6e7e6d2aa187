"""Released names and flags stay, and every exported name is documented."""

import inspect

from surface import NAMESPACES, RECORD, exported, surface

import jaxda as da


def test_the_surface_is_the_recorded_one():
    recorded, present = set(RECORD.read_text().splitlines()), surface()
    assert not recorded - present, "released names must stay"
    assert not present - recorded, "record new names with `python tests/surface.py`"


def test_every_exported_name_is_documented():
    things = {
        name: thing for name, thing in exported() if callable(thing) or inspect.ismodule(thing)
    }
    # A dataclass with no docstring is given its signature as one.
    assert not [
        name
        for name, thing in things.items()
        if (thing.__doc__ or "(").startswith(("(", f"{thing.__name__}("))
    ]


def test_each_name_of_a_namespace_is_also_a_flat_name():
    for name, thing in exported(NAMESPACES):
        assert getattr(da, name.rpartition(".")[2]) is thing, name
    assert len(set(da.__all__)) == len(da.__all__), "two packages export the same name"


def test_every_named_filter_is_in_a_namespace():
    public = {thing for _, thing in exported(["jaxda.filters", "jaxda.smoothers"])}
    assert set(da.FILTERS.values()) <= public
