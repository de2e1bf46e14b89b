"""Copy the experiments' tables and plots into the docs, between their marker comments."""

import argparse
import re
import shutil
import sys
from pathlib import Path

QUICK_MARK = "A quick run on small generated arrays: these figures only show that the code runs."

_SECTION = re.compile(r"(<!-- results: ([\w-]+) -->\n).*?(<!-- end of results -->)", re.DOTALL)


def update(results: Path, docs: Path) -> list[str]:
    """Replace each section for which `results` has a file, and return their names."""
    measured = {path.stem: path.read_text("utf-8") for path in results.glob("*.md")}
    pages = {path: path.read_text("utf-8") for path in sorted(docs.glob("*.md"))}
    found = [match[2] for text in pages.values() for match in _SECTION.finditer(text)]
    names = [name for name in found if name in measured]
    if not names:
        raise ValueError(f"{results} holds no results that the docs show")
    if quick := [name for name in names if QUICK_MARK in measured[name]]:
        raise ValueError(f"{', '.join(quick)} came from a quick run, which measures nothing")

    def replace(match: re.Match[str]) -> str:
        opening, name, closing = match.groups()
        return f"{opening}\n{measured[name]}\n{closing}" if name in measured else match[0]

    (docs / "images").mkdir(exist_ok=True)
    for name in names:
        for picture in re.findall(r"\]\((images/[\w-]+\.png)\)", measured[name]):
            shutil.copyfile(results / picture, docs / picture)
    for path, text in pages.items():
        if (updated := _SECTION.sub(replace, text)) != text:
            path.write_text(updated, "utf-8")
    return names


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.update_docs", description=__doc__)
    parser.add_argument("results", type=Path, help="the experiments' output folder")
    try:
        names = update(parser.parse_args().results, Path(__file__).parents[1] / "docs")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"updated {', '.join(names)}")


if __name__ == "__main__":
    main()
