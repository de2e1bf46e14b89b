"""Sweeps over a model's cores, with the work that they take and the best model seen."""

from __future__ import annotations

import math

import numpy as np

from .._contraction.contract import inner
from .._data.observed import Observed
from .._solver.bonds import random_cores
from . import costs
from .model import Curvature, Model
from .slices import learn_slices
from .smoothness import RowPrior

_MOMENTUM = 0.75
_SINGLE_PRECISION_NOISE = 1e-8
# The held-out error stands for the noise, unless it is this many times the fitted error: then a
# few entries that nothing can predict must not keep the rest from an exact fit.
_MOST_NOISE_RATIO = 300.0
# Each halving of the squared error below this earns more work: the data may be exact.
_PROMISING_ERROR, _REWARD = 1e-3, 0.12
_WIDEST_CORE = 4096
_LUCK = 4.0
# Curvatures that take this much work are used for two sweeps.
_DEAR = 0.01


class Trainer:
    """Fits models to the observed entries within a budget of work."""

    def __init__(self, entries: Observed, budget: float) -> None:
        self.entries, self.runtime = entries, entries.runtime
        self.budget, self.spent = budget, 0.0
        self.best: Model | None = None
        self._noise_ratio = _MOST_NOISE_RATIO
        data = entries.data
        # Squared errors below this are rounding, in the data or in the normal equations.
        rounding = 2 * float(np.finfo(data.stored_dtype).eps) / (entries.scale * data.observed**0.5)
        self.exact = min(max(rounding**2, 1e-14), 1e-2)
        self._single = np.dtype(np.complex64 if data.dtype.kind == "c" else np.float32)

    @property
    def least_error(self) -> float:
        return math.inf if self.best is None else self.best.held_error

    @property
    def remaining(self) -> float:
        halvings = math.log2(_PROMISING_ERROR / min(max(self.least_error, 1e-9), _PROMISING_ERROR))
        return self.budget * (1 + _REWARD * halvings) - self.spent

    def _is_best(self, model: Model) -> bool:
        if self.best is None:
            return True
        # With few held-out entries, a larger or bolder model must win by more than luck.
        freedom = model.cores.size / model.caution / (self.best.cores.size / self.best.caution)
        margin: float = freedom ** min(_LUCK / self.entries.held_boxes + 0.003, 0.5)
        return model.held_error * margin < self.best.held_error

    def is_finished(self) -> bool:
        # A long search that fits exactly has only unpredictable entries left to gain.
        is_spent = self.best is not None and self.best.fitted_error < 1e-9 and self.spent > 2
        return self.runtime.should_stop() or self.least_error <= self.exact or is_spent

    def work(self, ranks: np.ndarray) -> float:
        """The work of an average sweep in a long run."""
        curvatures = costs.curvature_work(self.entries, ranks)
        return costs.sweep_work(self.entries, ranks, len(ranks)) + 0.6 * curvatures

    def can_afford(self, ranks: np.ndarray, most_work: float) -> bool:
        return (
            ranks.prod(axis=1, dtype=float).max() <= _WIDEST_CORE
            and self.work(ranks) <= most_work
            and costs.memory(self.entries, ranks) <= self.runtime.memory_limit / 3
        )

    def fresh(
        self, ranks: np.ndarray, ordered: list[bool], noise: float, rng: np.random.Generator
    ) -> Model:
        """A random model of the data's size."""
        shape, data = self.entries.shape, self.entries.data
        cores = random_cores(shape, ranks, rng, data.dtype, offset=0.8)
        cores.values *= (data.size / abs(inner(cores, cores))) ** (0.5 / len(shape))
        rows = [
            RowPrior.start(len(matrix), is_ordered, float(np.mean(np.abs(matrix) ** 2)))
            for matrix, is_ordered in zip(cores.matrices(), ordered, strict=True)
        ]
        model = Model(cores, rows, noise)
        model.age = -1
        return model

    def train(
        self, model: Model, least: int, most: int, gain: float, reserve: float = 0.0
    ) -> float:
        """Sweep until the error falls by less than `gain` a sweep, or only `reserve` work is left.

        Returns the lowest held-out error on the way, or with none held out the last fitted error.
        """
        errors: list[float] = []
        curvatures: dict[int, Curvature] = {}
        while len(errors) < most:
            self._sweep(model, curvatures)
            errors.append(model.held_error if self.entries.held else model.fitted_error)
            if self.entries.held and self._is_best(model):
                self.best = model.copy()
            if self.runtime.should_stop() or errors[-1] <= self.exact:
                break
            if len(errors) >= least:
                window = min(len(errors) - 1, 1 + len(errors) // 5)
                if errors[-1] > errors[-1 - window] * (1 - gain) ** window:
                    break
                if self.remaining <= reserve:
                    break
        if curvatures:
            learn_slices(model)
        return min(errors)

    def conclude(self, model: Model) -> None:
        """Fit the model to the held-out entries too."""
        self.entries.fit_everything()
        self._noise_ratio = max(10.0, 2 * model.noise / max(model.fitted_error, 1e-300))
        self.train(model, 4, 60, 0.002)

    def _sweep(self, model: Model, curvatures: dict[int, Curvature]) -> None:
        """Update the cores, then the priors and the noise.

        Where curvatures are dear, it leaves them in `curvatures` for one light sweep to use again.
        """
        entries, start, is_light = self.entries, model.cores, bool(curvatures)
        is_rough = model.noise > _SINGLE_PRECISION_NOISE
        entries.pass_dtype = self._single if is_rough else entries.data.dtype
        if model.previous is not None:
            ahead = start.values + _MOMENTUM * (start.values - model.previous.values)
            model.cores = start.with_values(ahead)
        model.previous = start if model.age >= 0 else None
        model.guess_unobserved(entries)
        entries.reset(model.cores)
        # A light sweep also skips cores that are too small to matter.
        sizes = np.diff(start.offsets)
        modes = np.flatnonzero(sizes > is_light * start.size / 1000).tolist()
        for mode in modes:
            if not is_light:
                curvatures[mode] = model.curvature(entries, mode)
            model.update(entries, mode, curvatures[mode], entries.project(model.cores, mode))
        curvature_work = 0.0 if is_light else costs.curvature_work(entries, start.ranks)
        self.spent += curvature_work + costs.sweep_work(entries, start.ranks, len(modes))
        if curvature_work < _DEAR or model.age < 3:
            curvatures.clear()
            if model.age >= 1:
                learn_slices(model)
        model.age += 1
        self._measure(model)

    def _measure(self, model: Model) -> None:
        entries = self.entries
        fitted, held = entries.errors()
        if fitted > 1.2 * model.fitted_error:
            model.previous = None
        model.fitted_error = fitted
        if entries.held:
            model.held_error = held
        noise = model.held_error
        if model.cores.size < entries.fitted or not self.best:
            noise = min(noise, self._noise_ratio * fitted)
        model.noise = max(noise, self.exact / 100)
        self.runtime.step(
            math.sqrt(fitted * entries.data.observed) * entries.scale, model.cores.size
        )
