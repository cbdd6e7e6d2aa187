"""Files that last for one analysis: unpacked copies of compressed variables, and results."""

import contextlib
import dataclasses
import itertools
import math
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..formats.output import write_errors
from ..formats.source import Source, Stored
from ..grids.header import Index
from ..state.members import Members
from ..state.reader import State
from .workers import Workers

PIECE_BYTES = 2**24


@contextlib.contextmanager
def scratch_folder(beside: Path | None) -> Iterator[Path]:
    """On the output's file system, where there is room and where workers can reach it."""
    parents = [Path(tempfile.gettempdir())] if beside is None else beside.absolute().parents
    parent, prefix = next(p for p in parents if p.exists()), f".jaxda-{socket.gethostname()}-"
    for stale in parent.glob(f"{prefix}*-*.part"):
        process = stale.name.removeprefix(prefix).partition("-")[0]
        if process.isdigit() and not psutil.pid_exists(int(process)):
            shutil.rmtree(stale, ignore_errors=True)
    with write_errors(parent):
        folder = Path(tempfile.mkdtemp(".part", f"{prefix}{os.getpid()}-", parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Any]:
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    with write_errors(path):
        with draft.open("wb") as file:
            yield file
        draft.replace(path)


class Staged(Source):
    """A source whose compressed variables are read from plain copies, each chunk unpacked once."""

    def __init__(self, source: Source, record: dict[str, int], copies: dict[str, Path]) -> None:
        self.source, self.record, self.copies = source, record, copies
        self.path, self.label = source.path, source.label

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        return self.source.stored, dict(self.source.attrs)

    def close(self) -> None:
        self.source.close()

    def raw(self, name: str, index: Index) -> np.ndarray:
        if name not in self.copies:
            return self.source.raw(name, index)
        sizes, _, packing, _ = self.stored[name]
        free = {dim: size for dim, size in sizes.items() if dim not in self.record}
        mapped = np.memmap(self.copies[name], packing.stored, "r", shape=tuple(free.values()))
        return np.array(mapped[tuple(index.get(dim, slice(None)) for dim in free)])


def _stage(_: None, task: tuple[Staged, str]) -> None:
    staged, name = task
    sizes, _, packing, chunks = staged.stored[name]  # pyright: ignore[reportAssignmentType]
    free = {dim: size for dim, size in sizes.items() if dim not in staged.record}
    # Runs of whole chunks along the first dimensions, with all of the others, follow one another.
    dims, steps = list(free), []
    for place, dim in enumerate(dims):
        rest = packing.stored.itemsize * math.prod(free[later] for later in dims[place + 1 :])
        chunk = chunks[dim] if chunks else 1
        if rest * chunk <= 4 * PIECE_BYTES or rest <= PIECE_BYTES:
            steps.append(
                max(PIECE_BYTES // rest // chunk * chunk, min(chunk, 4 * PIECE_BYTES // rest))
            )
            break
        steps.append(1)
    with whole_file(staged.copies[name]) as file:
        for starts in itertools.product(
            *(range(0, free[d], s) for d, s in zip(dims, steps, strict=False))
        ):
            index = {d: slice(i, i + s) for d, i, s in zip(dims, starts, steps, strict=False)}
            piece = staged.source.raw(name, {**staged.record, **index})
            file.write(np.ascontiguousarray(piece, packing.stored).data)


def staged(members: Members, names: Collection[str], workers: Workers, label: str) -> Members:
    if workers.scratch is None:
        return members
    sources = [
        Staged(
            source,
            record,
            {
                name: workers.scratch / f"{label}-{i}-{k}"
                for k, name in enumerate(names)
                if source.stored[name].chunks
            },
        )
        for i, (source, record) in enumerate(zip(members.sources, members.records, strict=True))
    ]
    if not (tasks := [(source, name) for source in sources for name in source.copies]):
        return members
    with workers.stage("unpack"):
        list(workers.map(_stage, None, tasks))
    return dataclasses.replace(members, sources=sources)


def unstaged(members: Members) -> Members:
    sources = [own.source if isinstance(own, Staged) else own for own in members.sources]
    return dataclasses.replace(members, sources=sources)


class Results:
    """Each window's analysis as (rows, values, columns), with NaN where nothing was analysed."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._kept = folder, {}

    def put(self, part: tuple[int, int], values: np.ndarray) -> None:
        if self._folder is None:
            self._kept[part] = values
            return
        with whole_file(self._folder / f"{part[0]}-{part[1]}") as file:
            file.write(np.ascontiguousarray(values).data)

    def get(self, state: State, group: int, row: int, span: slice) -> np.ndarray:
        """(span, *plane), of one member."""
        own, count = state.groups[group], span.stop - span.start
        result = np.empty((count, *own.plane.shape), own.dtype)
        for number, window in enumerate(state.windows[group]):
            part = result[:, *window]
            if self._folder is None:
                values = self._kept[group, number][row, span]
            else:
                offset = (row * own.values + span.start) * part[0].nbytes
                values = np.fromfile(
                    self._folder / f"{group}-{number}", own.dtype, part.size, offset=offset
                )
            part[...] = values.reshape(part.shape)
        return result
