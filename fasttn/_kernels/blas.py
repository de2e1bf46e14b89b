"""BLAS and LAPACK on addresses. All of it is SciPy's, so that there is one thread pool."""

import ctypes
import functools
import os

import numpy as np
from numba.extending import get_cython_function_address

from .jit import subroutine
from .native import fortran, pointer

# The fields of a routine table.
GEMM, POTRF, POTRS, ITEMSIZE, ONE, ZERO, YIELD, MAILBOX = range(8)

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_CONSTANTS = {code: np.array([1, 0], dtype=code) for code in _PREFIXES}
_PLAIN, _TRANSPOSED, _LOWER = b"NTL"


@functools.cache
def routine_table(dtype: np.dtype) -> np.ndarray:
    """The addresses that kernels need to work in `dtype`, indexed by the fields above."""
    prefix, constants = _PREFIXES[dtype.char], _CONSTANTS[dtype.char]
    table = np.zeros(8, dtype=np.int64)
    table[GEMM] = get_cython_function_address("scipy.linalg.cython_blas", prefix + "gemm")
    table[POTRF] = get_cython_function_address("scipy.linalg.cython_lapack", prefix + "potrf")
    table[POTRS] = get_cython_function_address("scipy.linalg.cython_lapack", prefix + "potrs")
    table[ITEMSIZE] = dtype.itemsize
    table[ONE] = constants.ctypes.data
    table[ZERO] = constants.ctypes.data + dtype.itemsize
    if os.name == "posix":
        table[YIELD] = ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
    return table


@subroutine
def multiply(
    routines: int,
    shape: tuple[int, int, int],
    left: tuple[int, int, int],
    right: tuple[int, int, int],
    out: tuple[int, int],
) -> None:
    """out = left @ right, where `shape` is (rows, inner, columns).

    An operand is (address, row stride, column stride), with strides in entries and one of them 1;
    `out` is (address, row stride). `routines` is the address of a routine table.
    """
    table = pointer(routines, np.int64)
    rows, inner, columns = shape
    left_plain = left[2] == 1 and left[1] >= inner
    right_plain = right[2] == 1 and right[1] >= columns
    # Fortran sees each C-ordered matrix transposed, so the operands swap places.
    fortran(
        table[GEMM],
        (
            np.uint8(_PLAIN if right_plain else _TRANSPOSED),
            np.uint8(_PLAIN if left_plain else _TRANSPOSED),
            columns,
            rows,
            inner,
            pointer(table[ONE], np.uint8),
            pointer(right[0], np.uint8),
            right[1] if right_plain else max(right[2], inner),
            pointer(left[0], np.uint8),
            left[1] if left_plain else max(left[2], rows),
            pointer(table[ZERO], np.uint8),
            pointer(out[0], np.uint8),
            out[1],
        ),
    )


@subroutine
def cholesky(routines: int, matrix: int, size: int) -> bool:
    """Factor a Hermitian (size, size) matrix in place; False if it is not positive definite."""
    routine = pointer(routines, np.int64)[POTRF]
    return fortran(routine, (np.uint8(_LOWER), size, pointer(matrix, np.uint8), size, 0)) == 0


@subroutine
def divide(routines: int, matrix: int, rows: int, factor: int, size: int) -> None:
    """matrix = matrix @ inverse(A) in place, for a (rows, size) matrix and A's Cholesky factor."""
    lower, right_side = pointer(factor, np.uint8), pointer(matrix, np.uint8)
    routine = pointer(routines, np.int64)[POTRS]
    fortran(routine, (np.uint8(_LOWER), size, rows, lower, size, right_side, size, 0))
