from pathlib import Path

import numpy as np
import pytest

_REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def real_array():
    """Load one of the real arrays by name, or skip where they are not at hand."""

    def load(name):
        path = _REAL_DATA / f"{name}.npz"
        if not path.exists():
            pytest.skip("the real arrays are not present")
        return np.load(path)["x"]

    return load
