"""Where the gaps are, and which observed entries to hold out so that they resemble the gaps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .blocks import Index
from .data import Data

_HELD_SHARE, _MOST_HELD = 0.1, 15_000
# Boxes are held out whole, and the held-out error needs enough of them to mean something.
_FEWEST_BOXES, _FEWEST_HELD_BOXES = 200, 150
_SCARCE = 2


class Pattern(NamedTuple):
    """What one pass learns of the observed entries.

    `counts[k][i]` is how many lie in slice i of mode k. `runs[k]` is how many times longer the
    runs of gaps along mode k are than if entries went missing independently. `spread` is the
    mean squared distance from `mean`.
    """

    counts: list[np.ndarray]
    runs: np.ndarray
    mean: complex
    spread: float


def slice_counts(marked: np.ndarray) -> list[np.ndarray]:
    """How many marked entries each slice of each mode has."""
    counts = []
    rest = marked.view(np.uint8)
    for size in marked.shape:
        rest = rest.reshape(size, -1)
        counts.append(rest.sum(axis=1, dtype=np.int64))
        rest = rest.sum(axis=0, dtype=np.int32)
    return counts


def survey_pattern(data: Data) -> Pattern:
    counts = [np.zeros(size, np.int64) for size in data.shape]
    changes, pairs = np.zeros((2, data.order), np.int64)
    moments = []
    for index, values, observed in data.blocks():
        marked = np.ones(values.shape, bool) if observed is None else observed
        for mode, own in enumerate(slice_counts(marked)):
            counts[mode][index[mode]] += own
            lines = marked.reshape(math.prod(marked.shape[:mode]), len(own), -1)
            changes[mode] += np.count_nonzero(lines[:, 1:] != lines[:, :-1])
            pairs[mode] += lines[:, 1:].size
        if len(present := values[marked]):
            shifted = present - present[0]
            shift = shifted.mean()
            moments.append((len(present), present[0] + shift, shifted.var()))
    share = data.observed / data.size
    expected = 2 * share * (1 - share) * data.total(pairs)
    # The margin keeps chance from looking like runs where there are few gaps.
    runs = (expected + 4) / (data.total(changes) + 4 * (expected < 40) + 1e-9)
    sizes, means, spreads = np.array([row for own in data.group.gather(moments) for row in own]).T
    weights = sizes.real / data.observed
    mean = means[0] + weights @ (means - means[0])
    spread = float(weights @ (spreads.real + np.abs(means - mean) ** 2))
    return Pattern([data.total(count) for count in counts], runs, mean.item(), spread)


class HoldOut:
    """A random choice of boxes, each shaped like a typical gap.

    Whether an entry is chosen depends on its index and the seed alone, so it does not matter how
    the array is cut into blocks or spread over ranks.
    """

    def __init__(self, data: Data, pattern: Pattern, seed: int) -> None:
        box = np.clip(np.floor(pattern.runs + 0.25), 1, data.shape).astype(np.int64)
        while box.max() > 1 and data.observed < _FEWEST_BOXES * math.prod(box.tolist()):
            box[box.argmax()] = -(-box.max() // 2)
        self.box: list[int] = box.tolist()
        self._grid = [-(-size // side) for size, side in zip(data.shape, self.box, strict=True)]
        wanted = max(_MOST_HELD, _FEWEST_HELD_BOXES * math.prod(self.box))
        self.share = min(_HELD_SHARE, wanted / data.observed)
        # A slice that lost its only entries would be unpredictable, and pass for noise.
        self._spared = [
            (mode, counts <= _SCARCE)
            for mode, counts in enumerate(pattern.counts)
            if 0 < counts[counts <= _SCARCE].sum() < data.observed / 2
        ]
        self._seeds = np.random.SeedSequence(seed)
        self._salt = self._seeds.generate_state(1, np.uint64)

    def redraw(self) -> None:
        self._salt = self._seeds.spawn(1)[0].generate_state(1, np.uint64)

    def chosen(self, index: Index, positions: np.ndarray) -> np.ndarray:
        """Which of these flat positions in the block at `index` are held out."""
        boxes = np.zeros(1, np.uint64)
        for part, side, count in zip(index, self.box, self._grid, strict=True):
            own = np.arange(part.start, part.stop, dtype=np.uint64) // np.uint64(side)
            boxes = (boxes[:, None] * np.uint64(count) + own).ravel()
        # The SplitMix64 generator's output function.
        mixed = boxes[positions] * np.uint64(0x9E3779B97F4A7C15) + self._salt
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ mixed >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        chosen: np.ndarray = mixed ^ mixed >> np.uint64(31) < np.uint64(self.share * 2**64)
        for mode, is_spared in self._spared:
            sizes = [part.stop - part.start for part in index[mode:]]
            chosen &= ~is_spared[index[mode]][positions // math.prod(sizes[1:]) % sizes[0]]
        return chosen
