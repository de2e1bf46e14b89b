"""Short fits of new structures from random starts, and a race between the best of them."""

import math

import numpy as np

from .._solver.annealing import COLD_START_HEAT
from .._solver.bonds import random_cores
from .bench import POOL, Bench
from .programmes import Stage
from .proposals import evolve, spread_out
from .space import unseen
from .state import Trial

_AT_ONCE = 4
# Screening ends early where its structures are this far, in the size's logarithm, from the best.
_HOPELESS = 0.3


def screen(bench: Bench, stage: Stage) -> list[Trial]:
    state, space, rng = bench.state, bench.space, bench.rng()
    quota = state.pace**1.5 * stage.amount * (1 + min(space.n_edges, 15))
    if max(state.round * _AT_ONCE / 1.5, state.sweeps / stage.sweeps) + 1 >= quota:
        return []
    forecast, merit = bench.forecast()
    young = state.fits[state.fits[:, -1] == 1]
    if len(young) >= 2 * _AT_ONCE and bench.aim.goal is not None and bench.aim.admits(state.best):
        sizes = space.sizes(young[:, :-2])
        shortfalls = merit.shortfall(sizes, young[:, -2] - 0.3).clip(0)
        if (np.log(sizes / state.best.cores.size) + shortfalls).min() > _HOPELESS:
            return []
    if len(state.pool) > 2 * POOL:
        bench.leaders(forecast, merit)
    rows = np.concatenate([state.library, state.fits[:, :-2]])
    state.library = evolve(space, forecast, merit, rows, 1 if state.round else 3, rng)
    fresh = state.library[np.sort(unseen(state.library, state.tried))]
    fresh = fresh[space.sizes(fresh) <= bench.aim.corner(state.best)[0]]
    trials, data = [], bench.problem.coarse.data
    for row in spread_out(fresh, 3 * _AT_ONCE):
        state.tried = np.concatenate([state.tried, [row]])
        if bench.can_afford(row, is_young=True):
            cores = random_cores(data.shape, space.matrix(row), rng, data.dtype)
            trials.append(bench.trial(cores, COLD_START_HEAT, stage.sweeps))
        if len(trials) == _AT_ONCE:
            break
    return trials


def race(bench: Bench, stage: Stage) -> list[Trial]:
    """Take on the best fits that could still beat the best network."""
    state = bench.state
    if state.round or state.pace < 0.02:
        return []
    age, largest = math.ceil(state.pace**0.5 * stage.sweeps), bench.aim.corner(state.best)[0]
    leaders = bench.leaders(*bench.forecast())
    racers = [t for t in leaders if t.heat and t.age < age and bench.size(t) <= largest]
    racers = racers[: 2 * math.ceil(state.pace * stage.amount / 2 - 0.25)]
    state.pool = [trial for trial in leaders if all(trial is not racer for racer in racers)]
    for trial in racers:
        trial.until = age
    return [bench.mature(trial) for trial in racers]
