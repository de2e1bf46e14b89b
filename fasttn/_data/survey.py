"""The first pass over an array: its norm, free of overflow, and its gaps."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_SAFE_ENERGY = 1e-200, 1e200
_PIECE_ENTRIES = 2**15


class Survey(NamedTuple):
    """The observed entries' count and their squared norm, which is energy * 4**exponent."""

    observed: int
    energy: float
    exponent: int


def survey_blocks(
    blocks: Iterable[tuple[np.ndarray, np.ndarray | None]], dtype: np.dtype
) -> Survey:
    """Survey some blocks as they are stored, each with its mask or None."""
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        return combine(survey for block in blocks for survey in _survey_block(*block, dtype))


def combine(surveys: Iterable[Survey]) -> Survey:
    parts = list(surveys)
    exponent = max((part.exponent for part in parts if part.energy), default=0)
    energy = math.fsum(math.ldexp(part.energy, 2 * (part.exponent - exponent)) for part in parts)
    return Survey(sum(part.observed for part in parts), energy, exponent)


def times_power_of_two(values: np.ndarray, exponent: int) -> np.ndarray:
    """values * 2**exponent, exactly, even where that power is no float."""
    half = exponent // 2
    return values * 2.0**half * 2.0 ** (exponent - half) if exponent else values


def _survey_block(
    values: np.ndarray, observed: np.ndarray | None, dtype: np.dtype
) -> Iterator[Survey]:
    flat = values.ravel(order="K") if observed is None else values[observed]
    # Values that must be converted go through the cache a piece at a time.
    step = max(1, flat.size) if flat.dtype == dtype else _PIECE_ENTRIES
    for start in range(0, flat.size, step):
        yield _survey_piece(flat[start : start + step].astype(dtype, copy=False))


def _survey_piece(values: np.ndarray) -> Survey:
    energy = float(np.vdot(values, values).real)
    if math.isnan(energy):
        values = values[values == values]
        energy = float(np.vdot(values, values).real)
    if _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1]:
        return Survey(values.size, energy, 0)
    peak = float(np.abs(values.view(np.float64)).max(initial=0))
    if peak == math.inf:
        raise ValueError("x holds infinity among its observed values")
    exponent = math.frexp(peak)[1]
    values = times_power_of_two(values, -exponent)
    return Survey(values.size, float(np.vdot(values, values).real), exponent)
