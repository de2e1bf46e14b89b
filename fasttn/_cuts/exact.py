"""Find the network behind exact or nearly exact data."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from .._contraction.cores import Cores, edge_ranks
from .._data.data import Data
from .._errors import MemoryLimitError
from .._runtime import Runtime
from .._solver.als import Descent
from .._solver.bonds import gauge
from .candidates import Candidate, likely_structures
from .choice import capped_shape
from .evidence import Evidence, find_evidence
from .fitting import Attempt, Fitter
from .reading import mode_ranks, telling_cuts
from .spectra import Cuts

_log = logging.getLogger(__name__)

_HIGHEST_ORDER = 12  # candidates are judged on all 2**order cuts
_CANDIDATES = 12
_WORST_MISFIT = 0.15
_FIT_ENTRIES = 2**17
_MOST_CHECKS = 3


def exact_network(
    data: Data,
    cuts: Cuts,
    goal: float | None,
    caps: np.ndarray | None,
    rng: np.random.Generator,
    runtime: Runtime,
) -> Cores | None:
    """The network that made the data, if its cuts show one and its squared error is within `goal`.

    With no goal, the error must be that of the noise. Ranks keep within the matrix `caps`. On
    ordinary data the answer is None, and costs no pass over it. Every MPI rank must call this.
    """
    if data.has_gaps or not 3 <= data.order <= _HIGHEST_ORDER:
        return None
    evidence = find_evidence(data, cuts, 0.25 if goal is None else goal)
    if evidence is None:
        return None
    if goal is None:
        goal = max(1.1 * evidence.variance * data.size, 1e-14, (4 * cuts.rounding) ** 2)
    candidates = data.group.gather(_candidates(data, evidence, caps))[0]
    if not candidates:
        return None
    try:
        for cores in _fits(data, evidence, candidates, goal, rng, runtime):
            # One sweep over the data restores the directions that were projected away.
            descent = Descent(data, gauge(evidence.expand(cores, data.shape), 2, False)[0])
            descent.advance(3, ridge=0.0, goal=goal)
            if goal < descent.error < 100 * goal + 1e-11:
                descent.advance(30, ridge=0.0, tolerance=1e-3, goal=goal)
            _log.debug("ranks %s: squared error %.3g", edge_ranks(cores.ranks), descent.error)
            if descent.error <= goal:
                return descent.cores
    except MemoryLimitError:
        if data.is_distributed:
            raise
    return None


def _candidates(data: Data, evidence: Evidence, caps: np.ndarray | None) -> list[Candidate]:
    """The likely structures, if the cuts say enough to tell them from chance."""
    gaps = sum(rank.is_sharp for rank in telling_cuts(evidence.ranks, evidence.seen))
    if not gaps and any(rank.value > 1 for rank in evidence.ranks.values()):
        return []
    candidates = likely_structures(data.shape, evidence.seen, evidence.ranks, caps, _CANDIDATES)
    return [
        candidate
        for candidate in candidates
        if candidate.misfit <= _WORST_MISFIT and len(edge_ranks(candidate.ranks)) <= 3 * gaps
    ]


def _fits(
    data: Data,
    evidence: Evidence,
    candidates: list[Candidate],
    goal: float,
    rng: np.random.Generator,
    runtime: Runtime,
) -> Iterator[Cores]:
    """Networks that fit the projection down to its noise, then the one that came nearest."""
    first = candidates[0]
    sizes = np.minimum(mode_ranks(evidence.ranks, data.shape), evidence.values.shape)
    entries = max(_FIT_ENTRIES, 20 * float(first.ranks.prod(axis=1) @ sizes), 3**data.order)
    fitter = Fitter(data, evidence.values, capped_shape(sizes, entries), evidence.variance)
    budget = (3e10 + 3e4 * min(data.size, 1e7)) / (1 + 50 * first.misfit)
    checks, nearest = 0, None
    for candidate in _turns(candidates):
        if runtime.should_stop():
            return
        attempt: Attempt = fitter.attempt(candidate.ranks, rng, budget / 4)
        attempt, work = data.group.gather((attempt, fitter.work))[0]
        _log.debug("tried %s %s %.3g %s", edge_ranks(candidate.ranks), candidate.misfit, attempt.error, work)
        if attempt.fits:
            yield data.group.gather(fitter.polished(attempt.cores, goal))[0]
            checks += 1
        elif nearest is None or attempt.error < 0.5 * nearest.error:
            nearest = attempt
        if work > budget or checks == _MOST_CHECKS:
            break
    if nearest is not None and not checks and nearest.error < math.sqrt(goal):
        yield data.group.gather(fitter.polished(nearest.cores, goal))[0]


def _turns(candidates: list[Candidate]) -> list[Candidate]:
    """Who is tried when. A start can fail by chance, so the likeliest get several first."""
    tied = [candidate for candidate in candidates if candidate.misfit <= candidates[0].misfit]
    return 2 * tied[:1] + 2 * tied + 3 * tied[:1] + candidates + 4 * tied[:2] + candidates[:4]
