"""What this process may use of the machine, and BLAS held to one thread while a job runs."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ASSUMED_MEMORY = 4 * 2**30


def usable_cores() -> int:
    """The cores that the scheduler allows, or fewer if OMP_NUM_THREADS says so."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(asked)) if asked.isdecimal() and int(asked) > 0 else cores


def usable_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the tightest limit of this process's cgroups."""
    limits = [_ASSUMED_MEMORY]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            values = (_read(mount / folder / name).strip() for folder in (own, *own.parents))
            limits += [int(value) for value in values if value.isdecimal()]
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


@functools.cache
def _blas_libraries() -> Any:
    import scipy.linalg.cython_blas  # noqa: F401  (threadpoolctl sees only loaded libraries)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """The setting is process-wide, so the first job in changes it and the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._limiter: Any = None

    def forget_other_threads(self) -> None:
        if self._jobs:
            self._limiter.restore_original_limits()
        self._lock, self._jobs = threading.Lock(), 0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._jobs == 0:
                self._limiter = _blas_libraries().limit(limits=1)
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                if self._jobs == 1:
                    self._limiter.restore_original_limits()
                self._jobs = max(0, self._jobs - 1)


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget_other_threads)
