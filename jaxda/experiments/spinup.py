"""Long free runs, computed once and kept in the user's cache folder."""

import contextlib
import hashlib
import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
import platformdirs

from ..foundation.atomic import replacing
from ..models.qg import QG

_FORMAT = 1
_UNREADABLE = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile

Arrays = dict[str, np.ndarray]
Item = TypeVar("Item")


def cache_folder() -> Path:
    return Path(os.environ.get("JAXDA_CACHE") or platformdirs.user_cache_dir("jaxda"))


def cached(name: str, recipe: tuple, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays that `compute` gives, from the cache folder if they are there.

    `recipe` holds all that decides them, so that a changed set-up gets a file of its own.
    """
    digest = hashlib.sha256(repr((_FORMAT, *recipe)).encode())
    path = cache_folder() / f"{name}-{digest.hexdigest()[:16]}.npz"
    # A missing or damaged file is computed again.
    with contextlib.suppress(*_UNREADABLE), path.open("rb") as file:
        arrays = dict(np.load(file))
        del arrays["format_version"]
        return arrays
    arrays = compute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as (draft,), draft.open("wb") as file:
            np.savez(file, format_version=_FORMAT, **arrays)  # pyright: ignore[reportArgumentType]
    except OSError as error:
        print(f"The spin-up could not be kept in {path.parent}: {error}", file=sys.stderr)
    return arrays


def with_progress(items: Sequence[Item], message: str) -> Iterator[Item]:
    """The items in turn, after a message on standard error, and with a bar on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    console.print(message, highlight=False)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        yield from bar.track(items, description="spin-up")


def free_run(model: QG, steps: np.ndarray) -> np.ndarray:
    """The ocean's state after each of these numbers of steps from rest, (len(steps), state)."""
    # Rounded to float32, so that processes with and without float64 share the file.
    fields = {k: v if isinstance(v, str) else float(np.float32(v)) for k, v in vars(model).items()}

    def integrate() -> Arrays:
        message = f"Spinning up the ocean, once: {steps[-1]:,} steps."
        states = [np.zeros(model.size)]
        with jax.enable_x64(True):
            for count in with_progress(list(np.diff(steps, prepend=0)), message):
                states.append(np.asarray(model(states[-1], 0.0, count * model.dt)))
        return {"states": np.array(states[1:])}

    return cached("ocean", (sorted(fields.items()), steps.tolist()), integrate)["states"]
