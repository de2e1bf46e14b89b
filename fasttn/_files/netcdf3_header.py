"""The length that a NetCDF 3 file's header promises.

The NetCDF library reads zeros past the end of such a file, with no error. A file cut short would
give wrong data, and a false count in its header would keep the library busy for minutes.
"""

import math
import os
from collections.abc import Iterator
from typing import IO

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def promised_length(file: IO[bytes]) -> int:
    """The bytes up to the end of the last entry; raises ValueError if the header is broken."""
    header = _Header(file)
    records = header.number(header.width)
    if records == 256**header.width - 1:
        records = 0  # The file was written as a stream, and does not say.
    sizes = [header.number(header.width) for _ in header.named_items()]
    header.skip_attributes()

    ends, in_records = [0], []
    for _ in header.named_items():
        modes = [header.number(header.width) for _ in range(header.count())]
        if any(mode >= len(sizes) for mode in modes):
            raise ValueError("a variable has a dimension that does not exist")
        header.skip_attributes()
        # The dimension of the records has size 0 here.
        length = header.type_bytes() * math.prod(sizes[mode] or 1 for mode in modes)
        header.number(header.width)
        end = header.number(header.offset_width) + length
        if modes and not sizes[modes[0]]:
            in_records.append((end, length))
        else:
            ends.append(end)
    record = sum(_padded(length) if len(in_records) > 1 else length for _, length in in_records)
    return max(ends + [end + (records - 1) * record for end, _ in in_records if records])


def _padded(length: int) -> int:
    return length + -length % 4


class _Header:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._length = os.fstat(file.fileno()).st_size
        version = file.read(4)[3]
        self.width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def number(self, width: int) -> int:
        if len(content := self._file.read(width)) < width:
            raise ValueError("its header is cut short")
        return int.from_bytes(content, "big")

    def count(self) -> int:
        if (count := self.number(self.width)) > self._length:
            raise ValueError("its header claims more than the file holds")
        return count

    def type_bytes(self) -> int:
        if (code := self.number(4)) not in _TYPE_BYTES:
            raise ValueError(f"its header has the unknown type {code}")
        return _TYPE_BYTES[code]

    def named_items(self) -> Iterator[None]:
        """Stop after the name of each item in a list."""
        self.number(4)
        for _ in range(self.count()):
            self._file.seek(_padded(self.count()), os.SEEK_CUR)
            yield

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self._file.seek(_padded(self.type_bytes() * self.count()), os.SEEK_CUR)
