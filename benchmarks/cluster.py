"""Sweeps under MPI, memory beside a large array, and a file that is larger than the memory limit.

Times are CPU times of one thread. Under MPI the clock's time is given too, as waiting counts.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import fasttn

from .machine import describe_machine, with_peak_memory

RING = fasttn.ring(4, 6)
SWEEPS = 6
# The model's array of 1.1 TB, and the network that it assumes between its ranks.
MODEL_SHAPE, LATENCY, BANDWIDTH = (1024, 512, 512, 512), 2e-6, 5e9


def table(*rows: list[Any]) -> None:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"


def field(shape: tuple[int, ...], rows: range, out: Any = None) -> np.ndarray:
    """Some rows of a wave with 1% noise, which has no exact network behind it."""
    out = np.empty((len(rows), *shape[1:])) if out is None else out
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape[1:]), indexing="ij", sparse=True)
    for place, row in enumerate(rows):
        points = [row / shape[0], *axes]
        squares = sum((points[k] - 0.7 * points[k - 1]) ** 2 for k in range(1, len(shape)))
        noise = np.random.default_rng(row).standard_normal(shape[1:], np.float32)
        out[place] = np.sin(6 * np.sqrt(0.05 + squares)) + 0.007 * noise
    return out


def sweeps(x: np.ndarray, shape: tuple[int, ...], watch: Any, **options: Any) -> np.ndarray:
    """By how much each of the figures from `watch` rises in a typical sweep."""
    seen: list[Any] = []
    options |= {"max_iter": SWEEPS, "tol": 0, "threads": 1}
    init = fasttn.random_network(shape, RING)
    fasttn.fit(x, RING, init=init, callback=lambda _: seen.append(watch()), **options)
    return np.min(np.diff(seen, axis=0), axis=0)


class Counting:
    """A communicator that counts the exchanges of its rank, and the bytes that it hands over."""

    def __init__(self, comm: Any) -> None:
        self._comm, self.exchanges, self.bytes = comm, 0, 0

    def __getattr__(self, name: str) -> Any:
        def call(*buffers: Any) -> Any:
            self.exchanges += bool(buffers)
            self.bytes += sum(buffer.nbytes for buffer in buffers[:1])
            return getattr(self._comm, name)(*buffers)

        return call


def on_each_rank(shape: tuple[int, ...]) -> None:
    from mpi4py.MPI import COMM_WORLD as world

    comm, stops = Counting(world), np.linspace(0, shape[0], world.size + 1).astype(int)
    x = field(shape, range(*stops[world.rank : world.rank + 2]))

    def watch() -> tuple[float, ...]:
        return time.process_time(), comm.bytes, comm.exchanges, time.monotonic()

    sweeps(x, shape, watch, comm=comm)
    figures, peak = with_peak_memory(lambda: sweeps(x, shape, watch, comm=comm))
    if every := world.gather([*figures, x.nbytes, peak]):
        print(json.dumps(np.max(every, axis=0).tolist()))


def mpi(options: argparse.Namespace) -> None:
    shape = (12, 10, 10, 10) if options.quick else (96, 64, 64, 64)
    program = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if program is None:
        sys.exit("error: there is no mpiexec")
    rows, figures = [], {}
    for ranks in options.ranks:
        script = f"from {__spec__.name} import on_each_rank; on_each_rank({shape})"
        line = [program, "-n", str(ranks), sys.executable, "-m", "mpi4py", "-c", script]
        figures[ranks] = json.loads(subprocess.check_output(line, timeout=3600))
        seconds, sent, exchanges, clock, slab, peak = figures[ranks]
        times, sizes = [f"{1e3 * t:.0f} ms" for t in (seconds, clock)], map(megabytes, (slab, peak))
        rows.append([ranks, *times, *sizes, f"{sent:,.0f}", int(exchanges)])
    print(f"One sweep of a ring of rank 6 on {shape}, in float64:\n")
    table(["ranks", "CPU", "clock", "slab", "memory beside it", "bytes sent", "exchanges"], *rows)
    if len(figures) > 1:
        fewest = min(figures)
        slab = (math.ceil(shape[0] / fewest), *shape[1:])
        model(shape, _flops(slab) / figures[fewest][0], figures[max(figures)])


def _flops(shape: tuple[int, ...]) -> float:
    return fasttn.plan_cost(shape, RING, cores_only=True).flops


def model(shape: tuple[int, ...], rate: float, figures: list[float]) -> None:
    """Compute at the measured rate, and a tree for each exchange. Bytes follow the cores' size."""
    sent, exchanges = figures[1] * sum(MODEL_SHAPE) / sum(shape), figures[2]
    rows = []
    for ranks in (256, 1024, 4096):
        slab = (math.ceil(MODEL_SHAPE[0] / ranks), *MODEL_SHAPE[1:])
        talking = 2 * math.log2(ranks) * (exchanges * LATENCY + sent / BANDWIDTH)
        times = f"{_flops(slab) / rate:.2f} s", f"{1e3 * talking:.1f} ms"
        rows.append([ranks, megabytes(8 * math.prod(slab)), *times, f"{sent / 1e6:.1f} MB"])
    print(f"A model, not a measurement: {MODEL_SHAPE} at {rate / 1e9:.0f} Gflop/s a rank.\n")
    table(["ranks", "slab", "computing", "exchanging", "sent"], *rows)


def memory(options: argparse.Namespace) -> None:
    rows = []
    fasttn.warmup()
    for length in (60, 600):
        shape = (length, 8, 8, 8) if options.quick else (length, 60, 60, 60)
        x = field(shape, range(length))
        seconds, fitting = with_peak_memory(lambda x=x: sweeps(x, x.shape, time.process_time))
        searching = with_peak_memory(lambda x=x: fasttn.decompose(x, 0.03, threads=1))[1]
        peaks = [f"{megabytes(peak)} ({peak / x.nbytes:.2f}×)" for peak in (fitting, searching)]
        rows.append([megabytes(x.nbytes), f"{1e3 * seconds:.0f} ms", *peaks])
    table(["array", "sweep", "memory of `fit`", "memory of `decompose`"], *rows)


def file(options: argparse.Namespace) -> None:
    shape, rows = (20, 20, 30) if options.quick else (500, 500, 600), []
    with tempfile.TemporaryDirectory() as folder:
        field(
            shape, range(shape[0]), np.lib.format.open_memmap(f"{folder}/x.npy", "w+", "d", shape)
        )
        for line in "compress x.npy -o net.npz --error 0.02", "reconstruct net.npz -o x.npy":
            arguments = [*line.split(), "--memory-limit", "500MB", "--quiet"]
            script = (
                "import os; from fasttn._cli.main import main; from benchmarks import machine;"
                f"os.chdir({folder!r}); assert main({arguments}) == 0;"
                "print(sum(os.times()[:4]), machine._status_bytes('VmHWM'))"
            )
            seconds, peak = subprocess.check_output([sys.executable, "-c", script]).split()[-2:]
            rows.append([f"`{arguments[0]}`", f"{float(seconds):.0f} s", megabytes(int(peak))])
    print(f"A file of {megabytes(8 * math.prod(shape))} with --memory-limit 500MB:\n")
    table(["command", "CPU time", "peak resident memory"], *rows)


def main() -> None:
    parts = {part.__name__: part for part in (mpi, memory, file)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2], help="numbers of MPI ranks")
    parser.add_argument("--quick", action="store_true", help="tiny arrays, to see that it runs")
    options = parser.parse_args()
    print(describe_machine(), end="\n\n", flush=True)
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
