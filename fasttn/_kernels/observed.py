"""Moving values between a dense block and the list of its observed entries."""

import numpy as np

from .jit import kernel


@kernel
def gather(block: np.ndarray, positions: np.ndarray, out: np.ndarray, counted: int) -> float:
    """Copy the flat block's entries to `out`; returns the squared norm of the first `counted`."""
    for entry in range(len(positions)):
        out[entry] = block[positions[entry]]
    energy = 0.0
    for entry in range(counted):
        energy += np.float64(out[entry].real) ** 2 + np.float64(out[entry].imag) ** 2
    return energy


@kernel
def scatter(values: np.ndarray, positions: np.ndarray, block: np.ndarray) -> None:
    """Make the flat block hold `values` at `positions`, and zero elsewhere."""
    for entry in range(len(block)):
        block[entry] = 0
    for entry in range(len(positions)):
        block[positions[entry]] = values[entry]
