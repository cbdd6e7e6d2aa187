"""Released names and flags stay, and every exported name is documented."""

import inspect

from surface import RECORD, exported, surface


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
