"""Writing an array slab by slab, whole or not at all, in the format that its suffix names."""

import os
import re
import struct
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._atomic import atomic_path
from .._network.archive import write_member
from .._network.evaluate import slabs
from .._optional import require
from .lazy import Array, Box
from .matlab import CLASSES
from .variables import AXIS_NAMES
from .views import reshape, transpose

# MATLAB reads no larger variable from a v5 file.
MAX_V5_BYTES = 2**31 - 2**10

_FORMATS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".cdf": "netcdf",
}
_MAX_SLAB_ENTRIES = 2**21
# Making a slab takes several more of its size, and the interpreter has a share of the limit too.
_SLABS_IN_LIMIT = 32


@dataclass(frozen=True)
class _Job:
    array: Array
    name: str
    axis_names: Sequence[str] | None
    slab_entries: int
    on_slab: Callable[[], None]

    def slabs(self) -> Iterator[tuple[Box, np.ndarray]]:
        for box in slabs(self.array.shape, self.slab_entries):
            self.on_slab()
            yield box, np.ascontiguousarray(self.array[box], self.array.dtype)


def output_format(path: str | os.PathLike[str], nbytes: int = 0) -> str:
    """The format that `path` names for an array this large, once it is known to be writable."""
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(
            f"cannot tell a format from the name {os.fspath(path)}; "
            "end it in .npy, .npz, .mat, .h5 or .nc"
        )
    if kind == "mat" and nbytes > MAX_V5_BYTES:
        kind = "mat73"
        require("h5py", "hdf5", "writing a .mat file of over 2 GB")
    elif kind == "hdf5":
        require("h5py", "hdf5", "writing HDF5")
    elif kind == "netcdf":
        require("netCDF4", "netcdf", "writing NetCDF")
    return kind


