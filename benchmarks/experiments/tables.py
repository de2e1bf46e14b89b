"""Markdown tables and the numbers in them."""

import math
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return figure(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def figure(value: float, digits: int = 3) -> str:
    """A number to some significant digits, with an exponent only if it is far from 1."""
    if not math.isfinite(value):
        return "n/a"
    if value == 0:
        return "0"
    if not 1e-5 <= abs(value) < 1e6:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds * 1000, 2)} ms" if seconds < 0.1 else f"{figure(seconds, 2)} s"


def percent(share: float, digits: int = 3) -> str:
    return f"{figure(100 * share, digits)}%"


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def ranks_text(ranks: dict[tuple[int, int], int]) -> str:
    return " ".join(f"{low}{high}:{rank}" for (low, high), rank in ranks.items()) or "no edges"
