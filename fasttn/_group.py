"""The processes that share one job: one, or the ranks of an MPI communicator.

Each exchange starts with a small roll call. A rank that has failed answers the next roll call
with its error, and all ranks raise it, so none is left waiting.
"""

from __future__ import annotations

import contextlib
import os
import pickle
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

# What a roll call announces, besides the number of bytes in a sum.
_GATHER, _END_OF_STAGE, _SHARE, _AGREE = -1, -2, -3, -4


class Group:
    """Sums and agreements over the ranks of `comm`; with None, over this process alone.

    `bytes_sent` counts what this rank hands to MPI. With `is_crowded`, there are more ranks than
    cores, and a rank that waits lets others run, where MPI would spin until its time is up.
    """

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not hasattr(comm, "Allreduce"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.bytes_sent = 0
        self.is_crowded = False
        self._failure: BaseException | None = None

    def total(self, array: Any) -> Any:
        """The sum of an array or number over all ranks."""
        if self.size == 1:
            return array
        local = np.array(array, order="C", copy=None)
        total = np.empty_like(local)
        self._roll_call(local.nbytes)
        self._exchange("Allreduce", local, total)
        self.bytes_sent += local.nbytes
        return total if total.ndim else total.item()

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small value, in rank order."""
        if self.size == 1:
            return [value]
        message = pickle.dumps(value)
        self._roll_call(_GATHER)
        self.bytes_sent += len(message)
        return [pickle.loads(each) for each in self._comm.allgather(message)]

    def share(self, value: Value) -> Value:
        """Rank 0's value, since unlike processors may round differently."""
        if self.size == 1:
            return value
        message = b"" if self.rank else pickle.dumps(value)
        self._roll_call(_SHARE)
        self.bytes_sent += len(message)
        message = self._comm.bcast(message, root=0)
        return pickle.loads(message) if self.rank else value

    def agree(self, array: np.ndarray) -> None:
        """`share` in place, for a contiguous array."""
        if self.size > 1:
            self._roll_call(_AGREE - array.nbytes)
            self._exchange("Bcast", array)
            self.bytes_sent += 0 if self.rank else array.nbytes

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A stage that ends on every rank or raises on every rank, after which they may go on."""
        if self.size == 1:
            yield
            return
        if self._failure is not None:
            raise self._failure
        try:
            yield
        except BaseException as failure:
            if self._failure is None:
                self._roll_call(_END_OF_STAGE, failure)
            raise
        else:
            self._roll_call(_END_OF_STAGE)
        finally:
            self._failure = None

    def _exchange(self, name: str, *buffers: np.ndarray) -> None:
        if self.is_crowded:
            request = getattr(self._comm, f"I{name.lower()}")(*buffers)
            while not request.Test():
                os.sched_yield()
        else:
            getattr(self._comm, name)(*buffers)

    def _roll_call(self, exchange: int, failure: BaseException | None = None) -> None:
        # The rank that failed has left the stage, even if some code here has caught its error.
        if self._failure is not None:
            raise self._failure
        # The ranks mean the same exchange only if its code has no variance among them.
        code, totals = exchange % 1_000_003, np.empty(3, np.int64)
        answer = np.array([failure is not None, code, code * code], np.int64)
        self._exchange("Allreduce", answer, totals)
        self.bytes_sent += totals.nbytes
        if totals[0]:
            failures = self._comm.allgather(None if failure is None else _portable(failure))
            if failure is None:
                rank, self._failure = next(pair for pair in enumerate(failures) if pair[1])
                self._failure.add_note(f"raised on MPI rank {rank}")
                raise self._failure
        elif int(totals[1]) ** 2 != self.size * int(totals[2]):
            self._failure = ValueError(
                "the MPI ranks fell out of step: give all the same arguments"
            )
            raise self._failure


def _portable(failure: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(failure))
    except Exception:
        return RuntimeError(f"{type(failure).__name__}: {failure}")
    return copy
