"""The default start, from the spectra of the array's cuts."""

from __future__ import annotations

import numpy as np

from .._contraction.cores import Cores, network_size, rank_matrix
from .._cuts.exact import exact_network
from .._cuts.measure import measure_cuts
from .._cuts.spectra import Cuts
from .._data.data import Data

_FINEST_GOAL = 1e-14
_GOAL_STEP = 1.3
# Ranks only fall, so the start is chosen at this share of the price.
_DISCOUNT = 0.5
_WIDEST_CORE = 1024
# A squared singular value this many times the sum of all later ones ends a matrix's signal.
_GAP = 1e3


def cuts_start(data: Data, price: float, rng: np.random.Generator) -> Cores | np.ndarray:
    """A fitted network if the cuts give one, or else a rank matrix with room to prune."""
    cuts = measure_cuts(data, 1e-8, data.runtime)
    if data.order == 2 and cuts.bases:
        return _truncated_svd(data, cuts, price)
    exact = exact_network(data, cuts, None, None, rng, data.runtime)
    if exact is not None:
        return exact
    return _best_value(data, cuts, _DISCOUNT * price)


def _best_value(data: Data, cuts: Cuts, price: float) -> np.ndarray:
    """The smallest structure for the goal at which goal + price * size is least."""
    best, least, goal = rank_matrix(data.order, {}), np.inf, 1.0
    while goal > _FINEST_GOAL:
        ranks = cuts.structure(goal)
        size = network_size(data.shape, ranks)
        if price * size > least or size > data.size or ranks.prod(axis=1).max() > _WIDEST_CORE:
            break
        if goal + price * size < least:
            best, least = ranks, goal + price * size
        goal /= _GOAL_STEP if goal < 100 * price * size else 3
    return best


def _truncated_svd(data: Data, cuts: Cuts, price: float) -> Cores:
    """A matrix's singular triplets, down to its last gap or to their price."""
    (mode, basis), spectrum = next(iter(cuts.bases.items())), cuts.spectra[0]
    energies = spectrum.values[: spectrum.need(cuts.rounding**2)]
    cost, later = sum(data.shape), np.cumsum(spectrum.values[::-1])[::-1]
    # A gap counts only where the network is smaller than the matrix.
    gaps = [
        r
        for r in range(1, len(energies) + 1)
        if r * cost < data.size and energies[r - 1] > _GAP * later[r]
    ]
    rank = max(1, *gaps, int(np.count_nonzero(energies > _DISCOUNT * price * cost)))
    vectors = basis[:, :rank].copy()
    data.group.agree(vectors)
    other = np.zeros((data.shape[1 - mode], rank), data.dtype)
    cores = Cores.from_matrices(
        [other, vectors] if mode else [vectors, other], rank_matrix(2, {(0, 1): rank})
    )
    return cores.with_matrix(1 - mode, data.project(cores, 1 - mode))
