"""The ocean's long free run, computed once and kept in the user's cache folder."""

import contextlib
import hashlib
import os
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import platformdirs

from ..foundation.atomic import replacing
from ..models.qg import QG

_FORMAT = 1


def cache_folder() -> Path:
    return Path(os.environ.get("JAXDA_CACHE") or platformdirs.user_cache_dir("jaxda"))


def free_run(model: QG, steps: np.ndarray) -> np.ndarray:
    """The state after each of these numbers of steps from rest, (len(steps), state)."""
    # Rounded to float32, so that processes with and without float64 share the file.
    fields = {k: v if isinstance(v, str) else float(np.float32(v)) for k, v in vars(model).items()}
    digest = hashlib.sha256(repr((_FORMAT, sorted(fields.items()), steps.tolist())).encode())
    path = cache_folder() / f"ocean-{digest.hexdigest()[:16]}.npz"
    # A missing or damaged file is computed again.
    unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*unreadable), path.open("rb") as file:
        return np.load(file)["states"]
    with jax.enable_x64(True):
        states = _integrate(model, steps)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as (draft,), draft.open("wb") as file:
            np.savez(file, format_version=_FORMAT, states=states)
    except OSError as error:
        print(f"The spin-up could not be kept in {path.parent}: {error}", file=sys.stderr)
    return states


def _integrate(model: QG, steps: np.ndarray) -> np.ndarray:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    console.print(f"Spinning up the ocean, once: {steps[-1]:,} steps.", highlight=False)
    states = [np.zeros(model.size)]
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("spin-up", total=int(steps[-1]))
        for count in np.diff(steps, prepend=0):
            states.append(np.asarray(model(states[-1], 0.0, count * model.dt)))
            bar.advance(task, int(count))
    return np.array(states[1:])
