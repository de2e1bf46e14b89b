"""`decompose` on the other real arrays, by effort and seed, beside the floor."""

import statistics

import fasttn

from ..suite.cases import relative_error
from . import peers
from .bench import Bench, Data
from .peers import Fit
from .tables import duration, table

# The slowest come first, so that processes finish together.
_BOUNDS = {
    "video_news": 0.1,
    "hsi_indian_pines": 0.05,
    "traffic_hangzhou": 0.1,
    "fmri_nitime": 0.05,
    "climate_a1b": 0.002,
}
ARRAYS = tuple(_BOUNDS)

_SEEDS = {"best": [0], "default": [0, 1, 2], "fast": [0, 1, 2]}
_PEERS = {"TT": peers.tensor_train, "Tucker": peers.tucker}


def measure(data: Data, name: str, method: str, seed: int) -> Fit:
    x, bound = data.load(name), _BOUNDS[name]
    if method in _PEERS:
        return _PEERS[method](x, bound)
    network = fasttn.decompose(x, bound, effort=method, seed=seed, threads=1)
    if (error := relative_error(x, network.to_numpy())) > bound:
        raise AssertionError(f"decompose broke its bound on {name}: the error is {error}")
    return Fit(network.n_parameters, error, network.report.seconds)


def _cell(fits: list[Fit]) -> str:
    sizes = "–".join(f"{size:,}" for size in sorted({min(fits).size, max(fits).size}))
    if fits[0].seconds is None:
        return sizes
    return f"{sizes} ({duration(statistics.median(fit.seconds for fit in fits))})"


def run(bench: Bench) -> list[str]:
    data, names = bench.data, bench.few(ARRAYS)
    seeds = {method: bench.few(_SEEDS.get(method, [0])) for method in (*_SEEDS, *_PEERS)}
    calls = [(data, name, m, seed) for name in names for m in seeds for seed in seeds[m]]
    fits, rows = bench.map(measure, calls), []
    methods = *reversed(_SEEDS), *_PEERS
    for name in names:
        cells = [_cell([fits[data, name, m, seed] for seed in seeds[m]]) for m in methods]
        floor = fasttn.size_floor(data.load(name), _BOUNDS[name])
        rows.append([name, str(_BOUNDS[name]), floor, *cells])
    return [table(["array", "bound", "floor", *methods], rows)]
