"""Running the command inside the test's own process."""

import contextlib
import io
import json
from typing import NamedTuple

import numpy as np

from fasttn._cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def run(line, stderr=None):
    out, err = io.StringIO(), stderr or io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(line.split() if isinstance(line, str) else line)
    return Outcome(code, out.getvalue(), err.getvalue())


def run_json(line, code=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    outcome = run(f"{line} --json")
    assert outcome.code == code, outcome.err
    facts = json.loads(outcome.out, parse_constant=refuse)
    assert facts["exit_code"] == code
    return facts


def low_rank(shape=(8, 9, 10), seed=0):
    """An array of two separable terms."""
    rng = np.random.default_rng(seed)
    factors = [item for k, n in enumerate(shape) for item in (rng.random((n, 2)) + 0.1, [k, 50])]
    return np.einsum(*factors, range(len(shape)))


def relative_error(result, x):
    return np.sqrt(np.nansum(np.abs(result - x) ** 2) / np.nansum(np.abs(x) ** 2))
