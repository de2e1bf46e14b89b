"""The structures that a search may choose from, many at a time.

A structure is a row with one rank per allowed edge. Rows are floats, so that sizes never overflow.
"""

import numpy as np

_FACTORS = np.array([0.0, 0.5, 0.67, 0.8, 0.9, 1.0, 1.0, 1.1, 1.25, 1.5, 2.0])


class Space:
    """The ranks within `caps`, a matrix in which 1 forbids an edge."""

    def __init__(self, shape: tuple[int, ...], caps: np.ndarray) -> None:
        self.shape, self.caps = shape, caps
        self.first, self.second = np.nonzero(np.triu(caps, 1) > 1)
        self.n_edges = len(self.first)
        self._highest = caps[self.first, self.second].astype(float)
        self._lengths = np.array(shape, dtype=float)
        modes = np.arange(len(shape))
        self._touches = (self.first[:, None] == modes) * 1.0 + (self.second[:, None] == modes)

    def row(self, ranks: np.ndarray) -> np.ndarray:
        return ranks[self.first, self.second].astype(float)

    def matrix(self, row: np.ndarray) -> np.ndarray:
        ranks = np.ones_like(self.caps)
        ranks[self.first, self.second] = ranks[self.second, self.first] = row
        return ranks

    def allows(self, ranks: np.ndarray) -> bool:
        return bool((ranks <= self.caps).all())

    def _core_sizes(self, rows: np.ndarray) -> np.ndarray:
        return np.rint(np.exp(np.log(rows) @ self._touches)) * self._lengths

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        return self._core_sizes(rows).sum(axis=-1)

    def slice_sizes(self, row: np.ndarray) -> np.ndarray:
        """The numbers that one slice of each bond takes."""
        return self._touches @ self._core_sizes(row) / row

    def tidy(self, rows: np.ndarray) -> np.ndarray:
        """Rows within the caps, with no bond longer than the rest of either of its cores."""
        rows = np.minimum(np.maximum(rows, 1), self._highest)
        cores = self._core_sizes(rows)
        return np.minimum(rows, np.minimum(cores[..., self.first], cores[..., self.second]) // rows)

    def single_steps(self, row: np.ndarray) -> np.ndarray:
        """The structures that differ by one slice."""
        steps = np.eye(self.n_edges)
        return self.tidy(np.concatenate([row - steps[row > 1], row + steps]))

    def mutants(self, rows: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each row, a random neighbour of about the given size.

        Up to three ranks change; then some or all of the others make up the difference.
        """
        count, every = len(rows), np.arange(len(rows))
        rows, fixed = rows.copy(), np.zeros(rows.shape, bool)
        # On a sparse graph, edges that exist are picked as often as all that do not.
        exists = rows > 1
        odds = np.where(exists, np.maximum(1, self.n_edges / (1 + exists.sum(1))[:, None] - 1), 1)
        thresholds = odds.cumsum(axis=1)
        for chance in (0.9, 0.5, 0.25):
            edges = (thresholds < rng.random((count, 1)) * thresholds[:, -1:]).sum(axis=1)
            old, changes = rows[every, edges], rng.random(count) < chance
            new = np.rint(old * _FACTORS[rng.integers(len(_FACTORS), size=count)]).clip(1)
            nudged = np.where((old == 1) | (rng.random(count) < 0.5), old + 1, old - 1)
            rows[every, edges] = np.where(changes, np.where(new == old, nudged, new), old)
            fixed[every, edges] |= changes
        moving = (rows > 1) & ~fixed & (rng.random(rows.shape) < 1.5 * rng.random((count, 1)))
        cores = self._core_sizes(rows)
        total = cores.sum(axis=1)
        growth = (cores * (moving @ self._touches)).sum(axis=1) / total
        factors = np.clip(sizes / total, 0.1, 10) ** (1 / np.maximum(growth, 0.5))
        scaled = np.floor(rows * factors[:, None] + rng.random(rows.shape))
        return self.tidy(np.where(moving, scaled, rows))


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """One integer per row, different for different rows in all likelihood."""
    weights = np.cumprod(np.full(rows.shape[-1], 0x9E3779B97F4A7C15, np.uint64))
    return rows.astype(np.uint64) @ weights


def unseen(rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The indices of the rows that repeat neither an earlier one nor one in `seen`."""
    _, firsts = np.unique(fingerprints(np.concatenate([seen, rows])), return_index=True)
    return firsts[firsts >= len(seen)] - len(seen)
