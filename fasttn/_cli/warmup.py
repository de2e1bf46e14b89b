"""`fasttn warmup`."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import fasttn

from .console import Console
from .session import Session

# The compiler takes about 250 MB, and a process never gets them back.
_TIGHT_LIMIT, _LARGE_INPUT = 10**9, 32 * 10**6


def run(options: Namespace, session: Session) -> int:
    began = time.monotonic()
    fasttn.warmup(complex_data=options.complex)
    seconds = time.monotonic() - began
    return session.console.finish({"seconds": seconds}, {"ready": f"in {seconds:.1f} s"})


def compile_apart(array: Any, memory_limit: int, console: Console) -> None:
    """Where the job needs the compiler's memory, let a child process fill the cache first."""
    if memory_limit > _TIGHT_LIMIT or array.size * array.dtype.itemsize < _LARGE_INPUT:
        return
    console.show_status("preparing the compiled code")
    script = f"from fasttn._warmup import warm_search; warm_search({array.dtype.kind == 'c'})"
    folders = [str(Path(fasttn.__file__).parents[1]), os.environ.get("PYTHONPATH")]
    # If the child fails, this process compiles for itself.
    subprocess.run(
        [sys.executable, "-P", "-c", script],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))},
        capture_output=True,
        check=False,
    )
