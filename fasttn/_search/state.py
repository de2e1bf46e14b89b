"""All that a search has learnt so far; one that goes on from it ends with the same result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._solver.annealing import Annealing
from .problem import Result


@dataclass
class Trial(Annealing):
    """A fit on the coarse data, which runs until it is `until` sweeps old.

    `judged` is its squared error on the fine data, seen or expected, and 0 while it is young.
    Where the data has gaps, it leaves the coarse data once it is no longer young.
    """

    until: int = 0
    is_coarse: bool = True
    is_interim: bool = False
    judged: float = 0.0


@dataclass
class State:
    """The search between two steps.

    Attributes
    ----------
    best : the best network so far.
    stage, round : where the search is in its programme, and the rounds done in that stage.
    draws : how many random generators have been made.
    sweeps : the work done in this stage, in sweeps of the usual cost.
    stalls : the rounds of tightening since the error last fell.
    usual_size, usual_cost : the size of a fair network, and the cost of its sweeps.
    pace : the share of the usual number of sweeps that this array gets.
    bonus : by how much the fine data lowers a squared error, as last seen.
    brood : the finished interim trials, which their stage goes on from.
    running, pool : the trials under way, and the finished ones worth going on from.
    fits : rows of (the ranks, the logarithm of the squared error, whether it was young).
    tried : the structures that this stage need not try again.
    library : promising structures that no trial has had yet.
    """

    best: Result
    fits: np.ndarray
    tried: np.ndarray
    library: np.ndarray
    stage: int = 0
    round: int = 0
    draws: int = 0
    sweeps: float = 0.0
    stalls: int = 0
    usual_size: float = 0.0
    usual_cost: float = 1.0
    pace: float = 0.0
    bonus: float = 0.0
    brood: list[Trial] = field(default_factory=list)
    running: list[Trial] = field(default_factory=list)
    pool: list[Trial] = field(default_factory=list)
