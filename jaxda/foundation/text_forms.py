"""The ways in which a setting's value is written as text: after a flag, in TOML or as a keyword."""

import abc
import dataclasses
import glob
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal


class TextForm(abc.ABC):
    """How one kind of value is written. A form reads the same words wherever they come from.

    Attributes:
        pattern: what a user must write, such as "NAME=LOW:HIGH". Messages quote it.
        repeats: whether the flag may be given several times.
        bare_word: the word that the flag stands for when nothing follows it, if that is allowed.
    """

    pattern: str
    repeats: ClassVar[bool] = False
    bare_word: ClassVar[str | None] = None

    @abc.abstractmethod
    def parse(self, words: Sequence[str]) -> Any:
        """Turn text into the setting's value.

        Args:
            words: what followed the flag, once for each time that it was given. There is exactly
                one word unless the form `repeats`.

        Returns:
            The value as a Python caller would give it: `["a,b"]` may become `["a", "b"]`.

        Raises:
            ValueError: if the words do not fit `pattern`. The caller writes the message.
        """

    def words(self, entry: Any) -> list[str]:
        """The words that an entry of a TOML file stands for."""
        items = entry if isinstance(entry, list) else [entry]
        return [str(item) for item in items]

    def is_text(self, value: object) -> bool:
        """Whether a keyword's value is written as text, and has yet to be parsed."""
        if self.repeats and isinstance(value, list | tuple) and value:
            return all(isinstance(item, str) for item in value)
        return isinstance(value, str)

    def read(self, value: Any) -> Any:
        """A keyword's value, parsed if it is text and otherwise unchanged."""
        if not self.is_text(value):
            return value
        return self.parse([value] if isinstance(value, str) else value)

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        """The type that the command line's parser reads, and the options that it needs."""
        if self.repeats:
            return list[str], {"consume_multiple": False}
        return str, {}


@dataclasses.dataclass(frozen=True)
class Single(TextForm):
    """One number, name or path."""

    kind: type
    pattern: str

    def parse(self, words: Sequence[str]) -> Any:
        return self.kind(words[0])

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        return self.kind, {}


NUMBER = Single(float, "a number")
WHOLE_NUMBER = Single(int, "a whole number")
TEXT = Single(str, "one name")
PATH = Single(Path, "one path")


class Choice(TextForm):
    """One of a few names. Whoever uses the setting refuses any other name."""

    def __init__(self, *names: str) -> None:
        self.names = names
        self.pattern = "one of " + ", ".join(names)

    def parse(self, words: Sequence[str]) -> str:
        return words[0]

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        return Literal[self.names], {}  # pyright: ignore[reportInvalidTypeForm]


@dataclasses.dataclass(frozen=True)
class Switch(TextForm):
    """A flag with no value. `negative` is the flag that turns it off, if there is one."""

    negative: str | None = None
    pattern: str = "true or false"

    def parse(self, words: Sequence[str]) -> bool:
        word = words[0].lower()
        if word not in ("true", "false"):
            raise ValueError(word)
        return word == "true"

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        return bool, {"negative": self.negative or ()}


class SwitchOrFolder(TextForm):
    """The flag alone starts something, and with a folder goes on from what is stored there."""

    pattern = "nothing, or a folder"
    bare_word = "start"

    def parse(self, words: Sequence[str]) -> bool | Path:
        if words[0] == self.bare_word:
            return True
        if not words[0]:
            # A script's empty variable must not be taken for the current folder.
            raise ValueError(words[0])
        return Path(words[0])

    def words(self, entry: Any) -> list[str]:
        if entry is True:
            return [str(self.bare_word)]
        if entry is False:
            return []
        return super().words(entry)

    def read(self, value: Any) -> Any:
        # Python has True to start with, so text is always a folder's name.
        return Path(value) if isinstance(value, str) else value


@dataclasses.dataclass(frozen=True)
class CommaList(TextForm):
    """Several values in one word, with commas between."""

    convert: Callable[[str], Any]
    pattern: str
    collect: Callable[[Iterable[Any]], Any] = tuple

    def parse(self, words: Sequence[str]) -> Any:
        return self.collect(self.convert(part.strip()) for part in words[0].split(","))

    def words(self, entry: Any) -> list[str]:
        items = super().words(entry)
        return [",".join(items)] if items else []


NUMBERS = CommaList(float, "numbers with commas")


@dataclasses.dataclass(frozen=True)
class Repeated(TextForm):
    """A flag that gives one more item each time. `convert` parses an item."""

    convert: Callable[[str], Any]
    pattern: str
    collect: Callable[[Iterable[Any]], Any] = tuple
    repeats: ClassVar[bool] = True

    def parse(self, words: Sequence[str]) -> Any:
        return self.collect(self.convert(word) for word in words)


@dataclasses.dataclass(frozen=True)
class Files(TextForm):
    """Paths, or patterns that match them. `in_a_row` lets many follow one flag."""

    in_a_row: bool = False
    pattern: str = "paths"
    repeats: ClassVar[bool] = True

    def parse(self, words: Sequence[str]) -> list[Path]:
        return matching_files(words)

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        return list[Path], {"consume_multiple": self.in_a_row}


def matching_files(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The paths, with each pattern that the shell has not matched replaced by its files."""
    files = []
    for path in map(Path, paths):
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        # A pattern with no match stays, so that its reader reports it as missing.
        files.extend(map(Path, matches or [path]))
    return files


@dataclasses.dataclass(frozen=True)
class ByName(TextForm):
    """A repeated NAME=VALUE, which gives a dictionary.

    Attributes:
        convert: parses a VALUE.
        allows_unnamed: a VALUE with no name applies to everything. Alone it is the setting's
            value; beside named ones it comes last, under the name "".
        separator: joins the parts of a VALUE that a TOML file writes as a list.
    """

    convert: Callable[[str], Any]
    pattern: str
    allows_unnamed: bool = False
    separator: str = ","
    repeats: ClassVar[bool] = True

    def parse(self, words: Sequence[str]) -> Any:
        values = {}
        for word in words:
            name, _, text = word.rpartition("=")
            if not name.strip() and not self.allows_unnamed:
                raise ValueError(word)
            values[name.strip()] = self.convert(text.strip())
        if "" not in values:
            return values
        unnamed = values.pop("")
        return values | {"": unnamed} if values else unnamed

    def words(self, entry: Any) -> list[str]:
        if isinstance(entry, Mapping):
            return [f"{name}={self._joined(value)}" for name, value in entry.items()]
        is_list_of_numbers = isinstance(entry, list) and not any(isinstance(x, str) for x in entry)
        if is_list_of_numbers and entry:
            return [self._joined(entry)]
        return super().words(entry)

    def _joined(self, value: object) -> str:
        return self.separator.join(super().words(value))

    def parser_hints(self) -> tuple[Any, dict[str, Any]]:
        # A southern latitude begins with a hyphen.
        return list[str], {"consume_multiple": False, "allow_leading_hyphen": self.allows_unnamed}
