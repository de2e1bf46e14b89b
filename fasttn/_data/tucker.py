"""A smaller stand-in for the array: each mode projected on its leading singular vectors.

The bases are orthonormal, so a network's squared error on the array is its error on the stand-in
plus the energy that the projection discarded.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._contraction.cores import Cores
from .blocks import block_indices
from .data import Data
from .source import Source
from .spectra import multiply_mode, unfolding_gram
from .train import kept_and_left

_LONGEST_MODE = 2048
_LEAST_SAVING = 0.1
# Gram matrices resolve energies no finer than this.
_RESOLUTION = 1e-14


class Reduced(NamedTuple):
    """The stand-in, and a (mode size, kept) basis for each mode that was projected."""

    data: Data
    bases: dict[int, np.ndarray]

    def then(self, further: Reduced) -> Reduced:
        """The reduction that a `further` one of the stand-in amounts to."""
        bases = self.bases | further.bases
        for mode in self.bases.keys() & further.bases.keys():
            bases[mode] = self.bases[mode] @ further.bases[mode]
        return Reduced(further.data, bases)

    def expand(self, cores: Cores) -> Cores:
        """The same network, for the original array."""
        matrices = cores.matrices()
        for mode, basis in self.bases.items():
            matrices[mode] = basis @ matrices[mode]
        return Cores.from_matrices(matrices, cores.ranks)

    def contract(self, cores: Cores) -> Cores:
        """The nearest network for the stand-in."""
        matrices = cores.matrices()
        for mode, basis in self.bases.items():
            matrices[mode] = basis.conj().T @ matrices[mode]
        return Cores.from_matrices(matrices, cores.ranks)


def reduce_modes(data: Data, allowance: float) -> Reduced:
    """Discard at most `allowance` more of the squared norm, if what is left fits in memory.

    Arrays with gaps stay as they are, and so does the mode that MPI ranks share.
    """
    if data.has_gaps or allowance < _RESOLUTION * max(data.shape):
        return Reduced(data, {})
    modes = sorted(range(data.order), key=lambda mode: data.shape[mode])
    modes = [k for k in modes if data.shape[k] > 1]
    modes = [k for k in modes if not (data.is_distributed and k == data.split_axis)]
    bases: dict[int, np.ndarray] = {}
    pending: dict[int, np.ndarray] = {}
    for done, mode in enumerate(modes):
        spectrum = _mode_spectrum(data, mode)
        if spectrum is None:
            continue
        energies, vectors = spectrum
        kept, left = kept_and_left(energies, allowance / (len(modes) - done))
        if kept <= (1 - _LEAST_SAVING) * data.shape[mode]:
            allowance -= left
            pending[mode] = np.ascontiguousarray(vectors[:, :kept])
        if pending and 3 * _local_bytes(data, pending) <= 2 * data.spare_bytes:
            data = _projected(data, pending)
            bases |= pending
            pending = {}
    return Reduced(data, bases)


def _local_bytes(data: Data, bases: dict[int, np.ndarray]) -> int:
    return max(data.group.gather(math.prod(_local_shape(data, bases)))) * data.dtype.itemsize


def _local_shape(data: Data, bases: dict[int, np.ndarray]) -> list[int]:
    return [bases[k].shape[1] if k in bases else size for k, size in enumerate(data.source.shape)]


def _mode_spectrum(data: Data, mode: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The squared singular values of a mode's unfolding, falling, and its left vectors."""
    size, itemsize = data.shape[mode], data.dtype.itemsize
    rest = data.size // size
    if size > 2 * rest and rest <= _LONGEST_MODE and not data.is_distributed:
        if 4 * data.size * itemsize > data.spare_bytes:
            return None
        whole = data.read(data.local_index).values
        vectors, values, _ = np.linalg.svd(_unfold(whole, mode), full_matrices=False)
        return values**2, vectors
    if size > _LONGEST_MODE or 5 * size * size * itemsize > data.spare_bytes:
        return None
    chunks = list(data.source.chunks or [1] * data.order)
    if math.prod(chunks) // chunks[mode] * size > data.block_entries:
        chunks = [1] * data.order
    chunks[mode] = size
    gram = np.zeros((size, size), data.dtype)
    for index in block_indices(data.source.shape, data.block_entries, chunks, data.source.order):
        gram += unfolding_gram(data.read(index).values, (mode,))[0]
    energies, vectors = np.linalg.eigh(data.total(gram))
    data.group.agree(energies)
    data.group.agree(vectors := np.ascontiguousarray(vectors))
    return np.maximum(energies[::-1], 0), vectors[:, ::-1]


def _unfold(values: np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(values, mode, 0).reshape(values.shape[mode], -1)


def _projected(data: Data, bases: dict[int, np.ndarray]) -> Data:
    core = np.zeros(_local_shape(data, bases), data.dtype)
    for index in data.local_indices():
        values = data.read(index).values
        # Modes that the block spans shrink it, so they go first.
        for mode in sorted(bases, key=lambda k: bases[k].shape[1] / values.shape[k]):
            values = multiply_mode(values, mode, bases[mode][index[mode]].conj().T)
        core[tuple(slice(None) if k in bases else part for k, part in enumerate(index))] += values
    reduced = Data(Source(core), data.runtime, data.split_axis)
    reduced.spare_bytes = data.spare_bytes
    reduced.energy = data.energy
    reduced.discarded = max(0.0, data.energy - data.total(float(np.vdot(core, core).real)))
    return reduced
