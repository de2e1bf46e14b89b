"""Random networks of every kind, and what they mean by the definition."""

import itertools

import numpy as np

import fasttn

DTYPES = ["float32", "float64", "complex64", "complex128"]


def random_parts(seed, dtype="float64", shape=None):
    """Cores and diagonals on a random graph, with some modes of size 1 and some signs."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6, size=rng.integers(1, 6)) if shape is None else shape
    sizes = np.diag(shape)
    diagonals = {}
    for edge in itertools.combinations(range(len(shape)), 2):
        sizes[edge] = sizes[edge[::-1]] = rng.choice([1, 1, 2, 3])
        diagonals[edge] = rng.uniform(0.5, 2, sizes[edge]) * rng.choice([-1, 1], sizes[edge])
    cores = [rng.standard_normal(row) for row in sizes]
    if np.dtype(dtype).kind == "c":
        cores = [core + 1j * rng.standard_normal(core.shape) for core in cores]
    return [core.astype(dtype) for core in cores], diagonals


def naive_dense(cores, diagonals):
    """The sum over all bonds of the product of all cores and diagonals."""
    order = len(cores)
    label = {}
    for number, edge in enumerate(itertools.combinations_with_replacement(range(order), 2)):
        label[edge] = label[edge[::-1]] = number
    operands = []
    for mode, core in enumerate(cores):
        wide = core.astype(np.result_type(core, np.float64))
        operands += [wide, [label[mode, other] for other in range(order)]]
    for edge, diagonal in diagonals.items():
        operands += [diagonal, [label[edge]]]
    return np.einsum(*operands, [label[mode, mode] for mode in range(order)])


def network_and_array(seed, dtype="float64", shape=None):
    parts = random_parts(seed, dtype, shape)
    return fasttn.Network(*parts), naive_dense(*parts)


def ring_entry(network, index):
    """An entry of a ring of three or more modes, as the trace of a product of matrices."""
    *middle, last = network.to_einsum()[:-1:2]
    product = middle[0][index[0]].T
    for core, row in zip(middle[1:], index[1:], strict=False):
        product = product @ core[row]
    return np.trace(product @ last[index[-1]].T)


def assert_close(actual, expected, dtype="float64"):
    assert np.shape(actual) == np.shape(expected)
    tolerance = 2000 * float(np.finfo(dtype).eps) * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
