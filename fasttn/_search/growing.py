"""Growing a network from rank 1, by the bonds that gain most per number stored.

Most of the way is cheap, and it ends with a fair structure of about the right size.
"""

import math

import numpy as np

from .._solver.annealing import COLD_START_HEAT
from .._solver.bonds import gauge, random_cores, widen
from .bench import Bench
from .programmes import Stage
from .state import Trial

_HEAT, _NEW_SLICES, _DEARER_PER_ROUND = 0.5, 0.1, 2.5
_STEP, _MOST_CHOICES, _GROWTH_PER_ROUND, _NEARLY_AS_GOOD = 0.25, 15, 0.35, 0.6
# A short fit within this factor of the goal meets it once mature.
_NEAR = 1.4
_HIGHEST_ORDER, _THRIFT = 16, 0.15


def grow(bench: Bench, stage: Stage) -> list[Trial]:
    """Rounds take turns: try each bond a little longer, then fit the best of those together."""
    state, space, rng = bench.state, bench.space, bench.rng()
    brood, state.brood = state.brood, []
    if state.round == 0:
        if len(space.shape) > _HIGHEST_ORDER and bench.aim.admits(state.best):
            return []
        data, ranks = bench.problem.view(is_young=False).data, space.matrix(np.ones(space.n_edges))
        return [bench.interim(random_cores(data.shape, ranks, rng, data.dtype), 0.0, 3)]
    if not brood:
        return []
    # Filling gaps in slows each sweep by the share that is missing.
    sweeps = round(
        stage.amount * min(4, (bench.problem.data.size / bench.problem.data.observed) ** 2)
    )
    if len(brood) > 1:
        return [_combined(bench, brood, sweeps + 2, rng)]
    base = brood[0]
    if bench.size(base) > bench.aim.corner(state.best)[0] and bench.aim.goal is not None:
        return []
    rows = [] if _room(bench, base) <= 0 else _choices(bench, base)
    if not rows:
        age = math.ceil(stage.sweeps * min(1.0, 3 * state.pace))
        return [bench.trial(base.cores, COLD_START_HEAT / 2, age, base.is_coarse)]
    cores = gauge(base.cores, 1, weighted=False)[0]
    children = [widen(cores, space.matrix(row), rng, _NEW_SLICES) for row in rows]
    return [bench.interim(child, _HEAT, sweeps) for child in (cores, *children)]


def _room(bench: Bench, base: Trial) -> float:
    """About how much the logarithm of the size has still to grow."""
    if bench.aim.goal is None:
        return math.log(0.97 * (bench.aim.budget or 0) / bench.size(base))
    # No network wins back noise that the stand-in has dropped.
    noise = min(0.995, max(0.0, bench.view(base).data.discarded / bench.aim.goal - 0.3) / 0.7)
    return math.log(max(base.error / bench.aim.goal - noise, 1e-300) / (_NEAR * (1 - noise)))


def _choices(bench: Bench, base: Trial) -> list[np.ndarray]:
    space, row = bench.space, bench.row(base)
    rows = space.tidy(row + np.diag(np.ceil(row * _STEP)))
    rows = rows[(rows > row).any(axis=1) & (space.sizes(rows) <= (bench.aim.budget or math.inf))]
    if len(rows) > _MOST_CHOICES:
        forecast = bench.forecast()[0]
        gains = forecast(row[None])[0] - forecast(rows)[0]
        rows = rows[np.argsort(-gains / (space.sizes(rows) - space.sizes(row)), kind="stable")]
    return [row for row in rows[:_MOST_CHOICES] if bench.can_afford(row, is_young=False)]


def _combined(bench: Bench, brood: list[Trial], sweeps: int, rng: np.random.Generator) -> Trial:
    """The best child, with the bonds of those that were nearly as good."""
    control, *children = sorted(brood, key=bench.size)
    room = _room(bench, control)
    growth = np.log([bench.size(child) / bench.size(control) for child in children])
    gains = np.log([(control.error + 1e-300) / (child.error + 1e-300) for child in children])
    # A gain beyond what is needed is worth little.
    useful = (
        gains if bench.aim.goal is None else np.minimum(gains, max(room, 0) + 0.1 + 0.2 * gains)
    )
    # At high order, a few numbers can close a loop that makes every sweep many times dearer.
    costs = np.array(
        [bench.cost(bench.row(trial), is_young=False) for trial in (control, *children)]
    )
    is_dear = len(bench.space.shape) > 5 and costs[0] > 0.02 * bench.state.usual_cost
    slopes = useful / (growth + 0.01 + _THRIFT * is_dear * np.log(costs[1:] / costs[0]).clip(0))
    best, *others = np.argsort(-slopes, kind="stable")
    row, grown, gained = bench.row(children[best]), growth[best], gains[best]
    for other in others:
        is_needed = (grown + growth[other] if bench.aim.goal is None else gained) < room
        is_small = grown + growth[other] < _GROWTH_PER_ROUND
        if slopes[other] > _NEARLY_AS_GOOD * slopes[best] and is_needed and is_small:
            wider = np.maximum(row, bench.row(children[other]))
            if bench.cost(wider, is_young=False) < _DEARER_PER_ROUND * costs[1 + best]:
                row, grown, gained = wider, grown + growth[other], gained + gains[other]
    cores = widen(children[best].cores, bench.space.matrix(row), rng, _NEW_SLICES)
    return bench.interim(cores, _HEAT, sweeps)
