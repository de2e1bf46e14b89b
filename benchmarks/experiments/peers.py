"""tensorly's decompositions, at ranks chosen to give each its best showing."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..suite.cases import relative_error

_TUCKER_SWEEPS = 3
_COMPLETION_RANKS = 3, 6, 12, 24, 48, 96


class Fit(NamedTuple):
    size: int
    error: float
    seconds: float | None = None


def _tails(x: np.ndarray, modes: frozenset[int]) -> list[float]:
    """The squared relative error of an unfolding at each rank from 0."""
    rows = math.prod(x.shape[mode] for mode in modes)
    matrix = np.moveaxis(x, sorted(modes), range(len(modes))).reshape(rows, -1)
    matrix = matrix if rows**2 <= x.size else matrix.T
    tails = np.cumsum(np.linalg.eigvalsh(matrix @ matrix.T).clip(0))[::-1]
    return [*(tails / tails[0]).tolist(), 0.0]


def rank_ladder(
    tails: Sequence[list[float]], size: Callable[[list[int]], int], goal: float
) -> list[list[int]]:
    """Rising ranks, from the least that could reach `goal` to the first that surely do.

    Each rung adds the slice that takes off the most error per stored number.
    """
    ladder = [[next(r for r in range(1, len(tail)) if tail[r] <= goal) for tail in tails]]
    while sum(tail[rank] for tail, rank in zip(tails, ladder[-1], strict=True)) > goal:
        ranks, options = ladder[-1], []
        for bond, (tail, rank) in enumerate(zip(tails, ranks, strict=True)):
            if tail[rank] > 0:
                wider = [*ranks[:bond], rank + 1, *ranks[bond + 1 :]]
                options.append(((tail[rank] - tail[rank + 1]) / (size(wider) - size(ranks)), wider))
        ladder.append(max(options)[1])
    return ladder


def _lowest_rung(ladder: list[list[int]], fit: Callable[[list[int]], Fit], bound: float) -> Fit:
    fit_at = functools.cache(lambda rung: fit(ladder[rung]))
    rungs = range(len(ladder) - 1)
    return fit_at(bisect.bisect_left(rungs, True, key=lambda rung: fit_at(rung).error <= bound))


def _train_size(shape: Sequence[int], ranks: list[int]) -> int:
    return sum(map(math.prod, zip([1, *ranks], shape, [*ranks, 1], strict=True)))


def tensor_train(x: np.ndarray, bound: float) -> Fit:
    """TT-SVD within the bound, in the order of modes that the spectra favour."""
    from tensorly.decomposition import tensor_train as decompose

    x = x.astype(np.float64)
    tails, options = functools.cache(functools.partial(_tails, x)), []
    for order in itertools.permutations(range(x.ndim)):
        if order[0] < order[-1]:
            size = functools.partial(_train_size, [x.shape[mode] for mode in order])
            cuts = [tails(frozenset(order[:stop])) for stop in range(1, x.ndim)]
            ladder = rank_ladder(cuts, size, bound**2)
            options.append((size(ladder[-1]), order, ladder))
    _, order, ladder = min(options)
    x = np.ascontiguousarray(x.transpose(order))

    def fit(ranks: list[int]) -> Fit:
        train = decompose(x, [1, *ranks, 1])
        return Fit(sum(core.size for core in train), relative_error(x, train.to_tensor()))

    return _lowest_rung(ladder, fit, bound)


def tucker(x: np.ndarray, bound: float) -> Fit:
    """Tucker within the bound, by higher-order orthogonal iteration from the HOSVD."""
    from tensorly.decomposition import tucker as decompose

    x = x.astype(np.float64)
    bases = _mode_bases(x)

    def size(ranks: list[int]) -> int:
        return math.prod(ranks) + int(np.dot(ranks, x.shape))

    def fit(ranks: list[int]) -> Fit:
        found = decompose(x, ranks, init=_hosvd(x, bases, ranks), n_iter_max=_TUCKER_SWEEPS)
        return Fit(size(ranks), relative_error(x, found.to_tensor()))

    tails = [_tails(x, frozenset([mode])) for mode in range(x.ndim)]
    return _lowest_rung(rank_ladder(tails, size, bound**2), fit, bound)


def _mode_bases(x: np.ndarray) -> list[np.ndarray]:
    unfoldings = (np.moveaxis(x, mode, 0).reshape(size, -1) for mode, size in enumerate(x.shape))
    return [np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1] for matrix in unfoldings]


def _hosvd(x: np.ndarray, bases: list[np.ndarray], ranks: list[int]) -> tuple:
    """tensorly's own start, from bases that all ranks share."""
    from tensorly.tenalg import multi_mode_dot

    factors = [basis[:, :rank].copy() for basis, rank in zip(bases, ranks, strict=True)]
    return multi_mode_dot(x, factors, transpose=True), factors


def best_completion(
    method: str, truth: np.ndarray, observed: np.ndarray, scored: np.ndarray, iterations: int
) -> tuple[float, int]:
    """Masked "CP" or "Tucker": the least error on `scored`, and the rank that gave it.

    The rank doubles for as long as that error falls. The gaps start at the observed mean.
    """
    from tensorly.decomposition import parafac
    from tensorly.decomposition import tucker as decompose

    x = np.where(observed, truth, truth[observed].mean())
    x /= (scale := np.sqrt(np.mean(x**2)))
    options = {"mask": observed.astype(float), "n_iter_max": iterations, "tol": 1e-9}
    bases, best = _mode_bases(x), (math.inf, 0)
    for rank in _COMPLETION_RANKS:
        if method == "CP":
            found = parafac(x, rank, init="random", random_state=0, l2_reg=1e-6, **options)
        else:
            ranks = [min(rank, size) for size in x.shape]
            found = decompose(x, ranks, init=_hosvd(x, bases, ranks), **options)
        error = relative_error(truth[scored], scale * found.to_tensor()[scored])
        if not error < best[0]:
            break
        best = error, rank
    return best
