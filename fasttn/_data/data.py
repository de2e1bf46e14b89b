"""The array as the solvers see it: scaled to unit norm, wherever it lives."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arguments import whole_number
from .._contraction import contract, plans
from .._contraction.cores import Cores
from .._limits import check_shape
from .._runtime import Runtime
from .blocks import Index, block_indices, block_shape
from .source import Source, stored_dtype
from .survey import Survey, combine, survey_blocks, times_power_of_two

_LARGEST_BLOCK, _SMALLEST_BLOCK = 2**20, 2**12
_BLOCKS_IN_MEMORY = 32
_FREE_COPY_BYTES = 64 * 10**6
# The norms between which an array is contracted as it is, by the size of its real dtype.
_SAFE_NORMS = {4: (1e-12, 1e12), 8: (1e-100, 1e100)}


class Block(NamedTuple):
    """A part of the array: its global slices, its scaled values with 0 in gaps, and its mask."""

    index: Index
    values: np.ndarray
    observed: np.ndarray | None


class Resident(NamedTuple):
    """This rank's whole part, in C order; `scale * values` is the scaled data."""

    values: np.ndarray
    scale: float
    observed: np.ndarray | None


def open_data(x: Any, runtime: Runtime, mask: Any = None, split_axis: int = 0) -> Data:
    """Check an array and its mask, and survey them. Under MPI, `x` is this rank's slab."""
    data = Data(Source(x, mask), runtime, split_axis)
    own = survey_blocks(data.source, data.local_indices(), data.dtype)
    survey = combine(runtime.group.gather(own))
    if survey.observed == 0:
        raise ValueError("x has no observed entry: every one is NaN or masked")
    data.adopt(survey)
    return data


