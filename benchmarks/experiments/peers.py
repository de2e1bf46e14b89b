"""tensorly's decompositions, at ranks chosen to give each its best showing."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..suite.cases import relative_error

_TUCKER_SWEEPS, _ITERATIONS_PER_ROUND = 3, 10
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
    # The HOSVD's error and size at all ranks at once.
    kept = _hosvd(x, bases, list(x.shape))[0] ** 2
    for mode in range(x.ndim):
        np.cumsum(kept, axis=mode, out=kept)
    errors, grid = 1 - kept / kept.max(), np.ix_(*(np.arange(1, size + 1) for size in x.shape))
    sizes = math.prod(grid) + sum(ranks * size for ranks, size in zip(grid, x.shape, strict=True))

    def smallest(goal: float) -> tuple[int, ...]:
        index = np.unravel_index(np.where(errors <= goal, sizes, np.inf).argmin(), x.shape)
        return tuple(int(position) + 1 for position in index)

    def fit(ranks: list[int]) -> Fit:
        found = decompose(x, ranks, init=_hosvd(x, bases, ranks), n_iter_max=_TUCKER_SWEEPS)
        size = found.core.size + sum(factor.size for factor in found.factors)
        return Fit(size, relative_error(x, found.to_tensor()))

    # The sweeps lower the error, so ranks that the HOSVD needs for a looser bound may do.
    ladder = dict.fromkeys(smallest(bound**2 * slack) for slack in np.linspace(1.3, 1, 31))
    return _lowest_rung([list(ranks) for ranks in ladder], fit, bound)


def _mode_bases(x: np.ndarray) -> list[np.ndarray]:
    unfoldings = (np.moveaxis(x, mode, 0).reshape(size, -1) for mode, size in enumerate(x.shape))
    return [np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1] for matrix in unfoldings]


def _hosvd(x: np.ndarray, bases: list[np.ndarray], ranks: list[int]) -> tuple:
    """tensorly's own start, from bases that all ranks share."""
    from tensorly.tenalg import multi_mode_dot

    factors = [basis[:, :rank].copy() for basis, rank in zip(bases, ranks, strict=True)]
    return multi_mode_dot(x, factors, transpose=True), factors


def _masked_round(method: str, x: np.ndarray, mask: np.ndarray, rank: int, last: Any) -> Any:
    """Some iterations of masked "CP" or "Tucker", from the fit `last` or from None."""
    from tensorly.decomposition import parafac
    from tensorly.decomposition import tucker as decompose

    options = {"mask": mask, "n_iter_max": _ITERATIONS_PER_ROUND, "tol": 1e-9}
    if method == "Tucker":
        ranks = [min(rank, size) for size in x.shape]
        return decompose(x, ranks, init=_hosvd(x, _mode_bases(x), ranks), **options)
    rng = np.random.default_rng(rank)
    factors = [0.1 * rng.random((size, rank)) for size in x.shape]
    for factor, old in zip(factors, () if last is None else last.factors, strict=False):
        factor[:, : old.shape[1]] = old
    return parafac(x, rank, init=(np.ones(rank), factors), l2_reg=1e-6, **options)


def best_completion(
    method: str, truth: np.ndarray, observed: np.ndarray, scored: np.ndarray, rounds: int
) -> tuple[float, int]:
    """Masked "CP" or "Tucker": the least error on `scored`, and the rank that gave it.

    Each rank goes on from the best fit so far, for at most `rounds` rounds while that error falls.
    """
    truth = truth / np.sqrt(np.mean(truth[observed] ** 2))
    x, mask = np.where(observed, truth, truth[observed].mean()), observed.astype(float)
    least, best_rank, best = math.inf, 0, None
    for rank in _COMPLETION_RANKS:
        for _ in range(rounds):
            found = _masked_round(method, x, mask, rank, best)
            fit = found.to_tensor()
            if not (error := relative_error(truth[scored], fit[scored])) < 0.999 * least:
                break
            least, best_rank, best, x = error, rank, found, np.where(observed, truth, fit)
    return least, best_rank
