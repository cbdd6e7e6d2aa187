"""Making a command's flags from the settings' declarations."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar

import cyclopts

from ..foundation.declarations import Declaration, Group
from ..foundation.names import several

# The parser tells panels apart by identity, so every command uses these.
HELP_PANELS = {
    group: cyclopts.Group(group.value, sort_key=place) for place, group in enumerate(Group)
}


class DeclaredFlags:
    """Flags as the parser has read them. One that was not given is None."""

    declared: ClassVar[dict[str, Declaration]]

    def given(self) -> dict[str, Any]:
        """The flags that were given, as keywords."""
        keywords = {}
        for name, declaration in self.declared.items():
            value = getattr(self, declaration.spelling)
            if value is not None:
                keywords[name] = declaration.parse([str(item) for item in several(value)])
        return keywords


def flags_for(
    declared: Mapping[str, Declaration], hidden: Collection[Group] = ()
) -> type[DeclaredFlags]:
    """The class to annotate a command's parameter with, so that it takes these settings as flags.

    The flags of the `hidden` groups are parsed, but left out of `--help`.
    """
    with_flags = {name: item for name, item in declared.items() if item.form is not None}
    fields = [
        (item.spelling, _annotation(item, is_shown=item.group not in hidden), None)
        for item in with_flags.values()
    ]
    flags = dataclasses.make_dataclass(
        "Flags",
        fields,
        bases=(DeclaredFlags,),
        namespace={"declared": with_flags, "__doc__": "Flags."},
        frozen=True,
        kw_only=True,
    )
    # Python 3.11 puts the class in `types`, and the parser does not look inside such classes.
    flags.__module__ = __name__
    return cyclopts.Parameter(name="*")(flags)


def _annotation(declaration: Declaration, *, is_shown: bool) -> object:
    assert declaration.form is not None
    kind, parser_options = declaration.form.parser_hints()
    help = declaration.help
    if declaration.form.repeats:
        help += " May be repeated."
    parameter = cyclopts.Parameter(
        help=help, group=HELP_PANELS[declaration.group], show=is_shown, **parser_options
    )
    return Annotated[kind | None, parameter]
