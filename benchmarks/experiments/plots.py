"""A row of panels with logarithmic axes and one legend."""

from collections.abc import Sequence
from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#555555"


def panels(titles: Sequence[str], x_label: str, y_label: str) -> tuple[Any, Sequence[Any]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(6.5, 3.7 * len(titles)), 4), layout="constrained")
    axes = figure.subplots(1, len(titles), squeeze=False)[0]
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel=x_label, xscale="log", yscale="log")
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel(y_label)
    return figure, axes


def plain_ticks(panel: Any, values: Sequence[float]) -> None:
    panel.set_xticks(values, [f"{value:g}" for value in values])
    panel.set_xticks([], minor=True)


def add_legend(figure: Any) -> None:
    lines = {line.get_label(): line for panel in figure.axes for line in panel.get_lines()}
    columns = min(len(lines), 3 * len(figure.axes))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
