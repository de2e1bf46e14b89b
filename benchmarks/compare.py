"""Compare two commits with asv, and fail if the second is slower, larger or less accurate."""

import argparse
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[1]
# Left out: single measurements (the formula's, the cold start), whose noise asv cannot judge.
_COSTS = r"(kernels|iteration|search|memory|start\.Warm)\."
_RESULTS = r"quality\."
_ROUNDS = 4


def _asv(*arguments: str, quiet: bool = False) -> int:
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=_ROOT, capture_output=quiet).returncode


def _selected(group: str, pattern: str) -> str:
    return f"^(?={group}).*(?:{pattern})"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("base", help="the commit to compare with")
    parser.add_argument("head", nargs="?", default="HEAD", help="the commit to judge (HEAD)")
    parser.add_argument("--only", choices=["costs", "results"], help="one of the two checks")
    parser.add_argument("-b", "--bench", default="", help="a regular expression, within --only")
    parser.add_argument("--slower", default=1.15, type=float, help="factor on time and memory")
    parser.add_argument("--worse", default=1.03, type=float, help="factor on size and error")
    options = parser.parse_args()
    if options.bench and not options.only:
        parser.error(
            "--bench picks benchmarks within one check: add --only costs or --only results"
        )
    if not (Path.home() / ".asv-machine.json").exists():
        _asv("machine", "--yes", quiet=True)
    checks = {
        "costs": (_COSTS, options.slower, "--interleave-rounds", "-a", f"rounds={_ROUNDS}"),
        "results": (_RESULTS, options.worse),
    }
    failed = []
    for name, (group, factor, *more) in checks.items():
        if options.only in (None, name):
            choice = "--bench", _selected(group, options.bench), "--factor", str(factor)
            if _asv("continuous", "--show-stderr", *choice, *more, options.base, options.head):
                failed.append(name)
    print(f"FAILED: {' and '.join(failed)}" if failed else "No regression.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
