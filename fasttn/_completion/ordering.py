"""Which modes to smooth: those that the caller names, or else those that the data shows."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._data.observed import Observed
from .model import Model
from .smoothness import RowPrior, order_score

# A mode is smoothed once its order score passes the first, until it falls below the second.
_ORDERED_SCORE, _UNORDERED_SCORE = 3.5, 1.5
# Smoothing must also prove itself on the held-out entries, unless the score reaches a fifth of the
# mode's size (it cannot pass a half), kept within these bounds.
_CERTAIN_SCORES = 10.0, 25.0


class Ordering:
    """`flags` says which modes a new model smooths."""

    def __init__(self, entries: Observed, named: Collection[int] | None) -> None:
        self._entries = entries
        modes = range(len(entries.shape))
        self.flags = [mode in (named or ()) for mode in modes]
        self._open = set(modes if named is None else ())

    def _scores(self, model: Model) -> dict[int, float]:
        modes, counts = sorted(self._open), self._entries.counts
        scores = np.array([order_score(model.cores.matrix(k)[counts[k] > 0]) for k in modes])
        self._entries.data.group.agree(scores)
        return dict(zip(modes, scores.tolist(), strict=True))

    def follow(self, model: Model) -> bool:
        """Smooth the modes whose neighbouring rows are too alike for chance; true on a change."""
        before = [prior.is_ordered for prior in model.rows]
        for mode, score in self._scores(model).items():
            # A vector has nothing but its order to go by.
            is_favoured = before[mode] or len(before) == 1
            self.flags[mode] = score > (_UNORDERED_SCORE if is_favoured else _ORDERED_SCORE)
            if self.flags[mode] != before[mode]:
                model.rows[mode] = RowPrior.like(model.rows[mode], self.flags[mode])
        return self.flags != before

    def doubtful(self, model: Model) -> list[int]:
        """The modes that are smoothed on modest evidence, the weakest first."""
        scores = self._scores(model)
        certain = np.clip(np.divide(model.cores.shape, 5), *_CERTAIN_SCORES)
        modes = [k for k in scores if model.rows[k].is_ordered and scores[k] < certain[k]]
        return sorted(modes, key=scores.__getitem__)

    def reject(self, mode: int) -> None:
        self.flags[mode] = False
        self._open.discard(mode)
