"""A checksum of an array's observed entries that does not depend on how it is cut up."""

import numpy as np

from .data import Data


def fingerprint(data: Data) -> str:
    """The entries' bits, each times an odd weight for its place, summed modulo 2**64."""
    weights = [
        np.random.PCG64(mode).random_raw(size) | np.uint64(1)
        for mode, size in enumerate((*data.shape, 2))
    ]
    total = 0
    for index in data.local_indices():
        stored, observed = data.source.read(index)
        values = stored.astype(data.dtype, order="C")
        gaps = np.isnan(values) if observed is None else np.isnan(values) | ~observed
        values[gaps] = np.nan
        bits = values.view(np.uint64).reshape(*values.shape, -1)
        bits ^= bits >> np.uint64(31)
        for weight, part in zip(weights, data.global_index(index), strict=False):
            bits = np.einsum("i,i...", weight[part], bits)
        total += int((bits * weights[-1][: len(bits)]).sum())
    return f"{sum(data.group.gather(total)) % 2**64:016x}"
