"""The search for a structure, one short step at a time.

It screens many structures with short fits from random starts, races the best of them, and then
tightens the winners slice by slice. All effort is counted in sweeps and never by the clock, so
the result depends on the seed alone.
"""

from __future__ import annotations

import math

import numpy as np

from .._data.equations import NormalEquations
from .._data.tucker import Reduced
from .._errors import MemoryLimitError
from .._solver.bonds import gauge, random_cores, widen
from .model import Forecast, Tails
from .problem import Aim, Problem, Result
from .programmes import PROGRAMMES, Stage
from .proposals import (
    Merit,
    evolve,
    local_slope,
    rank_children,
    rank_growth,
    spread_out,
    trimmed_rows,
)
from .space import unseen
from .state import State, Trial

_SCREENED_AT_ONCE, _TIGHTENED_AT_ONCE, _POOL, _PARENTS = 4, 2, 32, 4
_COLD_HEAT, _WARM_HEAT = 0.5, 0.05
_OFFSET, _NEW_SLICES, _HOPE = 0.4, 0.03, 2.5
_LEAST_GAIN, _MOST_STALLS = 5e-4, 4
# Costs are in multiply-adds. A step stays short, so that a stop or a checkpoint never waits long.
_USUAL_COST, _COST_PER_STEP, _COST_WORTH_THREADS, _HIGHEST_COST = 1e7, 1e10, 2e6, 2e11


