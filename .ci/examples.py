"""Run the `python` and `sh` blocks of Markdown pages, each page in an empty folder of its own."""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def script(page: Path) -> str:
    """The page's blocks as one Python program, in order."""
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    shell = "__import__('subprocess').run(['bash', '-euo', 'pipefail', '-c', {!r}], check=True)\n"
    return "".join(code if kind == "python" else shell.format(code) for kind, code in blocks)


def passes(page: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(script(page))
        command = [sys.executable, "example.py"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    print(f"{page}: ok" if run.returncode == 0 else f"{page} FAILED\n{run.stdout}{run.stderr}")
    return run.returncode == 0


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(passes, [page for page in map(Path, sys.argv[1:]) if script(page)]))
    sys.exit(not all(results))
