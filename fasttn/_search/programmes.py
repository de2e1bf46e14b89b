"""How much of each kind of work a search does, by effort and by the cost of a sweep."""

from typing import NamedTuple

_TRIALS = {"screen": 10, "vary": 10, "grow": 0.5}


class Stage(NamedTuple):
    """One part of a search.

    A "grow" tries each bond for `amount` sweeps, and ends with a fit of `sweeps`. A "screen" or
    "vary" gives `amount` new structures per edge a fit of `sweeps`; a screen fades out towards
    `least_pace`. A "race" takes the best `amount` fits on to the age `sweeps`. A "tighten" or
    "retry" spends as much as `amount` fits of that length.
    """

    kind: str
    amount: float
    sweeps: int
    least_pace: float = 0.48


class Programme(NamedTuple):
    """The stages, and the multiply-adds beyond which a large problem gets less of each."""

    stages: tuple[Stage, ...]
    most_work: float

    def pace(self, cost: float, edges: int, entries: int, size: float) -> float:
        """The share of the stages' work to do, for sweeps of this cost on networks of this size."""
        # Cheap sweeps buy more trials where there are many graphs to try.
        pace = min(
            (cost / 1e7) ** (-0.24 if cost > 1e7 else -0.35),
            max(0.7, min(edges / 8, entries / 5e4)),
        )
        # Nobody wants to wait long for a small array, or for one that hardly shrinks.
        most_work = (
            self.most_work * min(1.0, 0.02 + entries / 4e5) / (1 + 30 * (size / entries) ** 2)
        )
        sweeps = sum(
            stage.amount * stage.sweeps * _TRIALS.get(stage.kind, 1) for stage in self.stages
        )
        return min(pace, most_work / (cost * sweeps))


PROGRAMMES = {
    "fast": Programme((Stage("grow", 2, 20), Stage("tighten", 1.5, 30)), 3e11),
    "default": Programme(
        (
            Stage("grow", 3, 50),
            Stage("screen", 2.5, 14),
            Stage("race", 2, 60),
            Stage("screen", 2, 14),
            Stage("race", 4, 40),
            Stage("vary", 3, 12),
            Stage("race", 7, 40),
            Stage("race", 3, 90),
            Stage("tighten", 2, 100),
            Stage("retry", 5, 90),
            Stage("tighten", 1, 100),
        ),
        1.5e12,
    ),
    "best": Programme(
        (
            Stage("grow", 5, 100),
            Stage("screen", 8, 22, least_pace=0.25),
            Stage("race", 6, 150),
            *(
                Stage("screen", 5, 22, least_pace=0.25),
                Stage("vary", 6, 16),
                Stage("race", 16, 60),
                Stage("race", 6, 250),
                Stage("tighten", 2, 300),
                Stage("retry", 4, 200),
            )
            * 2,
            Stage("race", 4, 800),
            Stage("tighten", 3, 600),
        ),
        1.5e13,
    ),
}
