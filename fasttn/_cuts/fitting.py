"""Fit a structure from a random start, down to the noise of a small array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._contraction.cores import Cores
from .._data.data import Data
from .._data.spectra import multiply_mode, stand_in, unfolding_gram
from .._solver.als import Descent
from .._solver.bonds import gauge, random_cores
from .whitening import Whitened, whiten

# The noise that whitening may raise must stay far below the error of a local minimum.
_MOST_NOISE = 1e-6
_MOST_SWEEPS = 400
_ROUND = 5


class Attempt(NamedTuple):
    """A network, its squared error on the whitened array, and whether that is down to the noise."""

    cores: Cores
    error: float
    fits: bool


class Fitter:
    """Fits to the leading directions of `values`, `sizes` of them per mode, made even.

    `work` counts the multiplications spent.
    """

    def __init__(
        self, data: Data, values: np.ndarray, sizes: Sequence[int], variance: float
    ) -> None:
        self._bases = []
        for mode, size in enumerate(sizes):
            basis = np.linalg.eigh(unfolding_gram(values, (mode,))[0])[1][:, ::-1][:, :size]
            values = multiply_mode(values, mode, basis.conj().T)
            self._bases.append(basis)
        self._data, self._values, self._variance = data, values, variance
        self._noise = variance * values.size / float(np.vdot(values, values).real)
        self._whitened = whiten(values, variance, max(4 * self._noise, _MOST_NOISE))
        self._target = stand_in(data, self._whitened.values)
        self.work = 0.0

    def attempt(self, ranks: np.ndarray, rng: np.random.Generator, most_work: float) -> Attempt:
        """One descent, which ends when it reaches the noise, stalls or has had its share of work."""
        cores = random_cores(self._values.shape, ranks, rng, self._data.dtype, offset=0.0)
        enough = 1.5 * self._whitened.noise + 1e-11
        errors, limit = [1.0], self.work + most_work
        descent = Descent(self._target, cores)
        while len(errors) < _MOST_SWEEPS and errors[-1] > enough and self.work < limit:
            with descent.equations.opened():
                for _ in range(_ROUND):
                    # The weight falls with the error, and with time lest it hold the error up.
                    descent.step(ridge=errors[-1] * 0.97 ** len(errors))
                    errors.append(min(descent.error, 1.0))
            self.work += _ROUND * descent.equations.cost
            if len(errors) > 30 and errors[-1] > 0.9 * errors[-16]:
                break
            descent = Descent(self._target, gauge(descent.cores, 1, weighted=False)[0])
        return Attempt(descent.cores, errors[-1], errors[-1] <= enough)

    def polished(self, cores: Cores, goal: float) -> Cores:
        """An attempt's network for the array as it was given, fitted well within `goal`."""
        whitened = self._whitened
        cores = self._converge(whitened, cores, goal)
        # Noise that was raised has bent the fit. Undo the whitening in steps that converge fast.
        while whitened.noise > max(8 * self._noise, 1e-2 * goal):
            whitened = whiten(self._values, self._variance, 1e-3 * whitened.noise)
            cores = self._converge(whitened, whitened.into(cores), goal)
        pairs = zip(self._bases, cores.matrices(), strict=True)
        return Cores.from_matrices([basis @ core for basis, core in pairs], cores.ranks)

    def _converge(self, whitened: Whitened, cores: Cores, goal: float) -> Cores:
        target = stand_in(self._data, whitened.values)
        descent = Descent(target, gauge(cores, 2, weighted=False)[0])
        descent.advance(100, ridge=0.0, tolerance=1e-3, goal=min(1e-4 * goal, 1e-11))
        self.work += len(descent.errors) * descent.equations.cost
        return whitened.back(descent.cores)