def write_array(
    path: str | os.PathLike[str],
    array: Array,
    *,
    memory_limit: int,
    name: str | None = None,
    axis_names: Sequence[str] | None = None,
    on_slab: Callable[[], None] = lambda: None,
) -> None:
    """Write a real or complex floating-point array. `on_slab` may raise, to give up."""
    kind = output_format(path, array.size * array.dtype.itemsize)
    entries = min(_MAX_SLAB_ENTRIES, memory_limit // (_SLABS_IN_LIMIT * array.dtype.itemsize))
    name = (name or "").rpartition("/")[2] or "x"
    job = _Job(array, name, axis_names, max(entries, 1), on_slab)
    with atomic_path(path) as partial:
        try:
            _WRITERS[kind](partial, job)
        except (OSError, RuntimeError) as failure:
            if getattr(failure, "filename", None) not in (None, os.fspath(partial)):
                raise
            reason = getattr(failure, "strerror", None) or failure
            raise OSError(f"cannot write {os.fspath(path)}: {reason}") from failure
        on_slab()


def _stream_npy(file: IO[bytes], job: _Job) -> None:
    descr = npy.dtype_to_descr(job.array.dtype)
    npy.write_array_header_1_0(
        file, {"descr": descr, "fortran_order": False, "shape": job.array.shape}
    )
    for _, values in job.slabs():
        file.write(values.reshape(-1).view(np.uint8).data)


def _write_npy(path: Path, job: _Job) -> None:
    with path.open("wb") as file:
        _stream_npy(file, job)


def _write_npz(path: Path, job: _Job) -> None:
    (name,) = _valid_names([job.name], r"[\x00-\x1f\\]|^\.", taken=[AXIS_NAMES])
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
            _stream_npy(stream, job)
        if job.axis_names:
            write_member(archive, AXIS_NAMES, np.array(job.axis_names))


def _write_hdf5(path: Path, job: _Job) -> None:
    (name,) = _valid_names([job.name], r"\x00|^\.$")
    with _new_hdf5(path) as file:
        dataset = _labelled_dataset(file, name, job, job.array.dtype)
        for box, values in job.slabs():
            dataset[box] = values


def _new_hdf5(path: Path, **options: Any) -> Any:
    return require("h5py", "hdf5", "writing HDF5").File(path, "w", locking=False, **options)


def _labelled_dataset(file: Any, name: str, job: _Job, dtype: np.dtype) -> Any:
    dataset = file.create_dataset(name, job.array.shape, dtype)
    for axis, label in enumerate(job.axis_names or ()):
        dataset.dims[axis].label = re.sub(r"[\x00\ud800-\udfff]", "_", label)
    return dataset


def _write_netcdf(path: Path, job: _Job) -> None:
    netcdf = require("netCDF4", "netcdf", "writing NetCDF")
    invalid = r"[\x00-\x1f\x7f/]|^[^\w\x80-\U0010ffff]|\s$"
    names = job.axis_names or [f"dim_{mode}" for mode in range(job.array.ndim)]
    *dimensions, name = _valid_names([*names, job.name], invalid)
    dtype = job.array.dtype
    with netcdf.Dataset(os.fspath(path), "w", auto_complex=True) as file:
        for dimension, size in zip(dimensions, job.array.shape, strict=True):
            file.createDimension(dimension, size)
        file.set_fill_off()
        fill = dtype.type(np.nan) if dtype.kind == "f" else None
        variable = file.createVariable(name, dtype, dimensions, fill_value=fill)
        for box, values in job.slabs():
            variable[box] = values


def _as_matlab(job: _Job) -> tuple[_Job, np.dtype, str]:
    """The job in MATLAB's order on disk, with the type and class of its real part."""
    (name,) = _valid_names([job.name], r"[^A-Za-z0-9_]", taken=[AXIS_NAMES])
    name = (name if name[0].isalpha() else f"x{name}")[:63]
    shape = (*job.array.shape, 1, 1)[: max(job.array.ndim, 2)]
    names = job.axis_names and [*job.axis_names, ""][: len(shape)][::-1]
    real = np.finfo(job.array.dtype).dtype
    kind = next(kind for kind, dtype in CLASSES.items() if dtype == real.name)
    array = transpose(reshape(job.array, shape))
    return replace(job, array=array, name=name, axis_names=names), real, kind


def _matlab_header(text: str, version: int) -> bytes:
    return f"{text}, written by fasttn".encode().ljust(116) + struct.pack("=8x2H", version, 0x4D49)


def _write_v5(path: Path, job: _Job) -> None:
    # SciPy writes only arrays that are in memory whole.
    import scipy.io

    def element(kind: int, content: bytes) -> bytes:
        return struct.pack("=2I", kind, len(content)) + content + bytes(-len(content) % 8)

    job, real, kind = _as_matlab(job)
    class_code, type_code = {"double": (6, 9), "single": (7, 7)}[kind]
    parts = 2 if job.array.dtype.kind == "c" else 1
    head = (
        element(6, struct.pack("=2I", class_code | (0x800 if parts == 2 else 0), 0))
        + element(5, np.array(job.array.shape[::-1], np.int32).tobytes())
        + element(1, job.name.encode())
    )
    part_bytes = job.array.size * real.itemsize
    spacing = 8 + part_bytes + -part_bytes % 8
    with path.open("wb") as file:
        file.write(_matlab_header("MATLAB 5.0 MAT-file", 0x100))
        file.write(struct.pack("=2I", 14, len(head) + parts * spacing) + head)
        start = position = file.tell()

        def write_parts(pieces: Sequence[Any]) -> int:
            for number, piece in enumerate(pieces[:parts]):
                file.seek(position + number * spacing)
                count = file.write(piece)
            return count

        position += write_parts([struct.pack("=2I", type_code, part_bytes)] * 2)
        for _, values in job.slabs():
            halves = (values.real, values.imag) if parts == 2 else (values,)
            position += write_parts([np.ascontiguousarray(half).data for half in halves])
        write_parts([bytes(start + spacing - position)] * 2)
        if job.axis_names:
            scipy.io.savemat(file, {AXIS_NAMES: np.array(job.axis_names[::-1], object)})


def _write_v73(path: Path, job: _Job) -> None:
    job, real, kind = _as_matlab(job)
    dtype = np.dtype([("real", real), ("imag", real)]) if job.array.dtype.kind == "c" else real
    with _new_hdf5(path, userblock_size=512) as file:
        dataset = _labelled_dataset(file, job.name, job, dtype)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        for box, values in job.slabs():
            dataset[box] = values.view(dtype)
    with path.open("r+b") as start:
        start.write(_matlab_header("MATLAB 7.3 MAT-file, HDF5 schema 1.00", 0x200))


def _valid_names(names: Sequence[str], invalid: str, taken: Sequence[str] = ()) -> list[str]:
    """Distinct names, with an underscore wherever the pattern `invalid` matches."""
    result = list(taken)
    for name in names:
        short = unicodedata.normalize("NFC", name).encode(errors="replace")[:240]
        base = unique = re.sub(invalid, "_", short.decode(errors="ignore")) or "_"
        number = 1
        while unique in result:
            unique = f"{base}_{(number := number + 1)}"
        result.append(unique)
    return result[len(taken) :]


_WRITERS = {
    "npy": _write_npy,
    "npz": _write_npz,
    "mat": _write_v5,
    "mat73": _write_v73,
    "hdf5": _write_hdf5,
    "netcdf": _write_netcdf,
}
