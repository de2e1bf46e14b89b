"""From a schedule to a program: the order of each tensor's axes, and its place in memory.

Sources and results have their labels in ascending order. A layout is an array that holds the
number of labels and then the labels.
"""

import numpy as np

from .jit import kernel, subroutine
from .paths import Labels, entry_count, is_open
from .program import (
    AXES,
    AXIS,
    BATCH,
    BUFFERS,
    COLUMNS,
    ENTRIES,
    EXTENT,
    INNER,
    KIND,
    LEFT,
    LEFT_COLUMN,
    LEFT_ROW,
    OUT,
    PERMUTE,
    PIECES,
    PRODUCT,
    RESULT,
    RIGHT,
    RIGHT_COLUMN,
    RIGHT_ROW,
    ROWS,
    STRIDE,
    TARGET,
    WIDTH,
    WORK,
)

_LAYOUT_LENGTH = 65
_ALIGNMENT = 16
_SHORTEST_BATCHED_ROW = 8
_WORK_PER_PIECE, _ENTRIES_PER_PIECE, _MOST_PIECES = 500_000, 20_000, 64

# (layouts, masks, program, [tensors made, rows written])
Draft = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@subroutine
def _extend(layout: np.ndarray, source: np.ndarray, ends: np.ndarray, mask: int) -> None:
    """Append to `layout` the labels of `source` that are open in `mask`."""
    for axis in range(1, source[0] + 1):
        if is_open(ends[source[axis]], mask):
            layout[0] += 1
            layout[layout[0]] = source[axis]


@subroutine
def _ascending(layout: np.ndarray, ends: np.ndarray, mask: int) -> None:
    layout[0] = 0
    for label in range(len(ends)):
        if is_open(ends[label], mask):
            layout[0] += 1
            layout[layout[0]] = label


@subroutine
def _split(labels: Labels, layout: np.ndarray, partner: int) -> tuple[int, int, int]:
    """The sizes before, of and after the labels shared with `partner`; 0 before if scattered."""
    before, shared, after = 1, 1, 1
    for axis in range(1, layout[0] + 1):
        size = labels[0][layout[axis]]
        if is_open(labels[1][layout[axis]], partner):
            before, shared = before if after == 1 else 0, shared * size
        elif shared > 1:
            after *= size
        else:
            before *= size
    return before, shared, after


@subroutine
def _same(first: np.ndarray, second: np.ndarray) -> bool:
    same = True
    for axis in range(first[0] + 1):
        same &= first[axis] == second[axis]
    return same


@subroutine
def _new_row(draft: Draft, kind: int) -> np.ndarray:
    row = draft[2][draft[3][1]]
    draft[3][1] += 1
    for column in range(WIDTH):
        row[column] = 0
    row[KIND] = kind
    return row


@subroutine
def _new_tensor(draft: Draft, mask: int) -> int:
    tensor = draft[3][0]
    draft[3][0] += 1
    draft[0][tensor, 0], draft[1][tensor] = 0, mask
    return tensor