class Data:
    """An array in memory, on disk or spread over ranks, divided by the norm of what is observed.

    That norm is `mantissa * 2**exponent`. An array that stands in for a larger one lacks the
    share `discarded` of its squared norm, and errors include that share. `energy` is the
    squared norm with that share, which is more than 1 only where gaps have been filled.
    """

    def __init__(self, source: Source, runtime: Runtime, split_axis: int = 0) -> None:
        self.source, self.runtime, self.group = source, runtime, runtime.group
        self.is_distributed = self.group.size > 1
        self.axis_names = source.axis_names
        self._join_slabs(split_axis)
        self.dtype = np.result_type(self.stored_dtype, np.float64)
        block_bytes = _BLOCKS_IN_MEMORY * self.dtype.itemsize
        runtime.require_memory(_SMALLEST_BLOCK * block_bytes, "reading x")
        self.block_entries = min(_LARGEST_BLOCK, runtime.memory_limit // block_bytes)
        # What a working copy, and a sweep's intermediates, may each take.
        share = source.nbytes if source.is_in_memory else source.nbytes // 2
        share = max(self.group.gather(share))
        self.spare_bytes = min(runtime.memory_limit // 3, max(share, _FREE_COPY_BYTES))
        self.observed, self.has_gaps = self.size, False
        self.mantissa, self.exponent, self.discarded, self.energy = 1.0, 0, 0.0, 1.0
        self._residents: dict[np.dtype, Resident | None] = {}
        self._lock = threading.Lock()

    def _join_slabs(self, split_axis: int) -> None:
        local, order = self.source.shape, len(self.source.shape)
        slabs = self.group.gather((local, stored_dtype(self.source.array.dtype), split_axis))
        if not order:
            check_shape(local)
        if whole_number(split_axis, "split_axis", least=-order) >= order:
            raise ValueError(f"split_axis is {split_axis}, but x has {order} modes")
        axis = self.split_axis = split_axis % order
        across = {(len(shape), shape[:axis], shape[axis + 1 :], a) for shape, _, a in slabs}
        if len(across) > 1:
            shapes = [shape for shape, _, _ in slabs]
            raise ValueError(f"the ranks' slabs of x must differ only in mode {axis}: {shapes}")
        lengths = [shape[axis] for shape, _, _ in slabs]
        self.shape = (*local[:axis], sum(lengths), *local[axis + 1 :])
        check_shape(self.shape)
        self.size = math.prod(self.shape)
        self.stored_dtype = np.result_type(*(dtype for shape, dtype, _ in slabs if shape[axis]))
        self._start = sum(lengths[: self.group.rank])
        self.local_index = self.global_index(tuple(slice(0, size) for size in local))

    def adopt(self, survey: Survey) -> None:
        self.observed, self.has_gaps = survey.observed, survey.observed < self.size
        self.mantissa, shift = math.frexp(math.sqrt(survey.energy))
        self.exponent = survey.exponent + shift

    @property
    def order(self) -> int:
        return len(self.shape)

    @property
    def is_zero(self) -> bool:
        return self.mantissa == 0

    def total(self, array: Any) -> Any:
        """The sum over all ranks."""
        return self.group.total(array)

    def local_indices(self, max_entries: int | None = None) -> Iterator[Index]:
        source = self.source
        entries = max_entries or self.block_entries
        return block_indices(source.shape, entries, source.chunks, source.order)

    def block_shape(self, max_entries: int) -> tuple[int, ...]:
        return block_shape(self.source.shape, max_entries, self.source.chunks, self.source.order)

    def global_index(self, index: Index) -> Index:
        axis, part = self.split_axis, index[self.split_axis]
        moved = slice(part.start + self._start, part.stop + self._start)
        return (*index[:axis], moved, *index[axis + 1 :])

    def blocks(self, max_entries: int | None = None) -> Iterator[Block]:
        """This rank's part, block by block. The values are fresh arrays."""
        return map(self.read, self.local_indices(max_entries))

    def read(self, index: Index) -> Block:
        """The block at slices of this rank's own part."""
        stored, observed = self.source.read(index)
        beyond = self.exponent if abs(self.exponent) > 900 else 0
        scale = math.ldexp(1 / (self.mantissa or 1), beyond - self.exponent)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            values = np.multiply(stored, scale, dtype=self.dtype, order="C", casting="unsafe")
            values = times_power_of_two(values, -beyond)
        if not self.has_gaps:
            return Block(self.global_index(index), values, None)
        present = np.equal(stored, stored, order="C")
        if observed is not None:
            present &= observed
        np.copyto(values, 0, where=~present)
        return Block(self.global_index(index), values, present)

    def resident(self, dtype: np.dtype) -> Resident | None:
        """This rank's part in `dtype`: the user's own array, a copy if one fits, or None."""
        with self._lock:
            if dtype not in self._residents:
                if sum(map(self._copy_bytes, [dtype, *self._residents])) > self.spare_bytes:
                    self.release()
                self._residents[dtype] = self._as_it_is(dtype) or self._copy(dtype)
            return self._residents[dtype]

    def can_reside(self, dtype: np.dtype) -> bool:
        return self._as_it_is(dtype) is not None or self._copy_bytes(dtype) <= self.spare_bytes

    def _copy_bytes(self, dtype: np.dtype) -> int:
        return math.prod(self.source.shape) * (dtype.itemsize * (1 + self.has_gaps) + self.has_gaps)

    def _as_it_is(self, dtype: np.dtype) -> Resident | None:
        array, (low, high) = self.source.array, _SAFE_NORMS[np.finfo(dtype).dtype.itemsize]
        if not self.source.is_in_memory or self.has_gaps or abs(self.exponent) > 900:
            return None
        norm = math.ldexp(self.mantissa, self.exponent)
        is_plain = array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned
        if is_plain and low < norm < high and 0 < array.size <= plans.MOST_ENTRIES:
            return Resident(np.asarray(array), 1 / norm, None)
        return None

    def _copy(self, dtype: np.dtype) -> Resident | None:
        entries = math.prod(self.source.shape)
        if not 0 < entries <= plans.MOST_ENTRIES or self._copy_bytes(dtype) > self.spare_bytes:
            return None
        values = np.empty(self.source.shape, dtype)
        observed = np.empty(self.source.shape, bool) if self.has_gaps else None
        for index in self.local_indices():
            block = self.read(index)
            values[index] = block.values
            if observed is not None:
                observed[index] = block.observed
        return Resident(values, 1.0, observed)

    def release(self) -> None:
        """Let go of any working copy."""
        self._residents = {}

    def project(self, cores: Cores, mode: int, filler: Cores | None = None) -> np.ndarray:
        """X_(k) M_k^H over all ranks, with `filler`'s entries in the gaps, or else zeros."""
        projection = np.zeros_like(cores.matrix(mode))
        for block in self.blocks(self.entries_per_block(cores, mode)):
            part = cores.restrict(block.index)
            projection[block.index[mode]] += contract.project(fill(block, filler), part, mode)
        return self.total(projection)

    def residual(self, cores: Cores) -> float:
        """The squared error on the observed entries, from the real residual."""

        def block_residual(index: Index) -> float:
            block = self.read(index)
            difference = block.values
            difference -= contract.dense(cores.restrict(block.index))
            if block.observed is not None:
                difference *= block.observed
            return float(np.vdot(difference, difference).real)

        indices = self.local_indices(self.entries_per_block(cores))
        parts = self.runtime.map(block_residual, indices, self.reading_threads)
        return float(self.total(math.fsum(parts))) + self.discarded

    def packed_gaps(self) -> np.ndarray | None:
        """One bit per entry of the whole array, set in the gaps; None if those do not fit."""
        length = -(-self.size // 8)
        if 2 * length > self.spare_bytes:
            return None
        packed = np.zeros(length, np.uint8)
        for block in self.blocks(self.block_entries // 4):
            assert block.observed is not None
            places = np.nonzero(~block.observed)
            moved = tuple(own + part.start for own, part in zip(places, block.index, strict=True))
            flat = np.ravel_multi_index(moved, self.shape)
            np.add.at(packed, flat >> 3, (128 >> (flat & 7)).astype(np.uint8))
        return self.total(packed)

    @property
    def reading_threads(self) -> int:
        """File readers are not all safe to share between threads, and each holds a few blocks."""
        is_shareable = self.source.is_in_memory and (
            self.source.mask is None or isinstance(self.source.mask, np.ndarray)
        )
        block_bytes = 4 * self.block_entries * self.dtype.itemsize
        return max(1, self.spare_bytes // block_bytes) if is_shareable else 1

    def entries_per_block(self, cores: Cores, mode: int | None = None) -> int:
        """The largest block whose contraction with `cores` keeps within the spare memory."""
        entries = self.block_entries
        while True:
            shape = self.block_shape(entries)
            plan = plans.dense_plan(shape, cores.ranks)
            if mode is not None:
                plan = plans.projection_plan(shape, cores.ranks, range(mode, mode + 1))
            needed = plan.work_entries * cores.dtype.itemsize
            if needed <= self.spare_bytes // 2 or entries <= _SMALLEST_BLOCK:
                self.runtime.require_memory(needed, "contracting the network")
                return entries
            entries //= 2


def fill(block: Block, filler: Cores | None) -> np.ndarray:
    """The block's values, with the network's entries in its gaps."""
    if filler is None or block.observed is None:
        return block.values
    return np.where(block.observed, block.values, contract.dense(filler.restrict(block.index)))
