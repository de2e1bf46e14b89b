"""Cutting an array into blocks that are cheap to read."""

import itertools
import math
from collections.abc import Iterator, Sequence

Index = tuple[slice, ...]


def block_shape(
    shape: Sequence[int], max_entries: int, chunks: Sequence[int] | None = None, order: str = "C"
) -> tuple[int, ...]:
    """A block of at most `max_entries`, made of whole chunks and long along the fast modes."""
    block = [1] * len(shape)
    if chunks is not None:
        chunk = [max(1, min(pair)) for pair in zip(chunks, shape, strict=True)]
        if math.prod(chunk) <= max_entries:
            block = chunk
    for mode in range(len(shape)) if order == "F" else reversed(range(len(shape))):
        units = -(-shape[mode] // block[mode])
        parts = max(1, -(-units // max(1, max_entries // math.prod(block))))
        block[mode] = max(1, min(shape[mode], block[mode] * -(-units // parts)))
    return tuple(block)


def block_indices(
    shape: Sequence[int], max_entries: int, chunks: Sequence[int] | None = None, order: str = "C"
) -> Iterator[Index]:
    """Slices that cover the array once, in the order of its storage."""
    block = block_shape(shape, max_entries, chunks, order)
    direction = -1 if order == "F" else 1
    starts = [range(0, size, step) for size, step in zip(shape, block, strict=True)]
    for corner in itertools.product(*starts[::direction]):
        yield tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner[::direction], block, shape, strict=True)
        )
