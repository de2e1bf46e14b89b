"""Short fits of new structures from random starts, and a race between the best of them."""

import math

import numpy as np

from .._solver.annealing import COLD_START_HEAT
from .._solver.bonds import gauge, random_cores, widen
from .bench import POOL, Bench
from .programmes import Stage
from .proposals import Merit, evolve, spread_out
from .space import unseen
from .state import Trial

_VARIANTS, _NEW_SLICES, _WARM_HEAT = 200, 0.2, 1.5
# Screening ends early where its structures are this far, in the size's logarithm, from the best.
_HOPELESS = 0.3


def _at_once(bench: Bench) -> int:
    """Cheap trials go in larger rounds, or choosing them would cost more than fitting them."""
    return 8 if bench.state.pace > 1.05 and bench.space.n_edges > 3 else 4


def _is_hopeless(bench: Bench, merit: Merit, fits: np.ndarray) -> bool:
    """Whether short fits have all ended far from the best network, and more would be dear."""
    best, is_cheap = bench.state.best, bench.state.pace >= 1 and bench.space.n_edges <= 10
    if is_cheap or len(fits) < 8 or not bench.aim.admits(best):
        return False
    sizes, slope = bench.space.sizes(fits[:, :-2]), max(1.0, merit.slope)
    excess = (fits[:, -2] - 0.3 - math.log(max(bench.aim.corner(best)[1], 1e-300))).clip(0)
    return bool((np.log(sizes / best.cores.size) + excess / slope).min() > _HOPELESS)


def screen(bench: Bench, stage: Stage) -> list[Trial]:
    state, space, rng = bench.state, bench.space, bench.rng()
    # A few trials tell nothing, so where sweeps are dear the work is better spent on tightening.
    quota = state.pace * stage.amount * (1 + min(space.n_edges, 15))
    quota *= np.clip((state.pace - stage.least_pace) / 0.2, 0, 1)
    if max(state.round * _at_once(bench) / 1.5, state.sweeps / stage.sweeps) + 1 >= quota:
        return []
    forecast, merit = bench.forecast()
    if _is_hopeless(bench, merit, state.fits[state.fits[:, -1] == 1]):
        return []
    if len(state.pool) > 2 * POOL:
        bench.leaders(forecast, merit)
    rows = np.concatenate([state.library, state.fits[:, :-2]])
    state.library = evolve(space, forecast, merit, rows, 1 if state.round else 3, rng)
    fresh = state.library[np.sort(unseen(state.library, state.tried))]
    data = bench.problem.coarse.data
    starts = [
        random_cores(data.shape, space.matrix(row), rng, data.dtype)
        for row in _affordable(bench, fresh, is_coarse=True)
    ]
    return [bench.trial(cores, COLD_START_HEAT, stage.sweeps) for cores in starts]


def vary(bench: Bench, stage: Stage) -> list[Trial]:
    """Short fits of structures near the best one, each started from it and heated again."""
    state, space, rng = bench.state, bench.space, bench.rng()
    quota = state.pace * stage.amount * (1 + min(space.n_edges, 15))
    if state.pace < 0.1 or state.sweeps / stage.sweeps + 1 >= quota:
        return []
    forecast, merit = bench.forecast()
    parent = next((t for t in bench.leaders(forecast, merit) if t.judged), None)
    own_fits = state.fits[len(state.fits) - min(8, 4 * state.round) :]
    if parent is None or _is_hopeless(bench, merit, own_fits):
        return []
    row, size = bench.row(parent), bench.size(parent)
    shortfall = np.clip(merit.shortfall(np.array(size), np.array(bench.outlook(parent))), -0.3, 0.3)
    rows = np.concatenate([row[None], state.fits[state.fits[:, -1] == 1, :-2]])
    rows = rows[np.argsort(merit(space.sizes(rows), forecast(rows)[0]), kind="stable")[:3]]
    sizes = size * np.exp(shortfall) * rng.uniform(0.95, 1.02, _VARIANTS)
    rows = space.mutants(rows[rng.integers(len(rows), size=_VARIANTS)], sizes, rng)
    rows = evolve(space, forecast, merit, rows[unseen(rows, state.tried)], 0, rng)
    cores, trials = gauge(parent.cores, 2)[0], []
    for row in _affordable(bench, rows, parent.is_coarse):
        start = widen(cores, space.matrix(row), rng, _NEW_SLICES)
        trials.append(bench.trial(start, _WARM_HEAT, stage.sweeps, parent.is_coarse))
    return trials


def _affordable(bench: Bench, rows: np.ndarray, is_coarse: bool) -> list[np.ndarray]:
    """One round of the given structures, best first and unlike each other. They count as tried."""
    state, chosen = bench.state, []
    rows = rows[bench.space.sizes(rows) <= bench.aim.corner(state.best)[0]]
    for row in spread_out(rows, 3 * _at_once(bench)):
        state.tried = np.concatenate([state.tried, [row]])
        if bench.can_afford(row, is_coarse):
            chosen.append(row)
        if len(chosen) == _at_once(bench):
            break
    return chosen


def race(bench: Bench, stage: Stage) -> list[Trial]:
    """Take on the best fits that could still beat the best network."""
    state = bench.state
    if state.round or state.pace < 0.02:
        return []
    age = math.ceil(min(state.pace, 1.2) ** 0.5 * stage.sweeps)
    largest, goal = bench.aim.corner(state.best)
    leaders = bench.leaders(*bench.forecast())
    racers = [t for t in leaders if t.heat and t.age < age and bench.size(t) <= largest]
    if bench.aim.admits(state.best):
        racers = [t for t in racers if t.outlook(3.0) < math.log(2 * goal + 1e-300)]
    count = stage.amount * min(state.pace, 1.5, (bench.space.n_edges + 2) / 9)
    racers = racers[: 2 * math.ceil(count / 2 - 0.25)]
    state.pool = [trial for trial in leaders if all(trial is not racer for racer in racers)]
    for trial in racers:
        trial.until = age
    return [bench.mature(trial) for trial in racers]
