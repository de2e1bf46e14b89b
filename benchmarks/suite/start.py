"""From a new interpreter to a first result."""

from .cases import SLOW_REPEAT

_FIRST_JOB = """
import numpy as np, fasttn
i, j, k = np.ogrid[:12, :11, :10]
fasttn.decompose(np.sqrt(1.0 + i + j * k), 0.01, threads=1)
"""
_EMPTY_CACHE = """
import os, tempfile
empty = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = tempfile.tempdir = empty.name
"""


class Warm:
    repeat = SLOW_REPEAT

    def timeraw_first_job(self) -> str:
        return _FIRST_JOB

    def timeraw_help(self) -> str:
        return """
        import subprocess, sys
        subprocess.run([sys.executable, "-m", "fasttn", "--help"], capture_output=True, check=True)
        """


class Cold:
    """The only benchmark that compiles, so it takes one sample."""

    rounds = repeat = min_run_count = 1
    warmup_time = 0

    def timeraw_first_job(self) -> tuple[str, str]:
        return _FIRST_JOB, _EMPTY_CACHE
