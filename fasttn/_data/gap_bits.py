"""The gaps of an array as one bit per entry, in C order."""

import math
from collections.abc import Iterable

import numpy as np

from .blocks import Index


def pack_gaps(shape: tuple[int, ...], masks: Iterable[tuple[Index, np.ndarray]]) -> np.ndarray:
    """The bits for some blocks, each given by its slices and where it is observed."""
    packed = np.zeros(-(-math.prod(shape) // 8), np.uint8)
    for index, observed in masks:
        first = int(np.ravel_multi_index([part.start for part in index], shape))
        last = int(np.ravel_multi_index([part.stop - 1 for part in index], shape))
        if last - first + 1 == observed.size:
            bits = np.packbits(np.concatenate([np.zeros(first % 8, bool), ~observed.ravel()]))
            packed[first // 8 : first // 8 + len(bits)] |= bits
        else:
            flat = first + np.ravel_multi_index(np.nonzero(~observed), shape)
            np.add.at(packed, flat >> 3, (128 >> (flat & 7)).astype(np.uint8))
    return packed
