"""Second chances for structures that just missed, since fits of one differ by a few percent."""

import math

import numpy as np

from .._solver.annealing import COLD_START_HEAT
from .._solver.bonds import gauge, random_cores, resize, widen
from .bench import Bench
from .programmes import Stage
from .state import Trial

_USUAL_LUCK, _CHANCE_LEFT_PER_TRY, _LEAST_GAIN = 0.03, 0.55, 5e-3
_WIDE_SWEEPS, _WARM_HEAT, _NEW_SLICES = 12, 1.5, 0.2


def retry(bench: Bench, stage: Stage) -> list[Trial]:
    """Fit a near miss with all its bonds longer and cut them back, and fit it from new starts."""
    state, space, rng = bench.state, bench.space, bench.rng()
    sweeps = math.ceil(stage.sweeps * min(1.0, 2 * state.pace))
    if state.brood:
        wide, state.brood = state.brood[0], []
        cores = resize(gauge(wide.cores)[0], space.matrix(state.tried[-1]))
        trials = [bench.trial(cores, _WARM_HEAT, sweeps, wide.is_coarse)]
        return trials + _cold(bench, state.tried[-1], sweeps, rng, 1)
    if state.round == 0:
        state.tried = state.tried[:0]
    # With few edges there are few structures, and the luck of each matters more.
    share = state.pace**2 * (3 if space.n_edges <= 3 else 1)
    if state.sweeps + sweeps >= share * stage.amount * stage.sweeps:
        return []
    misses = [(_promise(bench, trial), trial) for trial in state.pool if trial.judged]
    promise, miss = max(misses, key=lambda pair: pair[0], default=(0.0, None))
    if miss is None or promise < _LEAST_GAIN:
        return []
    row = bench.row(miss)
    is_first = not (state.tried == row).all(axis=1).any()
    state.tried = np.concatenate([state.tried, [row]])
    longest = np.argsort(-row, kind="stable")[:4]
    wider = space.tidy(row + np.isin(np.arange(len(row)), longest) * (row > 1))
    if is_first and bench.cost(wider, miss.is_coarse) < 8 * bench.cost(row, miss.is_coarse):
        cores = widen(gauge(miss.cores)[0], space.matrix(wider), rng, _NEW_SLICES)
        return [bench.interim(cores, _WARM_HEAT, _WIDE_SWEEPS)]
    return _cold(bench, row, sweeps, rng, 2)


def _promise(bench: Bench, trial: Trial) -> float:
    """The gain if this structure were to beat the best network, times the chance of that."""
    size, goal = bench.aim.corner(bench.state.best)
    if bench.size(trial) > size or size == math.inf:
        return 0.0
    gain = _USUAL_LUCK if bench.aim.goal is None else math.log((size + 1) / bench.size(trial))
    shortfall = max(0.0, bench.outlook(trial) - math.log(max(goal, 1e-300)))
    tries = (bench.state.tried == bench.row(trial)).all(axis=1).sum()
    return gain * math.exp(-((shortfall / _USUAL_LUCK) ** 2) / 2) * _CHANCE_LEFT_PER_TRY**tries


def _cold(
    bench: Bench, row: np.ndarray, sweeps: int, rng: np.random.Generator, count: int
) -> list[Trial]:
    """Starts unlike the screening's, which would lead to the same kind of minimum again."""
    data, ranks = bench.problem.coarse.data, bench.space.matrix(row)
    starts = [random_cores(data.shape, ranks, rng, data.dtype, offset=0.0) for _ in range(count)]
    return [bench.mature(bench.trial(cores, COLD_START_HEAT / 3, sweeps)) for cores in starts]
