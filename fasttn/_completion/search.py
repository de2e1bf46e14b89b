"""Choosing graph, ranks, smoothness and regularisation by the held-out error."""

from __future__ import annotations

import logging
from collections.abc import Collection

import numpy as np

from .._contraction.cores import edge_ranks, rank_matrix
from .._data.observed import Observed
from . import costs
from .growth import grow, widened
from .model import Model
from .slices import prune
from .smoothness import RowPrior, order_score
from .training import Trainer

_log = logging.getLogger(__name__)

_ORDER_SCORE = 3.0
# Sweeps' worth of work to keep for a model: to fit it from a random start, and on all entries.
_FRESH_SWEEPS, _FINAL_SWEEPS = 30, 7
_ROUNDS = 3


class Search:
    """Grows a network from rank 1, tries its graph afresh at higher ranks, and tunes the best."""

    def __init__(self, entries: Observed, ordered: Collection[int] | None, seed: int) -> None:
        data = entries.data
        self.entries, self.rng = entries, np.random.default_rng(seed)
        self.trainer = Trainer(
            entries, costs.allowed_work(data.size) * (1 if data.has_gaps else 0.2)
        )
        self._rank_one = rank_matrix(data.order, {})
        entries.runtime.require_memory(3 * costs.memory(entries, self._rank_one), "completing x")
        self._ordered = [mode in (ordered or ()) for mode in range(data.order)]
        self._chooses_order = ordered is None
        # Where gaps come in runs, so do errors, and each entry says less than it seems to.
        self._caution = 1.5 if entries.has_runs else 0.7

    @property
    def best(self) -> Model:
        assert self.trainer.best is not None
        return self.trainer.best

    def run(self) -> Model:
        """The chosen model, fitted to all observed entries; its `held_error` dates from before."""
        trainer = self.trainer
        if not self.entries.held:
            model = self._fresh(self._rank_one, 1e-3)
            trainer.train(model, 5, 30, 0.01)
            return model
        for _ in range(_ROUNDS):
            before = trainer.least_error
            grown = self._grow()
            self._restart_wider(grown)
            self._tune_caution()
            if not self._has_room(100) or trainer.least_error > 0.9 * before:
                break
        if self._chooses_order:
            self._question_order()
        model = self.best.copy()
        if not trainer.runtime.should_stop():
            self.entries.fit_everything()
            trainer.train(model, 4, 40, 0.001)
            self._prune(model)
        return model

    def _fresh(self, ranks: np.ndarray, noise: float) -> Model:
        model = self.trainer.fresh(ranks, self._ordered, noise, self.rng)
        model.caution = self._caution
        return model

    def _reserve(self, model: Model) -> float:
        return _FINAL_SWEEPS * self.trainer.work(model.cores.ranks)

    def _has_room(self, sweeps: int) -> bool:
        trainer = self.trainer
        work = (sweeps + _FINAL_SWEEPS) * trainer.work(self.best.cores.ranks)
        return not trainer.is_finished() and trainer.remaining > work

    def _prune(self, model: Model) -> None:
        prune(model, self.entries.runtime.group.agree)

    def _note(self, stage: str, model: Model) -> None:
        _log.debug(
            "%s: ranks %s, held-out squared error %.4g (fitted %.4g), work %.2f",
            *(
                stage,
                edge_ranks(model.cores.ranks),
                model.held_error,
                model.fitted_error,
                self.trainer.spent,
            ),
        )

    def _grow(self) -> Model:
        """Add slices round by round while that helps; returns the best model on the way."""
        trainer, began = self.trainer, self.trainer.spent
        model = self._fresh(self._rank_one, 0.01)
        least = trainer.train(model, 3, 10, 0.02)
        best, failures = model.copy(), 0
        while failures < 2 and not trainer.is_finished():
            if self._chooses_order:
                model = self._try_order(model)
            score = grow(
                trainer, model, self.rng, trainer.remaining / (_FRESH_SWEEPS + _FINAL_SWEEPS)
            )
            if not score:
                break
            error = trainer.train(model, 3, 300, 0.03, self._reserve(model))
            self._prune(model)
            self._note(f"grown (score {score:.1f})", model)
            is_noise = score < 4
            failures = 0 if error < 0.98 * least else failures + (1 if is_noise else 0.5)
            if error < least:
                best, least = model.copy(), error
            if is_noise and trainer.spent - began > 0.12 * trainer.budget:
                break
        return best

    def _restart_wider(self, grown: Model) -> None:
        """A wide random start finds a better optimum than growth, and its priors keep it in check."""
        trainer = self.trainer
        if trainer.is_finished():
            return
        most_work = trainer.remaining / (_FRESH_SWEEPS + _FINAL_SWEEPS)
        most_size = min(_WIDEN * grown.cores.size, self.entries.fitted)
        ranks = widened(trainer, grown.cores.ranks, most_size, most_work)
        if trainer.can_afford(ranks, 1.5 * most_work):
            model = self._fresh(ranks, min(30 * grown.noise, 0.1))
            trainer.train(model, 15, 500, 0.001, self._reserve(model))
            self._note("restarted", model)

    def _variant_error(self, model: Model) -> float:
        return self.trainer.train(model, 4, 12, 0.003, self._reserve(model))

    def _tune_caution(self) -> None:
        if not self._has_room(16):
            return
        self._variant_error(self.best.copy())
        for factor in 1.6, 1 / 1.6:
            start = self._caution
            while self._has_room(6):
                model, before = self.best.copy(), self.trainer.least_error
                model.caution *= factor
                error = self._variant_error(model)
                self._note(f"caution {model.caution:.2f}", model)
                self._caution = self.best.caution
                if error > 0.998 * before or not 0.1 < model.caution < 30:
                    break
            if self._caution != start:
                return

    def _order_scores(self, model: Model) -> np.ndarray:
        pairs = zip(model.cores.matrices(), self.entries.counts, strict=True)
        scores = np.array([order_score(matrix[counts > 0]) for matrix, counts in pairs])
        self.entries.runtime.group.agree(scores)
        return scores

    def _try_order(self, model: Model) -> Model:
        """Smooth the modes whose neighbouring rows are too alike for chance."""
        for mode in np.flatnonzero(self._order_scores(model) > _ORDER_SCORE):
            if not self._ordered[mode]:
                self._ordered[mode] = True
                model.rows[mode] = RowPrior.like(model.rows[mode], True)
        return model

    def _question_order(self) -> None:
        """Keep smoothing a mode only if the held-out error is worse without, the weakest first."""
        for mode in np.argsort(self._order_scores(self.best), kind="stable"):
            if self.best.rows[mode].is_ordered and self._has_room(6):
                model = self.best.copy()
                model.rows[mode] = RowPrior.like(model.rows[mode], False)
                self._variant_error(model)
                self._note(f"mode {mode} unordered", model)


_WIDEN = 4
