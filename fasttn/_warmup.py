"""Compiling every kernel ahead of time."""

import warnings

import numpy as np

from ._kernels.blas import routine_table
from ._kernels.interpreter import CLOSED, MAILBOX_FIELDS, serve


def warmup(*, complex_data: bool = False) -> None:
    """Compile the kernels now and store them, so that later processes start in about a second.

    Run it once per installation and kind of processor, before many jobs start together.

    Parameters
    ----------
    complex_data : also compile the kernels for complex arrays.
    """
    import fasttn

    rng = np.random.default_rng(0)
    real = fasttn.random_network((7, 6, 5), fasttn.ring(3, 2), distribution="normal").to_numpy()
    arrays = [real, real * np.exp(1j * rng.random(5))] if complex_data else [real]
    with warnings.catch_warnings(action="ignore"):
        for exact in arrays:
            x = exact + 0.3 * rng.standard_normal(exact.shape) * np.linspace(0, 2, 5)
            mask = rng.random(x.shape) < 0.8
            fasttn.decompose(exact, 1e-6, effort="fast")
            for error in (0.2, 0.005):
                for route in ("direct", "explicit"):
                    network = fasttn.decompose(x, error, mask=mask, effort="fast", route=route)
            for route in ("direct", "explicit"):
                fasttn.svdinstn(x, max_iter=3, route=route)
            fasttn.complete(x, mask)
            single = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
            for result in (network, fasttn.fit(single, {(0, 1): 2}, max_iter=2)):
                result.entries([[0, 0, 0]])
    closed = np.zeros(MAILBOX_FIELDS, np.int64)
    closed[CLOSED] = 1
    serve(closed, routine_table(real.dtype))
