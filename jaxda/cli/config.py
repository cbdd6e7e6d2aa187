"""Completing a command's words before they are parsed: bare flags, and `--config FILE.toml`."""

from collections.abc import Mapping, Sequence
from typing import Any

from cyclopts import App

from ..foundation.declarations import as_flag
from ..foundation.names import several
from ..settings.config_file import read_config
from .file_flags import ANALYSIS_SETTINGS

_COMMANDS_ON_FILES = "analyse", "inspect", "observe"
_FORMS = {item.flag: item.form for item in ANALYSIS_SETTINGS.values() if item.form is not None}


def expand(app: App, arguments: Sequence[str]) -> list[str]:
    """The arguments, followed by the flags that their configuration file stands for."""
    if not arguments or arguments[0] not in _COMMANDS_ON_FILES:
        return list(arguments)
    arguments = _with_bare_flags_filled(arguments)
    path = _config_path(arguments)
    if path is None:
        return arguments
    entries = read_config(path, ANALYSIS_SETTINGS)
    members = [str(member) for member in several(entries.pop("ensemble", None))]
    arguments += _flags_from(entries, app, arguments)
    if members and not _names_members(app, arguments):
        arguments[1:1] = members
    return arguments


def _with_bare_flags_filled(arguments: Sequence[str]) -> list[str]:
    """The parser has no flag whose value is optional, so a bare one gets its form's own word."""
    filled = []
    for word, next_word in zip(arguments, [*arguments[1:], "--"], strict=True):
        form = _FORMS.get(word)
        if form is not None and form.bare_word is not None and next_word.startswith("--"):
            filled.append(f"{word}={form.bare_word}")
        else:
            filled.append(word)
    return filled


def _config_path(arguments: Sequence[str]) -> str | None:
    for place, word in enumerate(arguments):
        if word.startswith("--config="):
            return word.removeprefix("--config=")
        if word == "--config" and place + 1 < len(arguments):
            return arguments[place + 1]
    return None


def _flags_from(entries: Mapping[str, Any], app: App, arguments: Sequence[str]) -> list[str]:
    """The entries as flags, less those that the command lacks or was given directly."""
    command = arguments[0]
    typed_flags = {word.partition("=")[0] for word in arguments if word.startswith("--")}
    parameters = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
    # A parameter's names include its negative, so --no-likelihood overrides likelihood = true.
    open_flags = {
        flag
        for parameter in parameters
        if typed_flags.isdisjoint(parameter.names)
        for flag in parameter.names
    }
    if command != "analyse":
        # One file can serve all three commands, but they cannot share its output.
        open_flags.discard("--out")
    flags = []
    for name, entry in entries.items():
        flag = as_flag(name)
        if flag in open_flags:
            words = _FORMS[flag].words(entry) if flag in _FORMS else several(entry)
            flags += [f"{flag}={word}" for word in words]
    return flags


def _names_members(app: App, arguments: Sequence[str]) -> bool:
    """Whether member files stand anywhere among the arguments."""
    _, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
    return bool(bound.args)
