"""Real subprocesses, each with a timeout, and the arrays that they are tried on."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import fasttn

COMMAND = [sys.executable, "-m", "fasttn"]
# Long enough to compile on a busy machine.
TIMEOUT = 600


def environment(**changes):
    """This process's environment, in which `tests` and this fasttn import. None removes a name."""
    folders = Path(fasttn.__file__).parents[1], Path(__file__).parents[1]
    merged = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))} | changes
    return {name: str(value) for name, value in merged.items() if value is not None}


def start(arguments, **changes):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(list(map(str, arguments)), env=environment(**changes), **pipes)


def finish(process, code=0):
    """The output of a process that must end with `code`, or with any if that is None."""
    with process:
        try:
            out, err = process.communicate(timeout=TIMEOUT)
        finally:
            process.terminate()
    assert code in (None, process.returncode), f"exit {process.returncode}\n{out}\n{err}"
    return out, err


def python(script):
    return [sys.executable, "-P", "-c", textwrap.dedent(script)]


def run_python(script, **changes):
    return finish(start(python(script), **changes))


def mpiexec(ranks):
    pytest.importorskip("mpi4py")
    program = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if program is None:
        pytest.skip("there is no mpiexec")
    return [program, "-n", ranks]


def run_on_ranks(ranks, script):
    """Run a script under MPI. An exception on any rank ends them all, and fails the test."""
    return finish(start([*mpiexec(ranks), sys.executable, "-m", "mpi4py", "-c", script]))


def field(shape=(14, 12, 10, 6), noise=0.003):
    """A smooth array with no exact network behind it, so that a search has work to do."""
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij", sparse=True)
    radius = np.sqrt(0.05 + sum((axes[k] - 0.7 * axes[k - 1]) ** 2 for k in range(1, len(shape))))
    return np.sin(6 * radius) + noise * np.random.default_rng(0).standard_normal(shape)


def error_of(network, x):
    return np.sqrt(np.nansum(abs(network.to_numpy() - x) ** 2) / np.nansum(abs(x) ** 2))


class Lazy:
    """An array that is read on demand. It keeps the size of each read, and calls `on_read`."""

    def __init__(self, array, chunks=None, on_read=None):
        self._array, self._on_read, self.reads = array, on_read, []
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, chunks

    def __getitem__(self, index):
        block = np.array(self._array[index])
        self.reads.append(block.size)
        if self._on_read:
            self._on_read(len(self.reads))
        return block
