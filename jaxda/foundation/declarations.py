"""Declaring a setting once, as a field of a dataclass.

The keyword, the flag and its help, the TOML entry and the class's documentation all come from
that declaration:

    k_factor: float | None = setting("Raise errors so that ...", Group.SCREENING, NUMBER)
"""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .text_forms import TextForm

Class = TypeVar("Class", bound=type)


class Group(enum.Enum):
    """The task that a setting belongs to. `--help` shows the groups in this order."""

    FILES = "Input and output"
    FILTER = "The filter"
    LOCALIZATION = "Localization"
    COVARIANCE = "Shrinkage and the covariance"
    INFLATION = "Inflation"
    GRID = "Reading the members"
    OBSERVATIONS = "Reading the observations"
    SCREENING = "Choosing and weighting the observations"
    MACHINE = "The machine"
    MODEL_METHODS = "Methods that need the model or the whole state"


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What is known of a setting, besides the type and default that its field holds.

    Attributes:
        help: whole sentences, for `--help` and for the documentation of the class.
        group: where `--help` shows it.
        form: how its value is written as text. None for a setting that only Python can give.
        spelling: its name as a flag, with underscores. It is usually the field's name.
    """

    help: str
    group: Group
    form: TextForm | None
    spelling: str

    @property
    def flag(self) -> str:
        return as_flag(self.spelling)

    def read(self, value: Any) -> Any:
        """The value of a keyword, which may be written as the flag's text."""
        if self.form is None:
            return value
        try:
            return self.form.read(value)
        except ValueError as error:
            raise self._refusal([value] if isinstance(value, str) else value) from error

    def parse(self, words: Sequence[str]) -> Any:
        """The value of the words that followed the flag."""
        assert self.form is not None
        if len(words) != 1 and not self.form.repeats:
            raise ValueError(f"{self.flag} takes {self.form.pattern}, not {list(words)}.")
        try:
            return self.form.parse(words)
        except ValueError as error:
            raise self._refusal(words) from error

    def _refusal(self, words: Sequence[str]) -> ValueError:
        assert self.form is not None
        wrong_words = [word for word in words if not _can_parse(self.form, word)] or words
        return ValueError(f"{self.flag} takes {self.form.pattern}, not {wrong_words[0]!r}.")


def _can_parse(form: TextForm, word: str) -> bool:
    try:
        form.parse([word])
    except ValueError:
        return False
    return True


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def setting(
    help: str,
    group: Group,
    form: TextForm | None = None,
    *,
    default: Any = None,
    default_factory: Callable[[], Any] | None = None,
    spelling: str = "",
    **field_options: Any,
) -> Any:
    """A field of a dataclass that carries its `Declaration`.

    `field_options` go to `dataclasses.field`.
    """
    metadata = {Declaration: Declaration(help, group, form, spelling)}
    if default_factory is not None:
        return dataclasses.field(
            default_factory=default_factory, metadata=metadata, **field_options
        )
    return dataclasses.field(default=default, metadata=metadata, **field_options)


def declarations(*classes: type) -> dict[str, Declaration]:
    """The declared settings, by their fields' names. Of two with one name, the first is kept."""
    declared: dict[str, Declaration] = {}
    for cls in classes:
        for field in dataclasses.fields(cls):
            declaration = field.metadata.get(Declaration)
            if declaration is not None and field.name not in declared:
                spelling = declaration.spelling or field.name
                declared[field.name] = dataclasses.replace(declaration, spelling=spelling)
    return declared


def documented(cls: Class) -> Class:
    """List the declared settings in the class's docstring, for `help()`."""
    lines = [inspect.cleandoc(cls.__doc__ or "")]
    if "Attributes:" not in lines[0]:
        lines.append("\nAttributes:")
    lines += [f"    {name}: {declared.help}" for name, declared in declarations(cls).items()]
    cls.__doc__ = "\n".join(lines)
    return cls
