"""How much of each kind of work a search does, by effort and by the cost of a sweep."""

from typing import NamedTuple


class Stage(NamedTuple):
    """One part of a search.

    A "grow" tries each bond for `amount` sweeps, and ends with a fit of `sweeps`. A "screen" gives `amount` new structures per edge a fit of `sweeps`. A "race" takes the best
    `amount` fits on to that age. A "tighten" spends as much as `amount` fits of that length on
    neighbours of the winners.
    """

    kind: str
    amount: float
    sweeps: int


class Programme(NamedTuple):
    """The stages, and the multiply-adds beyond which a large problem gets less of each."""

    stages: tuple[Stage, ...]
    most_work: float

    def pace(self, cost: float) -> float:
        """The share of the stages' work to do, where one sweep has this cost."""
        sweeps = sum(s.amount * s.sweeps * (10 if s.kind == "screen" else 1) for s in self.stages)
        return min(1.2, (cost / 1e7) ** -0.2, self.most_work / (cost * sweeps))


PROGRAMMES = {
    "fast": Programme((Stage("grow", 2, 20), Stage("tighten", 2.5, 40)), 3e11),
    "default": Programme(
        (
            Stage("grow", 3, 50),
            Stage("screen", 2.5, 16),
            Stage("race", 2, 80),
            Stage("screen", 2.5, 16),
            Stage("race", 6, 40),
            Stage("race", 2, 120),
            Stage("tighten", 6, 100),
        ),
        1.5e12,
    ),
    "best": Programme(
        (
            Stage("grow", 5, 100),
            Stage("screen", 6, 24),
            Stage("race", 4, 150),
            Stage("screen", 18, 24),
            Stage("race", 24, 60),
            Stage("race", 10, 200),
            Stage("race", 4, 500),
            Stage("tighten", 14, 400),
        ),
        1.5e13,
    ),
}
