"""Measured cost against the paper's formula and against the plans' own counts."""

from .scaling import SWEEPS, Point, growth_exponent, measure
from .steps import ROUTES

Sweeps = dict[str, list[Point]]


class _Swept:
    """asv runs a `setup_cache` once for all the classes that inherit it."""

    def setup_cache(self) -> Sweeps:
        return {name: [measure(at, 0.1) for at in settings] for name, settings in SWEEPS.items()}


class _PerOperation(_Swept):
    variable: str
    unit = "seconds"

    def __init__(self) -> None:
        self._values = [setting["NIR".index(self.variable)] for setting in SWEEPS[self.variable]]
        self.params, self.param_names = [self._values, list(ROUTES)], [self.variable, "route"]

    def _point(self, sweeps: Sweeps, value: int) -> Point:
        return sweeps[self.variable][self._values.index(value)]

    def track_seconds_per_paper_operation(self, sweeps: Sweeps, value: int, route: str) -> float:
        point = self._point(sweeps, value)
        return point.seconds[route] / point.formula

    def track_seconds_per_planned_flop(self, sweeps: Sweeps, value: int, route: str) -> float:
        point = self._point(sweeps, value)
        return point.seconds[route] / point.flops[route]


class Order(_PerOperation):
    variable = "N"


class Size(_PerOperation):
    variable = "I"


class Rank(_PerOperation):
    variable = "R"


class Growth(_Swept):
    params, param_names = [list(SWEEPS), list(ROUTES)], ["variable", "route"]
    unit = "exponent"

    def track_exponent(self, sweeps: Sweeps, variable: str, route: str) -> float:
        points = sweeps[variable]
        return growth_exponent(variable, points, [point.seconds[route] for point in points])
