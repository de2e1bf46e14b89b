"""Running a compiled contraction, alone or with helper threads.

Helpers watch a mailbox and claim pieces of the current instruction. The pieces depend on the
shapes alone, so the result is the same to the last bit for any number of threads.
"""

import numpy as np

from .blas import ITEMSIZE, MAILBOX, ONE, YIELD, multiply
from .jit import kernel, subroutine
from .native import (
    address_of,
    atomic_add,
    atomic_claim,
    atomic_load,
    fortran,
    pointer,
    stack_integers,
)
from .permute import permute
from .program import (
    AXIS,
    BATCH,
    BUFFERS,
    COLUMNS,
    FIRST,
    INNER,
    KIND,
    LEFT,
    LEFT_COLUMN,
    LEFT_ROW,
    OUT,
    PERMUTE,
    PIECES,
    RESULT,
    RIGHT,
    RIGHT_COLUMN,
    RIGHT_ROW,
    ROWS,
    SECOND,
    TARGET,
    UNIT,
    WIDTH,
    WORK,
)

# The fields of a mailbox.
UNCLAIMED, UNFINISHED, CLOSED, _INSTRUCTION, _BASES, _ROUTINES = range(6)
MAILBOX_FIELDS = 6


@subroutine
def _run_piece(instruction: int, bases: int, routines: int, piece: int) -> None:
    row, base = pointer(instruction, np.int64), pointer(bases, np.int64)
    itemsize = pointer(routines, np.int64)[ITEMSIZE]
    left = base[row[LEFT] % BUFFERS] + row[LEFT] // BUFFERS * itemsize
    right = base[row[RIGHT] % BUFFERS] + row[RIGHT] // BUFFERS * itemsize
    target = base[row[TARGET] % BUFFERS] + row[TARGET] // BUFFERS * itemsize
    if row[KIND] == PERMUTE:
        permute(instruction, left, target, itemsize, piece)
        return

    rows, inner, columns, pieces = row[ROWS], row[INNER], row[COLUMNS], row[PIECES]
    first, last = 0, 1
    if row[BATCH] > 1:
        first, last = row[BATCH] * piece // pieces, row[BATCH] * (piece + 1) // pieces
    elif rows > columns:
        start = rows * piece // pieces
        rows = rows * (piece + 1) // pieces - start
        left += start * row[LEFT_ROW] * itemsize
        target += start * columns * itemsize
    else:
        start = columns * piece // pieces
        columns = columns * (piece + 1) // pieces - start
        right += start * row[RIGHT_COLUMN] * itemsize
        target += start * itemsize
    for item in range(first, last):
        multiply(
            routines,
            (rows, inner, columns),
            (left, row[LEFT_ROW], row[LEFT_COLUMN]),
            (right + item * inner * columns * itemsize, row[RIGHT_ROW], row[RIGHT_COLUMN]),
            (target + item * rows * columns * itemsize, row[COLUMNS]),
        )


@subroutine
def _work_until(mailbox: int, field: int, value: int, yield_routine: int) -> None:
    """Take pieces from the mailbox until its `field` holds `value`."""
    box = pointer(mailbox, np.int64)
    while atomic_load(mailbox + 8 * field) != value:
        unclaimed = atomic_load(mailbox + 8 * UNCLAIMED)
        if unclaimed > 0 and atomic_claim(mailbox + 8 * UNCLAIMED, unclaimed):
            _run_piece(box[_INSTRUCTION], box[_BASES], box[_ROUTINES], unclaimed - 1)
            atomic_add(mailbox + 8 * UNFINISHED, -1)
        elif yield_routine != 0:
            fortran(yield_routine, ())


@subroutine
def run_stage(instruction: int, buffers: tuple[int, int, int, int], routines: int) -> int:
    """Run from the instruction at an address up to the next RESULT; returns the address after it.

    `buffers` holds the addresses of FIRST, SECOND, WORK and OUT.
    """
    table = pointer(routines, np.int64)
    base = stack_integers(BUFFERS)
    base[FIRST], base[SECOND], base[WORK], base[OUT] = buffers
    base[UNIT] = table[ONE]
    bases, mailbox = address_of(base), table[MAILBOX]
    while True:
        row = pointer(instruction, np.int64)
        if row[KIND] == RESULT:
            return instruction + 8 * WIDTH
        if row[KIND] != AXIS and mailbox != 0 and row[PIECES] > 1:
            box = pointer(mailbox, np.int64)
            box[_INSTRUCTION], box[_BASES], box[_ROUTINES] = instruction, bases, routines
            atomic_add(mailbox + 8 * UNFINISHED, row[PIECES])
            atomic_add(mailbox + 8 * UNCLAIMED, row[PIECES])
            _work_until(mailbox, np.int64(UNFINISHED), np.int64(0), table[YIELD])
        elif row[KIND] != AXIS:
            for piece in range(row[PIECES]):
                _run_piece(instruction, bases, routines, piece)
        instruction += 8 * WIDTH


@kernel
def run_program(
    program: np.ndarray, row: int, buffers: tuple[int, int, int, int], routines: np.ndarray
) -> int:
    """`run_stage` from a row of a program; returns the row where the next stage starts."""
    start = address_of(program)
    end = run_stage(start + 8 * WIDTH * row, buffers, address_of(routines))
    return (end - start) // (8 * WIDTH)


@kernel
def serve(mailbox: np.ndarray, routines: np.ndarray) -> None:
    """Help with the instructions posted to a mailbox until it is closed."""
    _work_until(address_of(mailbox), np.int64(CLOSED), np.int64(1), routines[YIELD])
