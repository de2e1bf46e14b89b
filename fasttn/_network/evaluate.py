"""Building the array, or a box of it, in slabs so that intermediates stay small."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._contraction.cores import Cores

SLAB_ENTRIES = 2**20


def slabs(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `limit` entries that tile an array, each contiguous in C order."""
    steps = []
    for size in reversed(shape):
        steps.append(max(1, min(size, limit)))
        limit //= max(size, 1)
    return _tile(shape, steps[::-1])


def _blocks(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Like `slabs`, but as near to cubes as can be, which repeats the least work."""
    steps = list(shape)
    while math.prod(steps) > limit:
        longest = steps.index(max(steps))
        steps[longest] = -(-steps[longest] // 2)
    return _tile(shape, steps)


def _tile(shape: Sequence[int], steps: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, steps, strict=True)
    ]
    return itertools.product(*cuts)


def build(cores: Cores) -> np.ndarray:
    """The whole array of `cores`."""
    from .._contraction.contract import dense

    if math.prod(cores.shape) <= SLAB_ENTRIES:
        return dense(cores)
    result = np.empty(cores.shape, cores.dtype)
    for block in _blocks(cores.shape, SLAB_ENTRIES):
        result[block] = dense(cores.restrict(block))
    return result


def build_box(cores: Cores, index: Sequence[slice]) -> np.ndarray:
    """The part of the array at one slice per mode."""
    shape = [len(range(size)[rows]) for size, rows in zip(cores.shape, index, strict=True)]
    return build(cores.restrict(index)) if all(shape) else np.empty(shape, cores.dtype)


def mark_gaps(
    part: np.ndarray, index: Sequence[slice], shape: Sequence[int], bits: np.ndarray
) -> None:
    """Write NaN in `part`, the box `index` of an array of `shape`, where `bits` marks a gap."""
    rows = [range(size)[chosen] for size, chosen in zip(shape, index, strict=True)]
    for slab in slabs(part.shape, SLAB_ENTRIES // 8):
        position = np.zeros((), np.int64)
        for size, chosen, cut in zip(shape, rows, slab, strict=True):
            own = chosen[cut]
            position = np.add.outer(position * size, np.arange(own.start, own.stop, own.step))
        is_gap = (bits[position >> 3] << (position & 7)) & 128
        part[slab][is_gap != 0] = np.nan