@subroutine
def _arranged(labels: Labels, draft: Draft, tensor: int, wanted: np.ndarray) -> int:
    """The tensor with the `wanted` layout: itself, or a permuted copy."""
    sizes, layout = labels[0], draft[0][tensor]
    if _same(layout, wanted):
        return tensor
    copy = _new_tensor(draft, draft[1][tensor])
    _extend(draft[0][copy], wanted, labels[1], draft[1][tensor])
    row = _new_row(draft, np.int64(PERMUTE))
    row[LEFT], row[RIGHT], row[TARGET], row[ENTRIES] = tensor, tensor, copy, 1
    axis_row = row
    for axis in range(1, wanted[0] + 1):
        size, stride, place = sizes[wanted[axis]], 1, layout[0]
        while layout[place] != wanted[axis]:
            stride, place = stride * sizes[layout[place]], place - 1
        if axis == 1 or axis_row[STRIDE] != stride * size:
            axis_row = _new_row(draft, np.int64(AXIS))
            axis_row[EXTENT] = 1
            row[AXES] += 1
        axis_row[EXTENT], axis_row[STRIDE] = axis_row[EXTENT] * size, stride
        row[ENTRIES] *= size
    row[PIECES] = max(1, min(_MOST_PIECES, row[ENTRIES] // _ENTRIES_PER_PIECE))
    return copy


@subroutine
def _pieces(batch: int, rows: int, inner: int, columns: int) -> int:
    """Each piece packs the undivided operand again, so pieces after the second must be long."""
    work = float(batch) * (rows + 8) * inner * (columns + 8)
    extent, pieces = max(rows, columns), 1
    while pieces < _MOST_PIECES and work >= 2 * pieces * _WORK_PER_PIECE:
        shortest = 16 if pieces == 1 else 192
        if (batch if batch > 1 else extent // shortest) < 2 * pieces:
            break
        pieces *= 2
    return pieces


@subroutine
def _contract(labels: Labels, draft: Draft, big: int, small: int, is_result: bool) -> int:
    """Write the instructions for one pair, and return their product.

    The larger tensor stays as it is wherever a matrix product, or a batch of them, can read it.
    """
    ends, layouts, masks = labels[1], draft[0], draft[1]
    if entry_count(labels, masks[big]) < entry_count(labels, masks[small]):
        big, small = small, big
    if masks[small] == labels[2] and labels[2] != 0:
        big, small = small, big
    mask = masks[big] | masks[small]
    scratch = np.empty((3, _LAYOUT_LENGTH), np.int64)
    wanted, final, shared = scratch[0], scratch[1], scratch[2]
    _ascending(final, ends, mask)
    # A result that outweighs its factors is cheaper to order before the product than after.
    presort = is_result and entry_count(labels, mask) > entry_count(labels, masks[big])
    presort &= masks[big] != labels[2]

    before, inner, after = _split(labels, layouts[big], masks[small])
    stays = before == 1 or after == 1 or after >= _SHORTEST_BATCHED_ROW or masks[big] == labels[2]
    if presort or before == 0 or not stays:
        shared[0], wanted[0] = 0, 0
        _extend(shared, layouts[small], ends, masks[big])
        _extend(wanted, final if presort else layouts[big], ends, masks[big] if presort else mask)
        _extend(wanted, shared, ends, masks[big])
        big = _arranged(labels, draft, big, wanted)
        before, inner, after = _split(labels, layouts[big], masks[small])

    shared[0], wanted[0] = 0, 0
    _extend(shared, layouts[big], ends, masks[small])
    _extend(wanted, shared, ends, masks[small])
    free_order, free_mask = (final, masks[small]) if presort else (layouts[small], mask)
    _extend(wanted, free_order, ends, free_mask)
    shared_first = _same(layouts[small], wanted)
    if not shared_first:
        wanted[0] = 0
        _extend(wanted, free_order, ends, free_mask)
        _extend(wanted, shared, ends, masks[small])
        small = _arranged(labels, draft, small, wanted)
    free = int(entry_count(labels, masks[small])) // inner

    product = _new_tensor(draft, mask)
    row = _new_row(draft, np.int64(PRODUCT))
    row[TARGET], row[BATCH], row[INNER] = product, 1, inner
    small_free, small_inner = (1, free) if shared_first else (inner, 1)
    big_free, big_inner = (inner, 1) if after == 1 else (1, after)
    big_first = is_result and final[0] > 0 and is_open(ends[final[1]], masks[big])
    if big_first and (before == 1 or after == 1):
        row[LEFT], row[ROWS], row[RIGHT], row[COLUMNS] = big, before * after, small, free
        row[LEFT_ROW], row[LEFT_COLUMN] = big_free, big_inner
        row[RIGHT_ROW], row[RIGHT_COLUMN] = small_inner, small_free
        _extend(layouts[product], layouts[big], ends, mask)
        _extend(layouts[product], layouts[small], ends, mask)
    else:
        row[LEFT], row[ROWS], row[RIGHT] = small, free, big
        row[BATCH], row[COLUMNS] = (1, before) if after == 1 else (before, after)
        row[LEFT_ROW], row[LEFT_COLUMN] = small_free, small_inner
        row[RIGHT_ROW], row[RIGHT_COLUMN] = big_inner, big_free
        # The batch's axes come first, then the small tensor's, then the rest.
        wanted[0], shared[0], batch = 0, 0, 1
        _extend(shared, layouts[big], ends, mask)
        for axis in range(1, shared[0] + 1):
            side = layouts[product] if batch < row[BATCH] else wanted
            side[0] += 1
            side[side[0]] = shared[axis]
            batch *= labels[0][shared[axis]]
        _extend(layouts[product], layouts[small], ends, mask)
        _extend(layouts[product], wanted, ends, mask)
    row[PIECES] = _pieces(row[BATCH], row[ROWS], inner, row[COLUMNS])
    return _arranged(labels, draft, product, final) if is_result else product


@subroutine
def _allocate(labels: Labels, draft: Draft, places: np.ndarray) -> int:
    """Give each tensor with no place the lowest free offset in WORK; returns WORK's length."""
    masks, program, tensors, rows = draft[1], draft[2], draft[3][0], draft[3][1]
    last_use = np.empty(tensors, np.int64)
    for row in range(rows):
        if program[row, KIND] <= PERMUTE:
            for column in range(LEFT, TARGET + 1):
                last_use[program[row, column]] = row
    # The tensors in memory as (start, stop, last use), by start.
    held, count, length = np.empty((tensors + 1, 3), np.int64), 0, 0
    for row in range(rows):
        if program[row, KIND] > PERMUTE:
            continue
        tensor = program[row, TARGET]
        if places[tensor] < 0:
            size = (int(entry_count(labels, masks[tensor])) // _ALIGNMENT + 1) * _ALIGNMENT
            kept, start, slot = 0, 0, -1
            for i in range(count):
                if held[i, 2] >= row:
                    if slot < 0 and held[i, 0] - start >= size:
                        slot = kept
                    if slot < 0:
                        start = held[i, 1]
                    held[kept, 0], held[kept, 1], held[kept, 2] = held[i, 0], held[i, 1], held[i, 2]
                    kept += 1
            slot = kept if slot < 0 else slot
            for i in range(kept, slot, -1):
                for field in range(3):
                    held[i, field] = held[i - 1, field]
            held[slot, 0], held[slot, 1], held[slot, 2] = start, start + size, last_use[tensor]
            count, length = kept + 1, max(length, start + size)
            places[tensor] = start * BUFFERS + WORK
        for column in range(LEFT, TARGET + 1):
            program[row, column] = places[program[row, column]]
    return length


@kernel
def lay_out(
    labels: Labels, sources: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, int, float, float]:
    """The program for a schedule, given a reference to each source.

    Returns it with the length of its WORK buffer, its multiply-adds, and the entries that it
    reads and writes. The length is -1 if a tensor is too large to address.
    """
    most = len(sources) + 4 * len(steps)
    program = np.empty((len(steps) * (3 * min(len(labels[0]), 64) + 5), WIDTH), np.int64)
    counts = np.empty(2, np.int64)
    counts[0], counts[1] = 0, 0
    draft = np.empty((most, _LAYOUT_LENGTH), np.int64), np.empty(most, np.int64), program, counts
    tensors, places = np.empty(most, np.int64), np.empty(most, np.int64)
    for tensor in range(most):
        tensors[tensor], places[tensor] = tensor, sources[tensor] if tensor < len(sources) else -1
    for source in range(len(sources)):
        mask = 1 << source if source < len(sources) - 1 else 0
        _ascending(draft[0][_new_tensor(draft, mask)], labels[1], mask)
    for step in range(len(steps)):
        if not entry_count(labels, steps[step, 2]) < 2.0**50:
            return program[:0], -1, np.inf, np.inf
        left, right = tensors[steps[step, 0]], tensors[steps[step, 1]]
        product = _contract(labels, draft, left, right, steps[step, 3] == 1)
        tensors[len(sources) + step] = product
        if steps[step, 3]:
            places[product] = OUT
            _new_row(draft, np.int64(RESULT))
    length = _allocate(labels, draft, places)

    work, traffic = 0.0, 0.0
    for row in range(counts[1]):
        if program[row, KIND] == PERMUTE:
            traffic += 2.0 * program[row, ENTRIES]
        elif program[row, KIND] == PRODUCT:
            rows, inner = float(program[row, ROWS]), program[row, INNER]
            columns = float(program[row, COLUMNS]) * program[row, BATCH]
            work += rows * inner * columns
            traffic += rows * inner + (rows + inner) * columns
    return program[: counts[1]], length, work, traffic
