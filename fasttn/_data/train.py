"""TT-SVD: the chain that one pass of truncated SVDs gives, in any order of the modes."""

import math
from collections.abc import Sequence

import numpy as np

from .._contraction.cores import Cores, rank_matrix
from .data import Data

_GRAM_REACH = 1e-10


def fits_in_memory(data: Data) -> bool:
    """Whether `train` can hold its working copies."""
    needed = max(data.group.gather(math.prod(data.source.shape))) * data.dtype.itemsize
    return needed <= data.spare_bytes and 5 * needed <= data.runtime.memory_limit


def train(data: Data, goal: float, modes: Sequence[int]) -> tuple[Cores, float]:
    """A chain through `modes` whose squared error is within `goal`, and that error.

    Each cut may discard an even share of what the earlier ones left. The cuts run towards the
    last mode; under MPI they run from both ends to the shared mode, so only Gram matrices travel.
    """
    centre = modes.index(data.split_axis) if data.is_distributed else data.order - 1
    resident = None if data.has_gaps else data.resident(data.dtype)
    values, scale = resident[:2] if resident else (data.read(data.local_index).values, 1.0)
    rest, spare = values.transpose(modes), (goal - data.discarded) / scale**2
    # `rest` has the bond on each side merged into its first and last axis.
    sizes, bonds = list(rest.shape), [1] * (data.order + 1)
    pieces: list[np.ndarray] = [rest] * data.order
    places = [*range(centre), *range(data.order - 1, centre, -1)]
    for done, place in enumerate(places):
        rows = sizes[place] * bonds[place if place < centre else place + 1]
        matrix = rest.reshape(rows, -1) if place < centre else rest.reshape(-1, rows).T
        basis, used = _leading_vectors(data, matrix, spare / (len(places) - done), goal)
        spare -= used
        if place < centre:
            bonds[place + 1], pieces[place] = basis.shape[1], basis
            rest = basis.conj().T @ matrix
        else:
            bonds[place], pieces[place] = basis.shape[1], basis.T
            rest = matrix.T @ basis.conj()
    middle = np.zeros((bonds[centre], data.shape[modes[centre]], bonds[centre + 1]), data.dtype)
    own = middle[:, data.local_index[modes[centre]]]
    own[:] = scale * rest.reshape(own.shape)
    pieces[centre] = data.total(middle)

    matrices = list(pieces)
    for place, mode in enumerate(modes):
        piece = pieces[place].reshape(bonds[place], data.shape[mode], bonds[place + 1])
        ascends = place in (0, data.order - 1) or modes[place - 1] < modes[place + 1]
        matrices[mode] = piece.transpose((1, 0, 2) if ascends else (1, 2, 0))
    ranks = {(modes[k - 1], modes[k]): bonds[k] for k in range(1, data.order)}
    cores = Cores.from_matrices(matrices, rank_matrix(data.order, ranks))
    return cores, max(0.0, goal - spare * scale**2)


def _leading_vectors(
    data: Data, matrix: np.ndarray, allowance: float, goal: float
) -> tuple[np.ndarray, float]:
    """The fewest left singular vectors that leave at most `allowance`, and what they leave."""
    rows, columns = matrix.shape
    if goal < _GRAM_REACH or (rows > columns and not data.is_distributed):
        # Triangular factors keep the digits that a Gram matrix loses.
        if rows < columns or data.is_distributed:
            matrix = np.vstack(data.group.gather(np.linalg.qr(matrix.T, mode="r"))).T
        vectors, singular, _ = np.linalg.svd(matrix, full_matrices=False)
        energies = singular**2
    else:
        data.runtime.require_memory(5 * rows * rows * matrix.itemsize, "a tensor train of x")
        energies, vectors = np.linalg.eigh(data.total(matrix @ matrix.conj().T))
        energies, vectors = energies[::-1].clip(0), vectors[:, ::-1]
    kept, left = data.group.gather(kept_and_left(energies, allowance))[0]
    basis = np.ascontiguousarray(vectors[:, :kept])
    data.group.agree(basis)
    return basis, left


def kept_and_left(energies: np.ndarray, allowance: float) -> tuple[int, float]:
    """How many of some falling energies to keep so that the rest is within `allowance`."""
    tails = np.append(np.cumsum(energies[::-1])[::-1], 0)
    kept = max(1, int(np.argmax(tails <= max(allowance, 0))))
    return kept, float(tails[kept])
