"""Neighbours of the best fits, started from those fits: a slice less here, a slice more there."""

import math

import numpy as np

from .._solver.bonds import gauge, widen
from .bench import Bench
from .children import Family, rank_children, rank_growth, trimmed_rows
from .programmes import Stage
from .space import unseen
from .state import Trial

_AT_ONCE, _PARENTS, _MUTANTS = 2, 4, 120
_NEW_SLICES, _LEAST_GAIN, _MOST_STALLS = 0.05, 1.5e-3, 4
# A child that differs much from its parent is heated more, so that it can rearrange itself.
_LEAST_HEAT, _HEAT_PER_DISTANCE = 0.05, 1.5


def tighten(bench: Bench, stage: Stage) -> list[Trial]:
    """While no network meets the bound, this grows the best fits, beyond its share of work."""
    state, space, aim, rng = bench.state, bench.space, bench.aim, bench.rng()
    corner, must_grow = aim.corner(state.best), not aim.admits(state.best)
    if state.round == 0:
        state.tried = state.tried[:0]
    # If the grown network just missed the bound, stopping now would leave only a train.
    is_behind = aim.goal is not None and state.best.cores.size > 1.3 * state.usual_size
    is_spent = state.sweeps >= state.pace * stage.amount * stage.sweeps * (4 if is_behind else 1)
    if is_spent and (not must_grow or state.stalls > _MOST_STALLS):
        return []
    state.stalls += 1
    forecast, merit = bench.forecast()
    leaders = bench.leaders(forecast, merit)
    parents = ([trial for trial in leaders if trial.judged] or leaders)[:_PARENTS]
    if not parents:
        return []
    gauged = [gauge(trial.cores, 2) for trial in parents]
    families: list[Family] = []
    for trial, (_, spectra) in zip(parents, gauged, strict=True):
        diagonals = spectra[space.first, space.second]
        row, size = bench.row(trial), bench.size(trial)
        error = bench.outlook(trial) if trial.judged else trial.outlook()
        shortfall = np.clip(merit.shortfall(np.array(size), np.array(error)), -0.5, 0.5)
        sizes = min(size * np.exp(shortfall), corner[0]) * rng.uniform(0.95, 1.05, _MUTANTS)
        mutants = space.mutants(np.tile(row, (_MUTANTS, 1)), sizes, rng)
        rows = np.concatenate(
            [trimmed_rows(space, row, diagonals), space.single_steps(row), mutants]
        )
        families.append(Family(row, error, diagonals, rows[unseen(rows, state.tried)]))
    if must_grow:
        ranked = rank_growth(space, forecast, merit, families)
    else:
        tails = None if bench.problem.data.has_gaps else bench.tails
        ranked = rank_children(space, forecast, tails, families, corner, aim.goal is not None)

    trials: list[Trial] = []
    for row, owner, gain in zip(*(column[:16] for column in ranked), strict=True):
        if len(trials) == _AT_ONCE or gain < _LEAST_GAIN:
            break
        if len(unseen(row[None], state.tried)) == 0:
            continue
        state.tried = np.concatenate([state.tried, [row]])
        if bench.can_afford(row, is_young=False):
            cores = widen(gauged[owner][0], space.matrix(row), rng, _NEW_SLICES)
            distance = float(np.abs(np.log(row / families[owner].row)).sum())
            heat = min(4.0, _LEAST_HEAT + _HEAT_PER_DISTANCE * distance**2)
            until = math.ceil(stage.sweeps * min(1.0, 4 * state.pace))
            trials.append(bench.mature(bench.trial(cores, heat, until, parents[owner].is_coarse)))
    return trials
