"""Going through a stored variable in blocks, so that it need not fit in memory."""

import itertools
from collections.abc import Iterator, Mapping

from .source import Stored

# A block has about so many values, or up to four times as many to hold a chunk whole.
_BLOCK_VALUES = 2**19
_LARGEST_BLOCK = 4 * _BLOCK_VALUES


def blocks(stored: Stored, fixed: Mapping[str, int]) -> Iterator[dict[str, int | slice]]:
    """Indexes that together cover the variable once, at the `fixed` positions."""
    steps = {}
    values = 1
    for dim, size in reversed(stored.sizes.items()):
        if dim in fixed:
            continue
        chunk = stored.chunks[dim] if stored.chunks else 1
        whole_chunks = _BLOCK_VALUES // values // chunk * chunk
        step = max(whole_chunks, min(chunk, _LARGEST_BLOCK // values))
        steps[dim] = max(1, min(step, size))
        values *= steps[dim]
    dims = list(reversed(steps))
    for starts in itertools.product(*(range(0, stored.sizes[dim], steps[dim]) for dim in dims)):
        index: dict[str, int | slice] = dict(fixed)
        for dim, start in zip(dims, starts, strict=True):
            index[dim] = slice(start, min(start + steps[dim], stored.sizes[dim]))
        yield index


def blocks_of_other_records(
    stored: Stored, record: Mapping[str, int]
) -> Iterator[dict[str, int | slice]]:
    """Indexes that cover all of the variable but one record."""
    chosen = {dim: position for dim, position in record.items() if dim in stored.sizes}
    for positions in itertools.product(*(range(stored.sizes[dim]) for dim in chosen)):
        other = dict(zip(chosen, positions, strict=True))
        if other != chosen:
            yield from blocks(stored, other)
