"""Finding an experiment: a named one, or a user's own."""

import dataclasses
import importlib
import importlib.util
import sys
from pathlib import Path

from ..experiments import NAMES, Experiment, named
from ..foundation.user_code import USER_FILES, run_file


def find_experiment(text: str) -> Experiment:
    """From a name, `FILE.py`, `FILE.py:name` or `module:name`."""
    source, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    if not source:
        if text not in NAMES:
            raise ValueError(
                f"Unknown experiment {text!r}; choose from {', '.join(NAMES)}, or give "
                "FILE.py or module:name."
            )
        return named(text)
    found = run_file(Path(source)) if source.endswith(".py") else _import(source)
    name = name or "experiment"
    if name not in found:
        raise ValueError(f"{source} defines no {name!r}.")
    experiment = found[name]() if callable(found[name]) else found[name]
    if not isinstance(experiment, Experiment):
        raise ValueError(
            f"{name!r} in {source} must be an Experiment, or a function that gives one."
        )
    unnamed = experiment.name == Experiment.name
    return (
        dataclasses.replace(experiment, name=Path(source).name.removesuffix(".py"))
        if unnamed
        else experiment
    )


def _import(module: str) -> dict:
    sys.path.insert(0, str(Path.cwd()))
    try:
        spec = importlib.util.find_spec(module)
        if spec is None:
            raise ModuleNotFoundError(name=module)
        USER_FILES.add(spec.origin or "")
        return vars(importlib.import_module(module))
    except ImportError as error:
        raise ValueError(
            f"The module {module!r} cannot be imported: {error.name or error} was not found."
        ) from None
    except SyntaxError as error:
        raise ValueError(f"In {error.filename}, line {error.lineno}: {error.msg}.") from None
