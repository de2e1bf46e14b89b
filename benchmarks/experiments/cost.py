"""The measured cost of an iteration against the paper's formula."""

from typing import Any

from ..suite.scaling import SWEEPS, Point, growth_exponent, measure
from ..suite.steps import ROUTES
from . import plots
from .bench import Bench
from .speed import product_speed
from .tables import duration, figure, table

ARRAYS = ()

_VARIABLES = {"N": "order N", "I": "mode size I", "R": "rank R"}
_GROWS_WITH = {"N": "N (power of the entries, I^N)", "I": "I", "R": "R"}


def _held(variable: str, point: Point) -> str:
    pairs = zip(SWEEPS, point.setting, strict=True)
    return ", ".join(f"{name} = {value}" for name, value in pairs if name != variable)


def _figure(sweeps: dict[str, list[Point]], speed: float) -> Any:
    titles = [_held(variable, points[0]) for variable, points in sweeps.items()]
    drawing, axes = plots.panels(titles, "", "seconds per iteration")
    for index, (panel, (variable, points)) in enumerate(zip(axes, sweeps.items(), strict=True)):
        values = [point.setting[index] for point in points]
        predicted = [point.formula / speed for point in points]
        panel.plot(values, predicted, ":", color="black", label="the paper's formula")
        for route, colour in zip(ROUTES, plots.COLOURS, strict=False):
            measured = [point.seconds[route] for point in points]
            planned = [point.flops[route] / speed for point in points]
            panel.plot(values, measured, "o-", color=colour, label=f"{route}, measured")
            panel.plot(values, planned, "--", color=colour, label=f"{route}, the plan's flops")
        panel.set(xlabel=_VARIABLES[variable], xscale="linear" if variable == "N" else "log")
        plots.plain_ticks(panel, values)
    plots.add_legend(drawing)
    return drawing


def _exponents(variable: str, points: list[Point]) -> list[str]:
    series = [[point.formula for point in points]]
    for route in reversed(ROUTES):
        series += [[p.flops[route] for p in points], [p.seconds[route] for p in points]]
    exponents = (growth_exponent(variable, points, costs) for costs in series)
    return [_GROWS_WITH[variable], *(f"{exponent:.1f}" for exponent in exponents)]


def _row(point: Point) -> list[object]:
    row: list[object] = [", ".join(map(str, point.setting)), f"{point.formula:.1e}"]
    for route in reversed(ROUTES):
        flops, seconds = point.flops[route], point.seconds[route]
        row += [f"{flops:.1e}", duration(seconds), figure(flops / seconds / 1e9, 2)]
    return row


def run(bench: Bench) -> list[str]:
    count, seconds = (3, 0.0) if bench.quick else (None, 0.5)
    sweeps = {name: [measure(at, seconds) for at in SWEEPS[name][:count]] for name in SWEEPS}
    speed = product_speed(1, bench.quick)
    routes = list(reversed(ROUTES))
    slopes = [f"{route}, {kind}" for route in routes for kind in ("plan", "measured")]
    columns = [name for route in routes for name in (f"{route}: flops", "time", "Gflop/s")]
    ends = [_row(point) for points in sweeps.values() for point in (points[0], points[-1])]
    return [
        bench.picture(_figure(sweeps, speed), "cost", "Measured cost against the formula"),
        f"Counts are drawn as seconds at {speed / 1e9:.0f} Gflop/s, the speed of a large matrix "
        "product in the same run. Growth exponents, fitted to each sweep's three largest points:",
        table(["growth with", "formula", *slopes], [_exponents(*item) for item in sweeps.items()]),
        "The ends of each sweep:",
        table(["N, I, R", "formula", *columns], ends),
    ]
