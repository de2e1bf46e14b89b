"""From a schedule to a program: the order of each tensor's axes, and its place in memory.

Sources and results have their labels in ascending order. A layout is an array that holds the
number of labels and then the labels.
"""

import numpy as np

from .jit import kernel, subroutine
from .paths import COST_PER_MOVED_ENTRY, Labels, entry_count, is_open, product_cost
from .program import (
    AXES,
    AXIS,
    BATCH,
    BUFFERS,
    COLUMNS,
    CUT,
    ENTRIES,
    EXTENT,
    INNER,
    KIND,
    LEFT,
    LEFT_COLUMN,
    LEFT_ROW,
    MOST_PIECES,
    OUT,
    PERMUTE,
    PIECES,
    PRODUCT,
    RESULT,
    RIGHT,
    RIGHT_COLUMN,
    RIGHT_ROW,
    ROWS,
    SPLITS,
    TARGET,
    TERMS,
    WIDTH,
    WORK,
)

_LAYOUT_LENGTH = 65
_ALIGNMENT = 16
_WORK_PER_PIECE, _ENTRIES_PER_PIECE = 1_000_000, 20_000

# Adjacent axes of a layout: (start, stop, size)
Run = tuple[int, int, int]
# (layouts, masks, program, [tensors made, rows written, the tensor of ones])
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
def _matrix_axes(labels: Labels, layout: np.ndarray, partner: int) -> tuple[Run, Run]:
    """The runs of shared and of free axes that BLAS can read as a matrix.

    One of them ends the layout, and the other is the largest of its kind.
    """
    shared = free = run = (np.int64(0), np.int64(0), np.int64(1))
    was_shared = False
    for axis in range(1, layout[0] + 1):
        size, is_shared = labels[0][layout[axis]], is_open(labels[1][layout[axis]], partner)
        goes_on = axis > 1 and is_shared == was_shared
        run = (run[0], axis + 1, run[2] * size) if goes_on else (axis, axis + 1, size)
        was_shared = is_shared
        if is_shared and (axis == layout[0] or run[2] >= shared[2]):
            shared = run
        elif not is_shared and (axis == layout[0] or run[2] >= free[2]):
            free = run
    return shared, free


@subroutine
def _stride(sizes: np.ndarray, layout: np.ndarray, label: int) -> int:
    """The stride of a label in a layout, or 0 if it is not there."""
    stride = 1
    for axis in range(layout[0], 0, -1):
        if layout[axis] == label:
            return stride
        stride *= sizes[layout[axis]]
    return 0


