"""The array as the solvers see it: scaled to unit norm, wherever it lives."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._contraction import contract, plans
from .._contraction.cores import Cores
from .._runtime import Runtime
from .blocks import Index, block_indices, block_shape, blocks_within, spanning_unit
from .gap_bits import pack_gaps
from .slabs import join_slabs
from .source import Source
from .survey import Survey, combine, survey_blocks, times_power_of_two

_LARGEST_BLOCK, _SMALLEST_BLOCK = 2**20, 2**12
_BLOCKS_IN_MEMORY = 32
_RESIDUAL_BLOCK = 2**18
_FREE_COPY_BYTES = 100 * 10**6
_STAND_IN_ENTRIES = 5 * 10**6, 2**24
# Reading and converting an entry takes about as long as this many multiply-adds.
_COST_OF_READING = 60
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
    own = survey_blocks(map(data.stored, data.local_indices()), data.dtype)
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
    All choices that depend on memory are made for the largest slab, and so alike on all ranks.
    """

    def __init__(self, source: Source, runtime: Runtime, split_axis: int = 0) -> None:
        self.source, self.runtime, self.group = source, runtime, runtime.group
        self.is_distributed = self.group.size > 1
        self.axis_names = source.axis_names
        self.slabs = slabs = join_slabs(source, self.group, split_axis)
        self.shape, self.size, self.split_axis = slabs.shape, math.prod(slabs.shape), slabs.axis
        self.stored_dtype = slabs.stored_dtype
        self.dtype = np.result_type(self.stored_dtype, np.float64)
        self.local_index = self.global_index(tuple(slice(0, size) for size in source.shape))
        self.observed, self.has_gaps = self.size, False
        self.mantissa, self.exponent, self.discarded, self.energy = 1.0, 0, 0.0, 1.0
        self.known_spectra: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._residents: dict[np.dtype, Resident] = {}
        self._lock = threading.Lock()
        self.plan_memory()

    def plan_memory(self) -> None:
        """Share out the runtime's memory limit."""
        limit, stored, itemsize = (
            self.runtime.memory_limit,
            self.slabs.most_bytes,
            self.dtype.itemsize,
        )
        self.runtime.require_memory(_SMALLEST_BLOCK * _BLOCKS_IN_MEMORY * itemsize, "reading x")
        self.block_entries = min(_LARGEST_BLOCK, limit // (_BLOCKS_IN_MEMORY * itemsize))
        # What a sweep's intermediates, and the working copies together, may each take.
        is_in_memory = self.slabs.are_in_memory
        share = max(_FREE_COPY_BYTES, stored if is_in_memory else stored // 2)
        self.spare_bytes = min(limit // 3, share)
        self._copy_room = min(limit // 3, share if is_in_memory else _FREE_COPY_BYTES)
        usual = min(max(_STAND_IN_ENTRIES[0], stored // (8 * itemsize)), _STAND_IN_ENTRIES[1])
        self.stand_in_entries = min(usual, limit // (6 * itemsize))

    def derived(self, array: Any, split_axis: int | None = None) -> Data:
        """An array that is made from this one's scaled values, and has its share of memory."""
        data = Data(
            Source(array), self.runtime, self.split_axis if split_axis is None else split_axis
        )
        data.spare_bytes, data._copy_room = self.spare_bytes, self._copy_room
        data.stand_in_entries = self.stand_in_entries
        data.energy, data.discarded = self.energy, self.discarded
        return data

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

    @property
    def slab_entries(self) -> int:
        return math.prod(self.slabs.widest)

    def total(self, array: Any) -> Any:
        """The sum over all ranks."""
        return self.group.total(array)

    def local_indices(self, max_entries: int | None = None) -> Iterator[Index]:
        source = self.source
        entries = max_entries or self.block_entries
        return block_indices(source.shape, entries, source.chunks, source.order)

    def block_shape(self, max_entries: int) -> tuple[int, ...]:
        return block_shape(self.source.shape, max_entries, self.source.chunks, self.source.order)

    def unit_spanning(self, modes: Sequence[int]) -> list[int] | None:
        """Chunks for a pass whose blocks hold `modes` whole, if the file's own allow one."""
        return spanning_unit(self.source.shape, modes, self.block_entries, self.source.chunks)

    def global_index(self, index: Index) -> Index:
        axis, part = self.split_axis, index[self.split_axis]
        moved = slice(part.start + self.slabs.start, part.stop + self.slabs.start)
        return (*index[:axis], moved, *index[axis + 1 :])

    def blocks(self, max_entries: int | None = None) -> Iterator[Block]:
        """This rank's part, block by block. The values are fresh arrays."""
        return map(self.read, self.local_indices(max_entries))

    def stored(self, index: Index) -> tuple[np.ndarray, np.ndarray | None]:
        """`Source.read`, unless the job is to end."""
        self.runtime.before_block()
        return self.source.read(index)

    def view(self, index: Index) -> tuple[np.ndarray, float]:
        """Values that must not be changed, and the factor that makes them those of `read`."""
        if (resident := self._as_it_is(self.dtype)) is None:
            return self.read(index).values, 1.0
        self.runtime.before_block()
        return resident.values[index], resident.scale

    def read(self, index: Index) -> Block:
        """The block at slices of this rank's own part."""
        shape = [part.stop - part.start for part in index]
        if math.prod(shape) > self.block_entries and not self.source.is_in_memory:
            return self._assemble(index, self.dtype)
        return self._scaled(index)

    def _assemble(self, index: Index, dtype: np.dtype) -> Block:
        shape, source = [part.stop - part.start for part in index], self.source
        values = np.empty(shape, dtype)
        observed = np.empty(shape, bool) if self.has_gaps else None
        unit = block_shape(shape, self.block_entries, source.chunks, source.order)
        for part, place in blocks_within(index, unit):
            block = self._scaled(part)
            values[place] = block.values
            if observed is not None:
                observed[place] = block.observed
        return Block(self.global_index(index), values, observed)

    def _scaled(self, index: Index) -> Block:
        stored, observed = self.stored(index)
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
        if 0 in self.source.shape or not self.can_reside(dtype):
            return None
        with self._lock:
            if (resident := self._residents.get(dtype) or self._as_it_is(dtype)) is None:
                if sum(map(self._copy_bytes, [dtype, *self._residents])) > self._copy_room:
                    self.release()
                copy = self._assemble(tuple(slice(0, size) for size in self.source.shape), dtype)
                resident = self._residents[dtype] = Resident(copy.values, 1.0, copy.observed)
            return resident

    def can_reside(self, dtype: np.dtype) -> bool:
        has_room = self._is_plain(dtype) or self._copy_bytes(dtype) <= self._copy_room
        return has_room and self.slab_entries <= plans.MOST_ENTRIES

    def streaming_cost(self, dtype: np.dtype) -> float:
        """What reading the data anew for each core adds to a sweep, in multiply-adds."""
        return 0.0 if self.can_reside(dtype) else _COST_OF_READING * self.order * self.size

    def _copy_bytes(self, dtype: np.dtype) -> int:
        return self.slab_entries * (dtype.itemsize * (1 + self.has_gaps) + self.has_gaps)

    def _has_safe_norm(self, dtype: np.dtype) -> bool:
        low, high = _SAFE_NORMS[np.finfo(dtype).dtype.itemsize]
        return abs(self.exponent) < 900 and low < math.ldexp(self.mantissa, self.exponent) < high

    def _is_plain(self, dtype: np.dtype) -> bool:
        plain = self.slabs.plain_dtype
        is_same = plain is not None and plain == dtype
        return is_same and not self.has_gaps and self._has_safe_norm(dtype)

    def _as_it_is(self, dtype: np.dtype) -> Resident | None:
        if not self._is_plain(dtype) or 0 in self.source.shape:
            return None
        scale = 1 / math.ldexp(self.mantissa, self.exponent)
        return Resident(np.asarray(self.source.array), scale, None)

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

        # Scaling the cores spares a scaled copy of each block.
        is_direct = not self.has_gaps and cores.dtype == self.dtype
        is_direct = is_direct and self._has_safe_norm(self.dtype)
        norm = math.ldexp(self.mantissa, self.exponent) if is_direct else 1.0
        if is_direct:
            cores = cores.with_matrix(0, cores.matrix(0) * norm)

        def block_residual(index: Index) -> float:
            fit = contract.dense(cores.restrict(self.global_index(index)))
            if is_direct:
                difference = np.subtract(fit, self.stored(index)[0], out=fit, casting="unsafe")
            else:
                _, difference, observed = self.read(index)
                difference -= fit
                if observed is not None:
                    difference *= observed
            return float(np.vdot(difference, difference).real) / norm**2

        entries = self.entries_per_block(cores)
        if self.source.is_in_memory and cores.size < _RESIDUAL_BLOCK // 8:
            entries = min(entries, _RESIDUAL_BLOCK)
        parts = self.runtime.map(block_residual, self.local_indices(entries), self.reading_threads)
        return float(self.total(math.fsum(parts))) + self.discarded

    def packed_gaps(self) -> np.ndarray | None:
        """One bit per entry of the whole array, set in the gaps; None if those do not fit."""
        if self.size // 4 > self.spare_bytes:
            return None
        blocks = self.blocks(self.block_entries // 4)
        masks = ((index, observed) for index, _, observed in blocks if observed is not None)
        return self.total(pack_gaps(self.shape, masks))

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
        # A rank's own chunks must not decide whether it alone refuses.
        layout: Any = () if self.is_distributed else (self.source.chunks, self.source.order)
        entries = self.block_entries
        while True:
            shape = block_shape(self.slabs.widest, entries, *layout)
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
