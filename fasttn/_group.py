"""The processes that share one job: one, or the ranks of an MPI communicator.

Each exchange starts with a small roll call. A rank that has failed answers the next roll call
with its error, and all ranks raise it, so none is left waiting.
"""

from __future__ import annotations

import pickle
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Group:
    """Sums and agreements over the ranks of `comm`; with None, over this process alone."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.bytes_sent = 0
        self._has_failed = False

    def total(self, array: Any) -> Any:
        """The sum of an array or number over all ranks."""
        if self.size == 1:
            return array
        local = np.array(array, order="C")
        self._roll_call(local.nbytes)
        total = np.empty_like(local)
        self._comm.Allreduce(local, total)
        self.bytes_sent += local.nbytes
        return total if total.ndim else total.item()

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small value, in rank order."""
        if self.size == 1:
            return [value]
        self._roll_call(-1)
        return list(self._comm.allgather(value))

    def agree(self, array: np.ndarray) -> None:
        """Overwrite an array with rank 0's, since unlike processors may round differently."""
        if self.size > 1:
            self._roll_call(array.nbytes)
            self._comm.Bcast(array, root=0)
            self.bytes_sent += array.nbytes

    def leave(self, failure: BaseException | None) -> None:
        """End the job together; raises the first rank's failure unless this rank has its own."""
        if self.size > 1 and not self._has_failed:
            self._roll_call(-2, failure)

    def _roll_call(self, length: int, failure: BaseException | None = None) -> None:
        # The ranks mean the same exchange only if its code has no variance among them.
        code, totals = length % 1_000_003, np.empty(3, np.int64)
        self._comm.Allreduce(np.array([failure is not None, code, code * code], np.int64), totals)
        self.bytes_sent += totals.nbytes
        if totals[0]:
            self._has_failed = True
            failures = self._comm.allgather(None if failure is None else _portable(failure))
            if failure is None:
                rank, first = next((r, f) for r, f in enumerate(failures) if f is not None)
                first.add_note(f"raised on MPI rank {rank}")
                raise first
        elif int(totals[1]) ** 2 != self.size * int(totals[2]):
            self._has_failed = True
            raise RuntimeError("the MPI ranks fell out of step: give them all the same arguments")


def _portable(failure: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(failure))
    except Exception:
        return RuntimeError(f"{type(failure).__name__}: {failure}")
    return copy
