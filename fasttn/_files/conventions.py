"""The CF conventions, which NetCDF, HDF5 and Zarr files share: packing, fills and coordinates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import FileFormatError
from .lazy import Box, LazyArray
from .variables import as_text
from .views import Computed

_NUMBERS = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_min",
    "valid_max",
    "valid_range",
)
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures", "ancillary_variables")


def described_by(attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """The names that variables give for their coordinates, cell bounds and the like."""
    return {
        word.rpartition("/")[2]
        for own in attributes
        for key in _REFERENCES
        if key in own
        for word in as_text(own[key]).split()
    }


def decode(stored: LazyArray, attributes: Mapping[str, Any], path: str) -> LazyArray:
    """The array with its scale and offset applied, and NaN for fills and invalid values."""
    numbers = {key: _numbers(attributes[key], key, path) for key in _NUMBERS if key in attributes}
    numbers = {key: values for key, values in numbers.items() if values.size}
    packed = stored.dtype.newbyteorder("=")
    if packed.kind == "i" and as_text(attributes.get("_Unsigned")).lower() == "true":
        packed = np.dtype(f"u{packed.itemsize}")

    def as_packed(values: np.ndarray) -> np.ndarray:
        # A fill of 1e20 is often given in double precision for data in single.
        is_unsigned = packed.kind != stored.dtype.kind and values.dtype.kind == "i"
        with np.errstate(over="ignore"):
            return values.astype(packed) if packed.kind in "fc" or is_unsigned else values

    fills = [
        fill
        for key in ("_FillValue", "missing_value")
        if key in numbers
        for fill in as_packed(numbers[key])
        if not np.isnan(fill)
    ]
    limits = [
        (is_beyond, as_packed(numbers[key])[end])
        for is_beyond, end, own in ((np.less, 0, "valid_min"), (np.greater, -1, "valid_max"))
        for key in (own, "valid_range")
        if key in numbers
    ]
    scale, offset = (numbers[key][0] if key in numbers else None for key in _NUMBERS[:2])
    factors = [factor.dtype for factor in (scale, offset) if factor is not None]
    if factors and packed.kind in "iu":
        # Limits are meant to be packed like the data. Some writers give them unpacked, as floats.
        limits = [(is_beyond, limit) for is_beyond, limit in limits if limit.dtype.kind != "f"]
    if not (fills or limits or factors or packed.kind != stored.dtype.kind):
        return stored

    if packed.kind in "fc" or any(factor.kind == "f" for factor in factors):
        dtype = np.result_type(packed, np.float32, *factors)
    else:
        dtype = np.dtype(np.float64)

    def read(box: Box) -> np.ndarray:
        raw = stored[box].astype(packed, copy=False)
        values = raw.astype(dtype)
        for fill in fills:
            values[raw == fill] = np.nan
        for is_beyond, limit in limits:
            values[is_beyond(raw, limit)] = np.nan
        if scale is not None:
            values *= scale
        if offset is not None:
            values += offset
        return values

    return Computed(stored.shape, dtype, read, like=stored)


def _numbers(value: Any, key: str, path: str) -> np.ndarray:
    values = np.ravel([] if value is None else value)
    if values.dtype.kind in "biufc":
        return values
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError):
        if key in _NUMBERS[:2]:
            raise FileFormatError(f"{path}: {key} is {value!r}, which is not a number") from None
        return np.empty(0)  # Text such as "none" matches no entry.
