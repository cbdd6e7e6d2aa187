"""Copies of the members for one analysis: in memory if they fit, or else unpacked on disk."""

import contextlib
import dataclasses
import itertools
import math
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil

from ..formats.output import write_errors
from ..formats.source import Source, Stored
from ..foundation.atomic import draft_of
from ..grids.header import Index
from ..state.members import Members

if TYPE_CHECKING:
    from .workers import Workers

# Variables are copied in pieces of about this size, or up to four times it to keep a chunk whole.
PIECE_BYTES = 2**24
_LARGEST_PIECE = 4 * PIECE_BYTES


class Scratch:
    """A folder that is made only if it is used.

    It lies on the output's file system, where there is room and where workers can reach it.
    Beside an output that is `locked` it is named as a draft, so the next owner removes it after a
    kill, on whichever machine that runs. Otherwise its name tells which process made it.
    """

    def __init__(self, beside: Path | None, locked: bool = False) -> None:
        self._draft = draft_of(beside.absolute()) if beside is not None and locked else None
        parents = [Path(tempfile.gettempdir())] if beside is None else beside.absolute().parents
        self._parent = next(parent for parent in parents if parent.exists())
        self._prefix = f".jaxda-{socket.gethostname()}-"
        self._folder: Path | None = None
        for stale in self._parent.glob(f"{self._prefix}*-*.part"):
            process = stale.name.removeprefix(self._prefix).partition("-")[0]
            if process.isdigit() and not psutil.pid_exists(int(process)):
                shutil.rmtree(stale, ignore_errors=True)

    @property
    def folder(self) -> Path:
        if self._folder is None:
            with write_errors(self._parent):
                self._folder = self._make_folder()
        return self._folder

    def _make_folder(self) -> Path:
        if self._draft is not None:
            self._draft.mkdir(mode=0o700)
            return self._draft
        return Path(tempfile.mkdtemp(".part", f"{self._prefix}{os.getpid()}-", self._parent))

    def close(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Any]:
    """A file that appears under its name only once it is complete."""
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    with write_errors(path):
        with draft.open("wb") as file:
            yield file
        draft.replace(path)


class Staged(Source):
    """A source whose variables, at one record, are read from plain copies in memory or on disk."""

    def __init__(
        self, source: Source, record: dict[str, int], copies: Mapping[str, Path | np.ndarray]
    ) -> None:
        self.source = source
        self.record = record
        self.copies = dict(copies)
        self.path = source.path
        self.label = source.label

    def _contents(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        return self.source.stored, dict(self.source.attrs)

    def close(self) -> None:
        self.source.close()

    @property
    def files(self) -> list[Source]:
        return self.source.files

    def free_sizes(self, name: str) -> dict[str, int]:
        """The dimensions that a copy has."""
        return {d: size for d, size in self.stored[name].sizes.items() if d not in self.record}

    def raw(self, name: str, index: Index) -> np.ndarray:
        if name not in self.copies:
            return self.source.raw(name, index)
        copy, sizes = self.copies[name], self.free_sizes(name)
        selection = tuple(index.get(dim, slice(None)) for dim in sizes)
        if isinstance(copy, np.ndarray):
            return np.asarray(copy[selection])
        mapped = np.memmap(copy, self.stored[name].packing.stored, "r", shape=tuple(sizes.values()))
        return np.array(mapped[selection])

    def view(self, name: str, fixed: Mapping[str, int], order: Sequence[str]) -> np.ndarray:
        """Of a copy in memory, along these dimensions. Others are `fixed`, or have length 1."""
        copy, sizes = self.copies[name], self.free_sizes(name)
        assert isinstance(copy, np.ndarray)
        kept = [dim for dim in sizes if dim in order]
        view = copy[*(slice(None) if dim in order else fixed.get(dim, 0) for dim in sizes), ...]
        return view.transpose([kept.index(dim) for dim in order])


def held(members: Members, names: Collection[str], workers: "Workers") -> Members:
    """The members with these variables read once, into memory."""
    tasks = list(zip(members.sources, members.records, strict=True))
    with workers.stage("read"):
        return dataclasses.replace(members, sources=list(workers.map(_hold, names, tasks)))


def _hold(names: Collection[str], task: tuple[Source, dict[str, int]]) -> Staged:
    source, record = task
    copies = {
        name: np.require(source.raw(name, record), source.stored[name].packing.stored, "W")
        for name in names
    }
    return Staged(source, record, copies)


def is_held(members: Members) -> bool:
    source = members.sources[0]
    return isinstance(source, Staged) and any(
        isinstance(copy, np.ndarray) for copy in source.copies.values()
    )


def staged(members: Members, names: Collection[str], workers: "Workers", label: str) -> Members:
    """The members with each compressed chunk of these variables unpacked once, onto the disk."""
    if workers.scratch is None:
        return members
    sources = []
    for number, (source, record) in enumerate(zip(members.sources, members.records, strict=True)):
        copies = {
            name: workers.scratch.folder / f"{label}-{number}-{position}"
            for position, name in enumerate(names)
            if source.stored[name].chunks
        }
        sources.append(Staged(source, record, copies))
    if not (tasks := [(source, name) for source in sources for name in source.copies]):
        return members
    with workers.stage("unpack"):
        list(workers.map(_unpack, None, tasks))
    return dataclasses.replace(members, sources=sources)


def _unpack(_: None, task: tuple[Staged, str]) -> None:
    source, name = task
    path, sizes = source.copies[name], source.free_sizes(name)
    assert isinstance(path, Path)
    steps = _piece_steps(source.stored[name], sizes)
    with whole_file(path) as file:
        for starts in itertools.product(*(range(0, sizes[dim], steps[dim]) for dim in steps)):
            index = {d: slice(i, i + steps[d]) for d, i in zip(steps, starts, strict=True)}
            piece = source.source.raw(name, {**source.record, **index})
            file.write(np.ascontiguousarray(piece, source.stored[name].packing.stored).data)


def _piece_steps(stored: Stored, sizes: dict[str, int]) -> dict[str, int]:
    """Steps along the first dimensions, so that pieces of whole chunks follow one another."""
    steps, dims = {}, list(sizes)
    for position, dim in enumerate(dims):
        row_bytes = stored.packing.stored.itemsize * math.prod(
            sizes[d] for d in dims[position + 1 :]
        )
        chunk = stored.chunks[dim] if stored.chunks else 1
        if row_bytes * chunk <= _LARGEST_PIECE or row_bytes <= PIECE_BYTES:
            whole_chunks = PIECE_BYTES // row_bytes // chunk * chunk
            return steps | {dim: max(whole_chunks, min(chunk, _LARGEST_PIECE // row_bytes))}
        steps[dim] = 1
    return steps


def original(source: Source) -> Source:
    return source.source if isinstance(source, Staged) else source
