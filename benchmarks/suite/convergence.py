"""The convergence curve of the paper's scheme for completion."""

from . import jobs


class Curve:
    """The relative change at an iteration, or at the last one if the run ended before it."""

    params, param_names = [1, 3, 10, 30, 100, 300], ["iteration"]
    unit = "relative change"

    def setup_cache(self) -> list[float]:
        return [step.change for step in jobs.complete("paper").network.report.history]

    def track_change(self, changes: list[float], iteration: int) -> float:
        return changes[:iteration][-1]
