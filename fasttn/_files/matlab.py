"""Readers of MATLAB's v5 and v7.3 files. Both give arrays in MATLAB's axis order."""

import functools
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import hdf5
from .lazy import Array, damage_reported
from .variables import AXIS_NAMES, MAX_DEFLATE_RATIO, Request, Variable, as_text, axis_names_from
from .views import Computed, transpose

CLASSES = {
    "double": "float64",
    "single": "float32",
    "logical": "bool",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}

_KIND = "a MATLAB file"
_HEADER_BYTES = 128
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800
_NUMERIC_CLASSES, _STORED_TYPES = range(6, 16), (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)


def v5_variables(request: Request) -> list[Variable]:
    import scipy.io

    with damage_reported(request.path, _KIND):
        elements = list(_elements(request))
        listed = scipy.io.whosmat(request.path, appendmat=False)
    entries = {
        name: (shape, kind, element)
        for (name, shape, kind), element in zip(listed, elements, strict=False)
        if not name.startswith("__")
    }
    names = None
    if AXIS_NAMES in entries and entries[AXIS_NAMES][1] in ("cell", "char"):
        cells = np.ravel(_load(request, AXIS_NAMES))
        names = ["".join(map(as_text, np.ravel(cell))).strip() for cell in cells]
    variables = [
        Variable(
            name,
            shape,
            functools.partial(_open_v5, request, name, shape, kind, element),
            axis_names_from(names, len(shape)),
        )
        for name, (shape, kind, element) in entries.items()
        if kind in CLASSES or kind == "sparse"
    ]
    # A struct's fields are known only once it is loaded, so that is put off until it is needed.
    wanted = (request.name or "").replace("/", ".")
    for name, (shape, kind, (held, _)) in entries.items():
        is_needed = wanted.split(".")[0] == name if wanted else _has_no_array(variables)
        if kind == "struct" and shape == (1, 1) and is_needed:
            request.check_fits(held, "a MATLAB v5 struct")
            variables += _fields(name, _load(request, name))
    return variables


def _has_no_array(variables: list[Variable]) -> bool:
    return all(variable.size <= 1 or variable.is_minor for variable in variables)


def _elements(request: Request) -> Iterator[tuple[int, bool]]:
    """For each variable, the bytes that it takes once inflated, and whether it is complex."""
    length = os.path.getsize(request.path)
    with open(request.path, "rb") as file:
        endian = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(start := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{endian}II", start)
            end = file.tell() + stored
            request.check_held(end, length)
            start += file.read(min(stored, 1024))
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[8:], 1024)
            _, held, _, _, flags = struct.unpack(f"{endian}5I", start[:20])
            if flags & 0xFF in _NUMERIC_CLASSES:
                _check_stored_type(start, endian)
            yield min(held, stored * MAX_DEFLATE_RATIO), bool(flags & _COMPLEX_FLAG)
            file.seek(end)


def _check_stored_type(start: bytes, endian: str) -> None:
    """SciPy crashes on an unknown type, whose tag follows the flags, the shape and the name."""
    position = 8
    for _ in range(3):
        kind, length = struct.unpack_from(f"{endian}II", start, position)
        is_inside_tag = kind >> 16
        position += 8 if is_inside_tag else 8 + length + -length % 8
    kind = struct.unpack_from(f"{endian}I", start, position)[0] & 0xFFFF
    if kind not in _STORED_TYPES:
        raise ValueError(f"an array has the unknown type {kind}")


def _load(request: Request, name: str) -> Any:
    import scipy.io

    with damage_reported(request.path, _KIND):
        return scipy.io.loadmat(request.path, appendmat=False, variable_names=[name])[name]


def _open_v5(
    request: Request, name: str, shape: tuple[int, ...], kind: str, element: tuple[int, bool]
) -> np.ndarray:
    held, is_complex = element
    entries = math.prod(shape)
    dtype = np.dtype(CLASSES.get(kind, "float64"))
    if kind not in ("sparse", "logical"):
        request.check_held(entries, held)
    if is_complex:
        dtype = np.result_type(dtype, np.complex64)
    # MATLAB stores whole numbers in the smallest type that holds them, and complex ones in two
    # parts. Either takes a second copy to put right.
    need = entries * dtype.itemsize
    request.check_fits(need + (held if is_complex or held < need else 0), "a MATLAB v5 array")
    values = _load(request, name)
    return (values if isinstance(values, np.ndarray) else values.toarray()).astype(
        dtype, copy=False
    )


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield Variable(name, value.shape, lambda: value, is_minor=True)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())


def v73_variables(request: Request) -> list[Variable]:
    file = hdf5.open_file(request, "reading MATLAB v7.3")
    with damage_reported(request.path, _KIND):
        return [
            Variable(
                name.replace("/", "."),
                dataset.shape[::-1],
                functools.partial(_open_v73, request, dataset),
                (labels := hdf5.axis_labels(dataset)) and labels[::-1],
                is_minor="/" in name,
            )
            for name, dataset in hdf5.numeric_datasets(file, None).items()
            if not name.startswith("#")
            and _class_of(dataset) in CLASSES
            and "MATLAB_empty" not in dataset.attrs
            and "MATLAB_sparse" not in dataset.parent.attrs
        ]


def _class_of(dataset: Any) -> str:
    return as_text(dataset.attrs.get("MATLAB_class", "double"))


def _open_v73(request: Request, dataset: Any) -> Array:
    array = transpose(hdf5.open_dataset(request, dataset))
    if _class_of(dataset) == "logical":
        return Computed(array.shape, bool, lambda box: array[box] != 0, like=array)
    return array
