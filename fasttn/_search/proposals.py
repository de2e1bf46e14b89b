"""Which structures to fit next, by the forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .model import NEGLIGIBLE, Forecast, Tails
from .space import Space, unseen

_PARENTS, _LIBRARY = 24, 120
_CURIOSITY, _KINK = 1.1, 0.5

# A fit's row, the logarithm of its error, and the rows that might be made from it.
Parent = tuple[np.ndarray, float, np.ndarray]
Ranked = tuple[np.ndarray, np.ndarray, np.ndarray]


class Merit:
    """Size and error in one number, lower being better, for structures near the aim.

    The error falls by about `slope` per unit of the size's logarithm. The distance from the aim
    counts too, since that slope holds only nearby. `thrift` is the price of a dense graph.
    """

    def __init__(
        self, goal: float | None, budget: int | None, slope: float, thrift: float = 0.0
    ) -> None:
        self._goal, self._budget, self.slope, self.thrift = goal, budget, slope, thrift

    def shortfall(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """By how much the logarithm of each size should change to meet the aim."""
        if self._goal is None:
            return np.log((self._budget or 1) / sizes)
        return (errors - math.log(self._goal)) / self.slope

    def __call__(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        shortfall = self.shortfall(sizes, errors)
        distance = np.abs(shortfall)
        penalty = _KINK * distance + np.minimum(distance**2, 1.5 * distance)
        if self._goal is None:
            return errors / self.slope - shortfall + penalty
        return np.log(sizes) + shortfall + penalty


def local_slope(space: Space, forecast: Forecast, row: np.ndarray) -> float:
    """How fast the forecast error falls with the size around a structure."""
    rows = np.concatenate([space.single_steps(row), space.tidy(np.rint(row * [[0.8], [1.25]]))])
    sizes = np.log(space.sizes(rows) / space.sizes(row))
    errors = forecast(rows)[0] - forecast(row[None])[0]
    weights = sizes / (0.05 + sizes**2)
    return float(np.clip(-(errors @ weights) / max(sizes @ weights, 1e-9), 0.15, 4.0))


def evolve(
    space: Space,
    forecast: Forecast,
    merit: Merit,
    rows: np.ndarray,
    generations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The most promising structures among `rows` and their descendants, best first."""
    count = min(400, 30 * space.n_edges)
    scored, scores = rows[:0], np.zeros((0, 2))
    for generation in range(generations + 1):
        rows = rows[unseen(rows, scored)]
        errors, doubts = forecast(rows)
        sizes = space.sizes(rows)
        wanted = sizes * np.exp(np.clip(merit.shortfall(sizes, errors), -1, 1))
        appeal = _CURIOSITY * doubts / merit.slope - merit.thrift * np.log(rows).sum(axis=1)
        new = np.stack([merit(sizes, errors) - appeal, wanted], axis=1)
        scored, scores = np.concatenate([scored, rows]), np.concatenate([scores, new])
        best = np.argsort(scores[:, 0], kind="stable")
        scored, scores = scored[best[: 2 * _LIBRARY]], scores[best[: 2 * _LIBRARY]]
        if generation < generations:
            parents = rng.integers(min(_PARENTS, len(scored)), size=count)
            rows = space.mutants(scored[parents], scores[parents, 1], rng)
    return scored


def spread_out(rows: np.ndarray, count: int) -> list[np.ndarray]:
    """The first few rows, where a row that is like one already taken waits its turn longer."""
    logs, turns = np.log(rows), np.arange(len(rows), dtype=float)
    chosen = []
    for _ in range(min(count, len(rows))):
        index = int(turns.argmin())
        chosen.append(rows[index])
        turns += 40 * np.exp(-2 * ((logs - logs[index]) ** 2).sum(axis=1))
        turns[index] = math.inf
    return chosen


def trimmed_rows(space: Space, row: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """What is left as a network's slices go one by one, the least weight per number first."""
    rows, weights = [row], diagonals[space.first, space.second] ** 2
    whole, edges = space.sizes(row), np.arange(space.n_edges)
    for _ in range(64):
        row = rows[-1]
        savings = space.slice_sizes(row)
        if row.max() == 1 or space.sizes(row) < 0.6 * whole:
            break
        costs = np.where(row > 1, weights[edges, row.astype(int) - 1] / savings, math.inf)
        rows.append(row - (edges == costs.argmin()))
    return np.array(rows)


def _flatten(parents: Sequence[Parent]) -> tuple[np.ndarray, np.ndarray]:
    rows = np.concatenate([children for _, _, children in parents])
    return rows, np.repeat(np.arange(len(parents)), [len(children) for _, _, children in parents])


def rank_growth(
    space: Space, forecast: Forecast, merit: Merit, parents: Sequence[Parent]
) -> Ranked:
    """As `rank_children`, while no network meets the bound: larger ones, by their merit."""
    rows, owners = _flatten(parents)
    sizes, own_sizes = space.sizes(rows), space.sizes(np.array([row for row, _, _ in parents]))
    scores = merit(sizes, forecast(rows)[0] + 0.05)
    order = np.argsort(scores, kind="stable")
    order = order[(sizes > own_sizes[owners])[order]]
    return rows[order], owners[order], np.ones(len(order))


def rank_children(
    space: Space,
    forecast: Forecast,
    tails: Tails | None,
    parents: Sequence[Parent],
    corner: tuple[float, float],
    by_size: bool,
) -> Ranked:
    """Children by falling expected gain: their rows, their parents' numbers, and those gains.

    The gain is in the logarithm of the size if `by_size`, and else of the error. `tails` rule
    out children that cannot reach the corner.
    """
    rows, owners = _flatten(parents)
    sizes = space.sizes(rows)
    possible = sizes <= corner[0]
    if tails is not None:
        possible &= tails(rows).max(axis=1) <= corner[1]
    rows, owners, sizes = rows[possible], owners[possible], sizes[possible]
    own_rows = np.array([row for row, _, _ in parents])
    own_errors = np.maximum([error for _, error, _ in parents], math.log(NEGLIGIBLE * corner[1]))
    luck = (own_errors - forecast(own_rows)[0])[owners]
    errors, doubts = forecast(rows)
    # A child keeps less of its parent's luck, and of its progress, the more it differs.
    distance = np.abs(np.log(rows / own_rows[owners])).sum(axis=1)
    errors += luck * np.exp(-distance) + 0.02 * distance
    spread = 0.012 + 0.5 * doubts
    room = (math.log(corner[1]) - errors) / spread
    chances = 0.5 + 0.5 * np.tanh(0.8 * room + 0.036 * room**3)  # the normal distribution
    if by_size:
        ceiling = min(corner[0] + 1, 1.3 * space.sizes(own_rows).max())
        gains = (np.log(np.maximum(ceiling / sizes, 1)) + 1e-3 / sizes**0.1) * chances
    else:
        gains = spread * np.logaddexp(0, 1.7 * room) / 1.7
    order = np.lexsort((-room, -gains))
    return rows[order], owners[order], gains[order]
