"""One search from its first pass over the data to its last step, with checkpoints between."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._contraction.cores import Cores
from .._cuts.measure import measure_cuts
from .._data.data import Data
from .._data.filled import filled
from .._data.fingerprint import fingerprint
from .._data.tucker import Reduced
from . import starts
from .checkpoint import Checkpoint, Saved
from .model import Tails
from .problem import Aim, Problem, Result
from .search import Search
from .space import Space
from .state import State

_CUT_EFFORT = {"fast": 0.02, "default": 1.0, "best": 1.0}
# A network is held as its best form, its parents, its trials and their momenta.
_COPIES_OF_A_NETWORK = 6


@dataclass(frozen=True)
class Settings:
    """All that decides a search's result, besides the data."""

    error: float | None
    aim: Aim
    effort: str
    seed: int
    caps: np.ndarray
    init: Cores | None
    route: str


class Job:
    """`floor` is the proven least size, where there is an error bound."""

    def __init__(
        self, data: Data, settings: Settings, checkpoint: str | os.PathLike[str] | None
    ) -> None:
        self.data, self.settings, self.runtime = data, settings, data.runtime
        self._checkpoint = None
        if checkpoint is not None:
            self._checkpoint = Checkpoint(checkpoint, self._identity(), data.group)
        saved = self._checkpoint.load() if self._checkpoint else None
        self._rng = np.random.default_rng([settings.seed, 0])
        self._prepare()
        self.search = self._start() if saved is None else self._resume(saved)

    def _identity(self) -> dict[str, Any]:
        data, settings, init = self.data, self.settings, self.settings.init
        return {
            "data": [data.shape, data.stored_dtype.name, fingerprint(data)],
            "error": settings.error,
            "size": settings.aim.budget,
            "effort": settings.effort,
            "seed": settings.seed,
            "max_rank or edges": settings.caps.tolist(),
            "init": init and hashlib.sha256(init.ranks.tobytes()).hexdigest(),
            "route": settings.route,
        }

    def _prepare(self) -> None:
        data, settings, aim = self.data, self.settings, self.settings.aim
        goal, effort = aim.goal or 1e-8, _CUT_EFFORT[settings.effort]
        self.cuts = measure_cuts(data, goal, self.runtime, effort)
        self.floor = None
        if settings.error is not None:
            self.floor = self.cuts.floor(settings.error**2)
            needed = _COPIES_OF_A_NETWORK * self.floor * data.dtype.itemsize
            self.runtime.require_memory(needed, "a search for a network within this error")
        whole = data
        if data.has_gaps and not data.is_zero:
            whole = filled(data, starts.gap_filler(data, aim, self._rng))
            self.cuts = measure_cuts(whole, goal, self.runtime, effort)
        space = Space(data.shape, settings.caps)
        self.tails = Tails(space, self.cuts)
        scale = aim.goal or starts.expected_error(
            space, self.tails, self.cuts, aim.budget or 0, self._rng
        )
        self.problem = Problem(data, whole, space, scale, settings.route)

    def _search(self, state: State) -> Search:
        settings = self.settings
        return Search(self.problem, self.tails, settings.aim, settings.effort, settings.seed, state)

    def _start(self) -> Search:
        problem, space, aim = self.problem, self.problem.space, self.settings.aim
        found: list[Result] = []
        if self.settings.init is not None:
            found.append(problem.measured(self.settings.init))
            if not aim.admits(found[0]):
                found.append(problem.judge(self.settings.init, 0.0, sweeps=3))
        if self.data.order > 1 and not self.data.is_zero:
            for result in starts.first_networks(problem, self.cuts, aim, self._rng):
                found.append(result)
                if self._is_unbeatable(result):
                    break
        if not any(map(aim.admits, found)) or self.floor == sum(self.data.shape):
            found.append(starts.rank_one(self.data, self._rng))
        found.sort(key=aim.rank)
        row = space.row(self.cuts.structure(problem.scale / 2.5, space.caps))
        nothing = np.zeros((0, space.n_edges + 2))
        search = self._search(State(found[0], nothing, nothing[:, 2:], row[None]))
        if not self._is_unbeatable(found[0]):
            search.begin(found)
        self.runtime.step(math.sqrt(found[0].error), found[0].cores.size)
        return search

    def _resume(self, saved: Saved) -> Search:
        self.runtime.history[:0] = saved.history
        self.runtime.earlier_seconds = saved.history[-1].seconds
        search = self._search(saved.state)
        trials = saved.state.running + saved.state.pool
        now = self.problem.coarse if trials else Reduced(self.data, saved.bases)
        # Another machine, memory limit or number of ranks may reduce the data to other bases.
        is_same = now.bases.keys() == saved.bases.keys() and all(
            np.array_equal(basis, saved.bases[mode]) for mode, basis in now.bases.items()
        )
        for trial in [] if is_same else trials:
            if trial.is_coarse:
                cores = now.contract(Reduced(self.data, saved.bases).expand(trial.cores))
                trial.cores, trial.previous = cores.astype(self.problem.dtype), None
        return search

    def _is_unbeatable(self, result: Result) -> bool:
        aim = self.settings.aim
        if not aim.admits(result):
            return self.data.order == 1
        if aim.goal is None:
            return result.error <= self.cuts.rounding**2 * 100
        return result.cores.size <= (self.floor or 0) or aim.goal <= self.cuts.rounding**2 * 1e-4

    @property
    def is_done(self) -> bool:
        return self.search.is_done or self._is_unbeatable(self.search.state.best)

    def run(self) -> Result:
        """Search until done or stopped; returns the best network."""
        while not self.is_done and not self.runtime.should_stop():
            if self._checkpoint and self._checkpoint.is_due:
                self._save()
            progress = self.search.step()
            if progress is not None:
                self.runtime.step(math.sqrt(progress[0]), progress[1])
        self._save()
        return self.search.best_so_far()

    def choices(self, best: Result) -> Iterator[tuple[Cores, bool]]:
        """Cores to store and whether to regauge them, safer in turn, should rounding break the bound."""
        yield best.cores, True
        aim = self.settings.aim
        if aim.admits(best) or best.error < 1e-12:
            yield best.cores, False
            tighter = Aim((aim.goal or 0) / 16, None)
            for result in starts.trains(self.problem, self.cuts, tighter, range(self.data.order)):
                yield result.cores, False

    def _save(self) -> None:
        state = self.search.state
        if self._checkpoint:
            bases = self.problem.coarse.bases if state.running or state.pool else {}
            self._checkpoint.save(Saved(state, self.runtime.history, bases))
