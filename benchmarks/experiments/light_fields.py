"""Size against error on the light fields, for the search and for fixed kinds of network."""

import itertools
import time
from collections.abc import Callable

import numpy as np

import fasttn

from ..suite.cases import Ranks, relative_error
from . import peers, plots
from .bench import Bench, Data
from .peers import Fit
from .tables import duration, percent, table

ARRAYS = "lf_knights", "lf_lenslet", "lf_toys"

_BOUNDS = 0.1, 0.05, 0.01
_GAMMAS = 10 ** np.arange(-2, -7.1, -0.5)
_GROWTH, _SWEEPS_PER_RUNG = 1.1, 20
# Seconds that a method may spend on one array, over all its settings.
_SVDINSTN_BUDGET, _FIXED_GRAPH_BUDGET, _QUICK_BUDGET = 45, 20, 0.3
_WORTH_REFINING = 1.5


def _scored(x: np.ndarray, network: fasttn.Network, seconds: float | None = None) -> Fit:
    error = relative_error(x, network.to_numpy())
    return Fit(network.n_parameters, error, seconds or network.report.seconds)


def _over_gamma(x: np.ndarray, budget: float) -> list[Fit]:
    """Falling values of gamma, and two more between neighbours that straddle a bound."""
    deadline, fits = time.monotonic() + budget, {}

    def error_at(gamma: float) -> float:
        left = max(0.0, deadline - time.monotonic())
        network = fasttn.svdinstn(x, gamma, threads=1, time_limit=left)
        if network.report.stopped and fits:
            raise TimeoutError
        fits[gamma] = _scored(x, network)
        return fits[gamma].error

    try:
        error_at(_GAMMAS[0])
        for loose, tight in itertools.pairwise(_GAMMAS):
            if error_at(tight) <= _BOUNDS[-1]:
                break
            for bound in _BOUNDS:
                is_between = fits[tight].error <= bound < fits[loose].error
                high, low = loose, tight
                for _ in range(2 if is_between and fits[tight].seconds < _WORTH_REFINING else 0):
                    middle = (high * low) ** 0.5
                    high, low = (high, middle) if error_at(middle) <= bound else (middle, low)
    except TimeoutError:
        pass
    return list(fits.values())


def _over_ranks(x: np.ndarray, graph: Callable[..., Ranks], budget: float) -> list[Fit]:
    """The edges' ranks raised in turn, each fit going on from the last; seconds add up."""
    began, ranks = time.monotonic(), dict.fromkeys(graph(x.ndim, 2), 1)
    edges, fits, network = itertools.cycle(list(ranks)), [], None
    while (left := began + budget - time.monotonic()) > 0:
        ranks[next(edges)] += 1
        if fits and fasttn.random_network(x.shape, ranks).n_parameters < _GROWTH * fits[-1].size:
            continue
        options = {"max_iter": _SWEEPS_PER_RUNG, "time_limit": left, "threads": 1}
        network = fasttn.fit(x, ranks, init=network, **options)
        fits.append(_scored(x, network, time.monotonic() - began))
        if fits[-1].error <= _BOUNDS[-1]:
            break
    return fits


def measure(data: Data, name: str, method: str) -> list[Fit]:
    x = data.load(name)
    if method == "decompose":
        return [_scored(x, fasttn.decompose(x, bound, threads=1)) for bound in _BOUNDS]
    if method == "svdinstn":
        return _over_gamma(x, _QUICK_BUDGET if data.quick else _SVDINSTN_BUDGET)
    if method in ("ring", "fully connected"):
        graph = fasttn.ring if method == "ring" else fasttn.full
        return _over_ranks(x, graph, _QUICK_BUDGET if data.quick else _FIXED_GRAPH_BUDGET)
    peer = peers.tensor_train if method == "TT" else peers.tucker
    return [peer(x, bound) for bound in _BOUNDS]


_METHODS = "decompose", "svdinstn", "ring", "fully connected", "TT", "Tucker"


def _smallest(fits: list[Fit], bound: float) -> Fit | None:
    return min((fit for fit in fits if fit.error <= bound), default=None)


def _cell(fit: Fit | None) -> str:
    if fit is None:
        return "out of time"
    return f"{fit.size:,}" + (f" ({duration(fit.seconds)})" if fit.seconds else "")


def run(bench: Bench) -> list[str]:
    names, data = bench.few(ARRAYS), bench.data
    fits = bench.map(measure, [(data, name, method) for method in _METHODS for name in names])
    rows = []
    for name, bound in itertools.product(names, _BOUNDS):
        best = [_smallest(fits[data, name, method], bound) for method in _METHODS]
        ratio = percent(best[0].size / data.load(name).size)
        rows.append([name, str(bound), ratio, *map(_cell, best)])
    figure, axes = plots.panels(names, "relative error", "numbers stored")
    for name, panel in zip(names, axes, strict=True):
        for method, colour, marker in zip(_METHODS, plots.COLOURS, "oD..^s", strict=True):
            points = sorted((fit.error, fit.size) for fit in fits[data, name, method])
            style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
            if method == "decompose":
                style |= {"markersize": 6, "linewidth": 2, "zorder": 3}
            shown = [point for point in points if point[0] <= 2 * _BOUNDS[0]]
            panel.plot(*np.reshape(shown, (-1, 2)).T, label=method, **style)
        plots.plain_ticks(panel, [0.01, 0.02, 0.05, 0.1, 0.2])
    plots.add_legend(figure)
    header = "array", "bound", "CR of `decompose`", "`decompose`", "`svdinstn`", *_METHODS[2:]
    picture = bench.picture(figure, "size-against-error", "Size against error for six methods")
    return [table(header, rows), picture]