@subroutine
def _joint_stride(sizes: np.ndarray, layout: np.ndarray, group: np.ndarray) -> int:
    """The stride of some labels taken as one axis, or 0 if they are not adjacent and in order."""
    stride = 1
    for place in range(len(group)):
        following = _stride(sizes, layout, group[place])
        if place > 0 and stride != following * sizes[group[place]]:
            return 0
        stride = following
    return stride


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
        size, stride = sizes[wanted[axis]], _stride(sizes, layout, wanted[axis])
        if axis == 1 or axis_row[LEFT] != stride * size:
            axis_row = _new_row(draft, np.int64(AXIS))
            axis_row[EXTENT] = 1
            row[AXES] += 1
        axis_row[EXTENT], axis_row[LEFT] = axis_row[EXTENT] * size, stride
        row[ENTRIES] *= size
    row[PIECES] = max(1, min(MOST_PIECES, row[ENTRIES] // _ENTRIES_PER_PIECE))
    return copy


@subroutine
def _share_out(row: np.ndarray) -> None:
    """Cut a PRODUCT in pieces. Each reads its undivided operand again, so they must be long."""
    batch, rows, columns = row[BATCH], row[ROWS], row[COLUMNS]
    work = float(batch * row[TERMS]) * (rows + 8) * row[INNER] * (columns + 8)
    wanted, splits = int(min(MOST_PIECES, work / _WORK_PER_PIECE)), 1
    is_sum = batch == 1 and row[INNER] >= max(512, 2 * rows, 2 * columns)
    row[CUT] = INNER if is_sum else ROWS if rows > columns else COLUMNS
    while 2 * splits * batch <= wanted or (splits == 1 and batch % 2 and batch < 8 and wanted > 1):
        if row[row[CUT]] < 2 * splits * (16 if splits == 1 and batch % 2 else 512):
            break
        splits *= 2
    row[SPLITS], row[PIECES] = splits, batch * splits
    while row[PIECES] > max(1, wanted):
        row[PIECES] = (row[PIECES] + 3) // 4 * 2 if row[PIECES] > 2 else 1


@subroutine
def _add_up_splits(draft: Draft, row: np.ndarray) -> None:
    """Send the partial sums of a PRODUCT to a tensor of their own, and add them with ones."""
    product = row[TARGET]
    row[TARGET] = _new_tensor(draft, draft[1][product])
    total, ones = _new_row(draft, np.int64(PRODUCT)), draft[3][2]
    total[LEFT], total[RIGHT], total[TARGET] = ones, row[TARGET], product
    total[ROWS], total[INNER], total[COLUMNS] = 1, row[SPLITS], row[ROWS] * row[COLUMNS]
    total[LEFT_ROW], total[LEFT_COLUMN] = row[SPLITS], 1
    total[RIGHT_ROW], total[RIGHT_COLUMN] = total[COLUMNS], 1
    total[PIECES], total[BATCH], total[TERMS], total[SPLITS], total[CUT] = 1, 1, 1, 1, COLUMNS


@subroutine
def _as_big_operand(labels: Labels, draft: Draft, big: int, small: int, order: np.ndarray) -> int:
    """The larger operand, permuted only if that costs less than looping over its odd axes.

    If `order` is not empty, the free labels must follow it.
    """
    ends, layout, own, partner = labels[1], draft[0][big], draft[1][big], draft[1][small]
    shared, free = _matrix_axes(labels, layout, partner)
    entries, result = entry_count(labels, own), entry_count(labels, own | partner)
    inner = np.sqrt(entries * entry_count(labels, partner) / result)
    outer = entries / inner
    new, ends_shared = result / outer, shared[1] > free[1]
    looped = product_cost(entries / (shared[2] * free[2]), shared[2], free[2], new, ends_shared)
    moved = product_cost(1.0, inner, outer, new, np.bool_(False))
    moved += COST_PER_MOVED_ENTRY * (entries + 99)
    if own == labels[2] or (order[0] == 0 and looped <= moved):
        return big
    scratch = np.empty((2, _LAYOUT_LENGTH), np.int64)
    wanted, common = scratch[0], scratch[1]
    wanted[0], common[0] = 0, 0
    _extend(common, layout, ends, partner)
    ends_shared = order[0] > 0 and ends_shared
    if not ends_shared:
        _extend(wanted, common, ends, own)
    _extend(wanted, order if order[0] else layout, ends, own if order[0] else own | partner)
    if ends_shared:
        _extend(wanted, common, ends, own)
    return _arranged(labels, draft, big, wanted)


@subroutine
def _contract(labels: Labels, draft: Draft, big: int, small: int, is_result: bool) -> int:
    """Write the instructions for one pair, and return their product."""
    sizes, ends, layouts, masks = labels[0], labels[1], draft[0], draft[1]
    is_smaller = entry_count(labels, masks[big]) < entry_count(labels, masks[small])
    if labels[2] != masks[big] and (is_smaller or 0 != labels[2] == masks[small]):
        big, small = small, big
    mask = masks[big] | masks[small]
    scratch = np.empty((4, _LAYOUT_LENGTH), np.int64)
    final, order, new, wanted = scratch[0], scratch[1], scratch[2], scratch[3]
    _ascending(final, ends, mask)
    order[0], new[0], wanted[0] = 0, 0, 0
    # A result that outweighs its factors is cheaper to order before the product than after.
    if is_result and entry_count(labels, mask) > entry_count(labels, masks[big]):
        _extend(order, final, ends, mask)
    big = _as_big_operand(labels, draft, big, small, order)
    layout = layouts[big]
    shared, free = _matrix_axes(labels, layout, masks[small])
    inner_labels, free_labels = layout[shared[0] : shared[1]], layout[free[0] : free[1]]
    _extend(new, order if order[0] else layouts[small], ends, masks[small] if order[0] else mask)
    new_labels, count = new[1 : new[0] + 1], 1
    for label in new_labels:
        count *= sizes[label]

    # BLAS is slow on two operands that both end in their shared axes, unless the output is tiny
    # or far from thin.
    small_inner = _joint_stride(sizes, layouts[small], inner_labels)
    small_free = _joint_stride(sizes, layouts[small], new_labels)
    is_thin = count * free[2] > 1200 or shared[2] < 32
    is_slow = shared[1] > free[1] and small_free != 1 and is_thin and min(count, free[2]) < 128
    if is_slow or min(small_inner, small_free) != 1:
        _extend(wanted, layout, ends, masks[small])
        _extend(wanted, new, ends, mask)
        small = _arranged(labels, draft, small, wanted)
        small_inner, small_free = _joint_stride(sizes, layouts[small], inner_labels), 1

    big_first = count > free[2] or (shared[1] > free[1] and shared[2] < 16 and count > 1)
    if is_result and final[0] > 0:
        big_first = is_open(ends[final[final[0]]], masks[small])
    product = _new_tensor(draft, mask)
    out = layouts[product]
    for axis in range(1, layout[0] + 1):
        if is_open(ends[layout[axis]], mask) and not free[0] <= axis < free[1]:
            out[0] += 1
            out[out[0]] = layout[axis]
    for side in range(2):
        for label in free_labels if (side == 0) == big_first else new_labels:
            out[0] += 1
            out[out[0]] = label

    row = _new_row(draft, np.int64(PRODUCT))
    row[TARGET], row[BATCH], row[TERMS], row[INNER] = product, 1, 1, shared[2]
    big_inner = _joint_stride(sizes, layout, inner_labels)
    big_free = _joint_stride(sizes, layout, free_labels)
    if big_first:
        row[LEFT], row[ROWS], row[LEFT_ROW], row[LEFT_COLUMN] = big, free[2], big_free, big_inner
        row[RIGHT], row[COLUMNS] = small, count
        row[RIGHT_ROW], row[RIGHT_COLUMN] = small_inner, small_free
    else:
        row[LEFT], row[ROWS], row[LEFT_ROW], row[LEFT_COLUMN] = (
            small,
            count,
            small_free,
            small_inner,
        )
        row[RIGHT], row[COLUMNS] = big, free[2]
        row[RIGHT_ROW], row[RIGHT_COLUMN] = big_inner, big_free
    for axis in range(1, layout[0] + 1):
        if not (free[0] <= axis < free[1] or shared[0] <= axis < shared[1]):
            loop = _new_row(draft, np.int64(AXIS))
            for column in range(LEFT, TARGET + 1):
                loop[column] = _stride(sizes, layouts[row[column]], layout[axis])
            loop[EXTENT] = sizes[layout[axis]]
            row[BATCH if loop[TARGET] else TERMS] *= loop[EXTENT]
            row[AXES] += 1
    _share_out(row)
    if row[CUT] == INNER and row[SPLITS] > 1:
        _add_up_splits(draft, row)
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
            size = int(entry_count(labels, masks[tensor]))
            if program[row, KIND] == PRODUCT and program[row, CUT] == INNER:
                size *= program[row, SPLITS]
            size += -size % _ALIGNMENT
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
    most = len(sources) + 5 * len(steps)
    program = np.empty((len(steps) * (4 * min(len(labels[0]), 64) + 6), WIDTH), np.int64)
    counts = np.empty(3, np.int64)
    counts[0], counts[1], counts[2] = 0, 0, len(sources) - 1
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
            rows, columns = float(program[row, ROWS]), float(program[row, COLUMNS])
            inner, batch = program[row, INNER] * program[row, TERMS], program[row, BATCH]
            work += batch * rows * inner * columns
            left_moves = 1
            for loop in range(row + 1, row + 1 + program[row, AXES]):
                if program[loop, LEFT] and program[loop, TARGET]:
                    left_moves = batch
            traffic += inner * (rows * left_moves + columns * batch / left_moves)
            traffic += batch * rows * columns
    return program[: counts[1]], length, work, traffic
