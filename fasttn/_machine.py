"""What this process may use of the machine, and BLAS held to one thread while a job runs."""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ASSUMED_MEMORY = 4 * 2**30
# Reading the cgroups takes as long as a small job.
_SECONDS_TO_REMEMBER = 10


def allowed_cores() -> frozenset[int]:
    """The cores on which the scheduler lets this process run."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return frozenset(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1))


def default_threads(sharers: int = 1) -> int:
    """A process's share of the allowed cores, within OMP_NUM_THREADS and the cgroup's quota."""
    cores = int(min(len(allowed_cores()), _own_limits()[1])) // sharers
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(cores, int(asked)) if asked.isdecimal() and int(asked) > 0 else cores)


def usable_memory() -> int:
    """The machine's memory in bytes, or the tightest limit of this process's cgroups."""
    physical = _ASSUMED_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(min(physical, _own_limits()[0]))


def _own_limits() -> tuple[float, float]:
    return _limits_during(time.monotonic() // _SECONDS_TO_REMEMBER)


@functools.lru_cache(maxsize=1)
def _limits_during(_period: float) -> tuple[float, float]:
    return cgroup_limits(Path("/"))


def cgroup_limits(root: Path) -> tuple[float, float]:
    """The bytes and the cores that this process's cgroups allow, in version 1 or 2."""
    memory = cores = math.inf
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and not {"memory", "cpu"} & set(controllers.split(",")):
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / f for f in (own, *own.parents)):
            names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            memory = min([memory, *_numbers(folder, names)])
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            if len(quota := _numbers(folder, names)) == 2:
                cores = min(cores, math.ceil(quota[0] / quota[1]))
    return memory, cores


def _numbers(folder: Path, names: list[str]) -> list[int]:
    """The numbers in some files. "max" and -1, which mean no limit, are left out."""
    words = (word for name in names for word in _read(folder / name).split())
    return [int(word) for word in words if word.isdecimal()]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


@functools.cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg.cython_blas  # noqa: F401  (threadpoolctl sees only loaded libraries)
    import threadpoolctl

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@functools.cache
def arithmetic() -> tuple[Any, ...]:
    """All that decides how sums are rounded: processes that agree on it get the same bits."""
    import llvmlite.binding as llvm
    import numba
    import numpy

    details = [library.info() for library in _blas_libraries()]
    blas = [(each.get("version"), each.get("architecture")) for each in details]
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return processor, sorted(blas, key=repr), numba.__version__, numpy.__version__


def _is_set_per_thread(library: Any) -> bool:
    import threadpoolctl

    is_local = library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    return is_local and hasattr(threadpoolctl.OpenBLASController, "clear_controlling_thread")


def _set_threads(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        # The public way ignores all threads but one, and a job may begin and end on any.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def hold_blas(per_thread: bool) -> dict[Any, int]:
    """Set the libraries of one kind to one thread; returns what they were set to."""
    libraries = [each for each in _blas_libraries() if _is_set_per_thread(each) == per_thread]
    earlier = {library: library.get_num_threads() for library in libraries}
    _set_threads(dict.fromkeys(libraries, 1))
    return earlier


class _SerialBlas:
    """The first job in changes a process-wide setting, and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._earlier: dict[Any, int] = {}

    def forget_other_threads(self) -> None:
        if self._jobs:
            _set_threads(self._earlier)
        self._lock, self._jobs = threading.Lock(), 0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            own = hold_blas(per_thread=True)
            if self._jobs == 0:
                self._earlier = hold_blas(per_thread=False)
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                _set_threads(own | self._earlier if self._jobs == 1 else own)
                self._jobs = max(0, self._jobs - 1)


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget_other_threads)
