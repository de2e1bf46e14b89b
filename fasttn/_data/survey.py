"""The first pass over an array: its norm, free of overflow, and its gaps."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .blocks import Index
from .source import Source

_SAFE_ENERGY = 1e-200, 1e200


class Survey(NamedTuple):
    """The observed entries' count and their squared norm, which is energy * 4**exponent."""

    observed: int
    energy: float
    exponent: int


def survey_blocks(source: Source, indices: Iterable[Index], dtype: np.dtype) -> Survey:
    return combine(_survey_block(*source.read(index), dtype) for index in indices)


def combine(surveys: Iterable[Survey]) -> Survey:
    parts = list(surveys)
    exponent = max((part.exponent for part in parts if part.energy), default=0)
    energy = math.fsum(math.ldexp(part.energy, 2 * (part.exponent - exponent)) for part in parts)
    return Survey(sum(part.observed for part in parts), energy, exponent)


def times_power_of_two(values: np.ndarray, exponent: int) -> np.ndarray:
    """values * 2**exponent, exactly, even where that power is no float."""
    half = exponent // 2
    return values * 2.0**half * 2.0 ** (exponent - half) if exponent else values


def _survey_block(values: np.ndarray, observed: np.ndarray | None, dtype: np.dtype) -> Survey:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        values = (values if observed is None else values[observed]).astype(dtype, copy=False)
        values = values.ravel(order="K")
        energy = float(np.vdot(values, values).real)
        if _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1]:
            return Survey(values.size, energy, 0)
        values = values[~np.isnan(values)]
        peak = float(np.abs(values.view(np.float64)).max(initial=0))
        if peak == math.inf:
            raise ValueError("x holds infinity among its observed values")
        exponent = math.frexp(peak)[1]
        values = times_power_of_two(values, -exponent)
        return Survey(values.size, float(np.vdot(values, values).real), exponent)