class Search:
    """Steps that improve `state.best`."""

    def __init__(
        self, problem: Problem, tails: Tails, aim: Aim, effort: str, seed: int, state: State
    ) -> None:
        self.problem, self.space, self.runtime = problem, problem.space, problem.data.runtime
        self.tails, self.aim, self.seed, self.state = tails, aim, seed, state
        self.programme = PROGRAMMES[effort]
        self.stages, self.scale = self.programme.stages, problem.scale

    @property
    def is_done(self) -> bool:
        return self.state.stage >= len(self.stages) or self.space.n_edges == 0

    def step(self) -> tuple[float, int] | None:
        """Take the running trials further, or choose new ones; returns what the best one reached."""
        state, stage = self.state, self.stages[self.state.stage]
        if not state.running:
            choose = {"screen": self._screen, "race": self._race, "tighten": self._tighten}
            state.running = choose[stage.kind](stage)
            state.round += 1
        if not state.running:
            state.stage, state.round, state.sweeps = state.stage + 1, 0, 0
            return None
        self._advance(state.running)
        leader = min(state.running, key=lambda trial: trial.error * self._size(trial))
        for trial in state.running:
            if trial.age >= trial.until:
                self._conclude(trial, stage)
        state.running = [trial for trial in state.running if trial.age < trial.until]
        return leader.error, self._size(leader)

    def begin(self, found: list[Result]) -> None:
        """Take networks that were found in other ways as fits to go on from, and set the pace."""
        state, view = self.state, self.problem.view(is_young=False)
        for result in found:
            cores, error = view.contract(result.cores), max(result.error, 1e-300)
            trial = Trial(cores, 0.0, error, [error], is_coarse=view is self.problem.coarse)
            trial.judged = error
            state.pool.append(trial)
            state.library = np.concatenate([state.library, [self._row(trial)]])
        if self.space.n_edges:
            state.library = evolve(self.space, *self._forecast(), state.library, 6, self._rng())
            costs = [self._cost(row, is_young=False) for row in state.library[:3]]
            state.pace = self.programme.pace(min(*costs, _HIGHEST_COST))

    def best_so_far(self) -> Result:
        """The best network, or the closest fit if a search that was cut short has met no bound."""
        best, trials = self.state.best, self.state.running + self.state.pool
        closest = min(trials, key=lambda trial: trial.error, default=None)
        if self.aim.admits(best) or closest is None or closest.error >= best.error:
            return best
        cores = self._view(closest).expand(closest.cores).astype(self.problem.data.dtype)
        return min(best, Result(cores, closest.error), key=self.aim.rank)

    def _view(self, trial: Trial) -> Reduced:
        return self.problem.view(trial.is_coarse)

    def _rng(self) -> np.random.Generator:
        self.state.draws += 1
        return np.random.default_rng([self.seed, self.state.draws])

    def _row(self, trial: Trial) -> np.ndarray:
        return self.space.row(trial.cores.ranks)

    def _size(self, trial: Trial) -> int:
        return int(self.space.sizes(self._row(trial)))

    def _equations(self, ranks: np.ndarray, is_young: bool) -> NormalEquations:
        problem = self.problem
        return NormalEquations(problem.view(is_young).data, ranks, problem.dtype, problem.route)

    def _cost(self, row: np.ndarray, is_young: bool) -> float:
        """The cost of a sweep, or infinity if it takes too much memory."""
        try:
            return self._equations(self.space.matrix(row), is_young).cost
        except MemoryLimitError:
            return math.inf

    def _can_afford(self, row: np.ndarray, is_young: bool) -> bool:
        limit = _HIGHEST_COST if self.aim.admits(self.state.best) else 100 * _HIGHEST_COST
        if self.state.costs:
            limit = min(limit, 10 * float(np.median(self.state.costs)) + 10 * _USUAL_COST)
        cost = self._cost(row, is_young)
        if cost < limit:
            self.state.costs = [*self.state.costs[-6:], cost]
        return cost < limit

    def _forecast(self) -> tuple[Forecast, Merit]:
        fits, aim = self.state.fits, self.aim
        rows = fits[:, :-2]
        forecast = Forecast(self.space, self.tails, self.scale, (rows, *fits[:, -2:].T))
        merit = Merit(aim.goal, aim.budget, 1.0)
        if len(rows):
            nearest = rows[merit(self.space.sizes(rows), forecast(rows)[0]).argmin()]
            merit.slope = local_slope(self.space, forecast, nearest)
        return forecast, merit

    def _leaders(self, count: int) -> list[Trial]:
        """The pool's best trials, of different structures. The pool is cut to its limit."""
        pool = self.state.pool
        if not pool:
            return []
        forecast, merit = self._forecast()
        rows = np.array([self._row(trial) for trial in pool])
        errors = np.array([self._outlook(trial) for trial in pool])
        is_young = np.array([not trial.judged for trial in pool])
        errors = np.where(is_young, forecast(rows)[0], errors)
        order = np.argsort(merit(self.space.sizes(rows), errors), kind="stable")
        kept = order[np.sort(unseen(rows[order], rows[:0]))]
        self.state.pool = [pool[index] for index in kept[:_POOL]]
        return self.state.pool[:count]

    def _outlook(self, trial: Trial, optimism: float = 0.5) -> float:
        """The logarithm of the squared error that a trial is heading for, on the fine data."""
        present = trial.judged or trial.error - self.state.bonus
        still_to_gain = math.log(max(trial.error, 1e-300)) - trial.outlook(optimism)
        return math.log(max(present, 1e-3 * self.scale)) - still_to_gain

    def _screen(self, stage: Stage) -> list[Trial]:
        state, space, rng = self.state, self.space, self._rng()
        quota = state.pace * stage.amount * (1 + min(space.n_edges, 15))
        if (state.round + 0.3) * _SCREENED_AT_ONCE >= quota:
            return []
        forecast, merit = self._forecast()
        rows = np.concatenate([state.library, state.fits[:, :-2]])
        generations = 4 if len(state.fits) == _SCREENED_AT_ONCE else 1
        state.library = evolve(space, forecast, merit, rows, generations, rng)
        fresh = state.library[np.sort(unseen(state.library, state.tried))]
        trials = []
        for row in spread_out(fresh, _SCREENED_AT_ONCE):
            state.tried = np.concatenate([state.tried, [row]])
            if self._can_afford(row, is_young=True):
                shape, dtype = self.problem.coarse.data.shape, self.problem.data.dtype
                cores = random_cores(shape, space.matrix(row), rng, dtype, _OFFSET)
                cores = cores.astype(self.problem.dtype)
                trials.append(Trial(cores, _COLD_HEAT, 4 * self.scale, until=stage.sweeps))
        if len(state.pool) > 2 * _POOL:
            self._leaders(_POOL)
        return trials

    def _race(self, stage: Stage) -> list[Trial]:
        if self.state.round:
            return []
        pace = self.state.pace**0.5
        leaders = self._leaders(2 * math.ceil(pace * stage.amount / 2))
        age = math.ceil(pace * stage.sweeps)
        racers = [trial for trial in leaders if trial.heat and trial.age < age]
        self.state.pool = [
            trial for trial in self.state.pool if all(trial is not r for r in racers)
        ]
        for trial in racers:
            trial.until, trial.judged = age, 0.0
            if self._view(trial) is not self.problem.view(is_young=False):
                trial.cores = self._view(trial).expand(trial.cores).astype(self.problem.dtype)
                trial.previous, trial.streak, trial.is_coarse = None, 0, False
        return racers

    def _tighten(self, stage: Stage) -> list[Trial]:
        state, space, rng = self.state, self.space, self._rng()
        corner, must_grow = self.aim.corner(state.best), not self.aim.admits(state.best)
        if state.round == 0:
            state.tried = state.tried[:0]
        is_spent = state.sweeps >= state.pace * stage.amount * stage.sweeps
        if is_spent and (not must_grow or state.stalls > _MOST_STALLS):
            return []
        state.stalls += 1
        leaders = self._leaders(_POOL)
        parents = ([trial for trial in leaders if trial.judged] or leaders)[:_PARENTS]
        if not parents:
            return []
        forecast, merit = self._forecast()
        gauged, families = [gauge(trial.cores) for trial in parents], []
        for trial, (_, diagonals) in zip(parents, gauged, strict=True):
            row, error, size = self._row(trial), self._outlook(trial), self._size(trial)
            shortfall = np.clip(merit.shortfall(np.array(size), np.array(error)), -0.5, 0.5)
            sizes = min(size * np.exp(shortfall), corner[0]) * rng.uniform(0.95, 1.05, 150)
            mutants = space.mutants(np.tile(row, (len(sizes), 1)), sizes, rng)
            rows = np.concatenate(
                [trimmed_rows(space, row, diagonals), space.single_steps(row), mutants]
            )
            families.append((row, error, rows[unseen(rows, state.tried)]))
        if must_grow and self.aim.goal is not None:
            ranked = rank_growth(space, forecast, merit, families)
        else:
            by_size = self.aim.goal is not None
            ranked = rank_children(space, forecast, self.tails, families, corner, by_size)
        trials: list[Trial] = []
        for row, owner, gain in zip(*ranked, strict=True):
            if len(trials) == _TIGHTENED_AT_ONCE or gain < _LEAST_GAIN:
                break
            if len(unseen(row[None], state.tried)) == 0:
                continue
            state.tried = np.concatenate([state.tried, [row]])
            if self._can_afford(row, is_young=False):
                cores = widen(gauged[owner][0], space.matrix(row), rng, _NEW_SLICES)
                view = self.problem.view(is_young=False)
                if self._view(parents[owner]) is not view:
                    cores = self._view(parents[owner]).expand(cores)
                trial = Trial(cores.astype(self.problem.dtype), _WARM_HEAT, self.scale)
                trial.until = math.ceil(stage.sweeps * min(1.0, 4 * state.pace))
                trial.is_coarse = view is self.problem.coarse
                trials.append(trial)
        return trials

    def _advance(self, trials: list[Trial]) -> None:
        equations = [self._equations(trial.cores.ranks, trial.is_coarse) for trial in trials]
        goal = self.aim.corner(self.state.best)[1] + self.state.bonus
        ages = sum(trial.age for trial in trials)

        def advance(index: int) -> None:
            trial, own = trials[index], equations[index]
            with own.opened():
                for _ in range(math.ceil(_COST_PER_STEP / (own.cost + 1e6))):
                    trial.step(own)
                    if self._has_settled(trial, goal):
                        trial.until = trial.age
                    if trial.age >= trial.until:
                        break

        data, cost = self.problem.coarse.data, max(own.cost for own in equations)
        room = data.spare_bytes // max(own.bytes for own in equations)
        # With many threads and large sweeps, sharing each sweep keeps more of them busy.
        is_shared = self.runtime.threads >= 2 * len(trials) and cost > 50 * _USUAL_COST
        together = cost > _COST_WORTH_THREADS and not is_shared and equations[0].is_compiled
        self.runtime.map(advance, range(len(trials)), max(1, room) if together else 1)
        self.state.sweeps += sum(trial.age for trial in trials) - ages

    def _has_settled(self, trial: Trial, goal: float) -> bool:
        """Whether more sweeps would be wasted: the fit has converged, arrived or no chance."""
        if trial.has_converged or trial.error < 1e-3 * goal:
            return True
        if trial.age < 4 or self.stages[self.state.stage].kind != "tighten":
            return False
        has_arrived = trial.error < goal * 0.999 and self.aim.goal is not None
        return has_arrived or (trial.age > 12 and trial.outlook(_HOPE) > math.log(goal))

    def _conclude(self, trial: Trial, stage: Stage) -> None:
        state, is_young = self.state, stage.kind == "screen"
        size, goal = self.aim.corner(state.best)
        expected = trial.error - state.bonus
        could_win = self._size(trial) <= size and (expected < goal * 1.01 or size == math.inf)
        if not math.isfinite(expected):
            return
        if (could_win or state.bonus == 0) and not is_young:
            result = self.problem.judge(self._view(trial).expand(trial.cores), goal)
            state.bonus, expected = trial.error - result.error or 1e-300, result.error
            self._offer(result)
        trial.judged = 0.0 if is_young else max(expected, 1e-300)
        error = trial.outlook(0.5) if is_young else self._outlook(trial)
        state.fits = np.concatenate([state.fits, [[*self._row(trial), error, is_young]]])
        state.pool.append(trial)

    def _offer(self, result: Result) -> None:
        state = self.state
        if result.error < 0.98 * state.best.error:
            state.stalls = 0
        state.best = min(state.best, result, key=self.aim.rank)
