"""A figure as a whole: its panels, its caption and its files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtrg.studies.files.suffixes import figure_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    from torchtrg.studies.figures.figure import Figure  # slow to import, and seldom needed

    columns = columns or (2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    figure = Figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels:
        axes.tick_params(which="both", direction="in", top=True, right=True)
    return figure, panels


def use_time_axis(axes: Axes) -> None:
    """Logarithmic, with plain labels that stay apart over one decade or several."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def save_figure(figure: Figure, out: str | os.PathLike[str]) -> list[Path]:
    for path in (paths := figure_paths(out)):
        figure.savefig(path, dpi=200)
    return paths


def add_caption(figure: Figure, panels: list[Axes], heading: str) -> None:
    """The title, and one legend for all panels."""
    if heading:
        figure.suptitle(heading, fontsize="medium")
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, words in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(words, handle)
    names = sorted(entries, key=lambda words: words in ("exact", "flagged"))
    if len(names) > 1:
        panels[0].legend([entries[n] for n in names], names, frameon=False, fontsize="small")
