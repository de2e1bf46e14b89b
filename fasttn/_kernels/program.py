"""The form of a compiled contraction: a table of integers with one instruction per row.

A reference to a tensor is `offset * BUFFERS + buffer`, with the offset in entries.
"""

# Buffers: the two operands, scratch space, the result, and the number 1.
FIRST, SECOND, WORK, OUT, UNIT = range(5)
BUFFERS = 8

# Instructions. A PERMUTE is followed by one AXIS row per axis of its output. A RESULT says that
# OUT is complete, and hands control back.
PRODUCT, PERMUTE, AXIS, RESULT = range(4)

# Columns of every instruction. PIECES is how many parts threads may share it in.
KIND, LEFT, RIGHT, TARGET, PIECES = range(5)
# Columns of a PRODUCT. In a batch, RIGHT and TARGET advance and LEFT stays.
BATCH, ROWS, INNER, COLUMNS, LEFT_ROW, LEFT_COLUMN, RIGHT_ROW, RIGHT_COLUMN = range(5, 13)
# Columns of a PERMUTE, and of an AXIS, whose stride is in the source.
AXES, ENTRIES = 5, 6
EXTENT, STRIDE = 5, 6

WIDTH = 13
