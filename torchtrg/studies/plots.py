"""Figures of results, for a paper."""

from __future__ import annotations

import os
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtrg import checks
from torchtrg.studies import values
from torchtrg.studies.compare import reference_name
from torchtrg.studies.figures.labels import label as label_of
from torchtrg.studies.figures.labels import observable_label, title
from torchtrg.studies.figures.labels import words as words_of
from torchtrg.studies.figures.layout import add_caption, new_figure, save_figure, use_time_axis
from torchtrg.studies.figures.panel import MARKERS, Panel, Size
from torchtrg.studies.figures.tables import Source, Table
from torchtrg.studies.files.results import Results, Row, grouped
from torchtrg.studies.files.suffixes import figure_paths
from torchtrg.studies.text import key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    results: Source | Sequence[Source],
    out: str | os.PathLike[str] | None = None,
    *,
    x: str | None = None,
    y: Sequence[str] | None = None,
    log: str = "",
    axes: Axes | Sequence[Axes] | None = None,
    labels: Sequence[str] | None = None,
) -> Figure | list[Path]:
    """Draw the observables `y` against the column `x`, with error bars and exact curves.

    The title states what all points share. A point whose row has a warning is crossed.

    Args:
        results: A table, or the path of its file; or a list of these.
        out: A file, whose ending names the format. A name without an ending gets .png and .pdf.
        x: An input; "T", the temperature; or "L", the side of the lattice. By default, the input
            with the most values.
        y: By default, every observable.
        log: The axes to make logarithmic: "x", "y" or "xy". They show absolute values.
        axes: Your own, one for each observable. They get no title.
        labels: One for each table. They show where two tables hold the same points. That of a
            single table names its curves, which tells two calls on the same axes apart.

    Returns:
        The matplotlib figure; or, if `out` is given, the paths of the files written.

    Raises:
        ValueError: A column or the format is unknown, or no point has finished.
    """
    if out is not None:
        figure_paths(out)
    checks.known("log", log.lower(), ["", "x", "y", "xy"])
    table = Table.of(
        [results] if isinstance(results, Results | str | os.PathLike) else results, labels
    )
    x = _abscissa(table, x)
    column = x if x in table.inputs else "beta"
    names = values.named("column", y or table.observables, table.observables)
    rows = table.rows if x == "bond_dim" else table.estimates
    inputs = [name for name in table.inputs if name not in (column, "bond_dim")]
    size, is_imaginary = Size.of(rows), _is_imaginary(rows, column)
    curves = _curves(rows, inputs)
    if labels and len(labels) == 1:
        name = label_of(labels[0])
        curves = {", ".join(filter(None, [name, words])): own for words, own in curves.items()}
    if x == "shape":
        curves = dict(part for each in curves.items() for part in size.split_by_kind(*each))
    figure, panels = new_figure(len(names)) if axes is None else _own_panels(axes, names)
    for name, own in zip(names, panels, strict=True):
        panel = Panel(own, x, name, log.lower(), size, is_imaginary)
        for number, (label, curve) in enumerate(curves.items(), start=len(own.containers)):
            shown = [row for row in curve if row[name] is not None and row[column] is not None]
            panel.draw(shown, label, number)
        panel.finish(rows)
    add_caption(figure, panels, "" if axes is not None else title(table.rows, table.inputs, column))
    return figure if out is None else save_figure(figure, out)


def _is_imaginary(rows: list[Row], column: str) -> bool:
    """Whether a coupling is complex, and its imaginary part varies as much as its real one."""
    found = [row[column] for row in rows if isinstance(row[column], int | float | complex)]
    real, imaginary = {x.real for x in found}, {x.imag for x in found}
    return any(imaginary) and len(imaginary) >= len(real)


def _own_panels(axes: Axes | Sequence[Axes], names: list[str]) -> tuple[Figure, list[Axes]]:
    panels = list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) != len(names):
        raise ValueError(
            f"{len(panels)} axes cannot hold {', '.join(names)}; give one for each, or choose by y="
        )
    return panels[0].figure.figure, panels


def plot_errors(results: Results, out: str | os.PathLike[str]) -> list[Path]:
    """The errors of a comparison, against the bond dimension and against time."""
    curves = _curves(results.rows, [name for name in results.inputs if name != "bond_dim"])
    figure, panels = new_figure(2 * len(results.observables), columns=2)
    for place, axes in enumerate(panels):
        name, x = results.observables[place // 2], ("bond_dim", "seconds")[place % 2]
        for number, (label, curve) in enumerate(curves.items()):
            shown = [row for row in curve if row[f"{name}_error"] is not None]
            shown.sort(key=itemgetter("bond_dim", x))
            xs, errors = [r[x] for r in shown], [max(r[f"{name}_error"], 1e-16) for r in shown]
            axes.plot(xs, errors, marker=MARKERS[number % len(MARKERS)], mfc="none", label=label)
        upward = f"relative error of {observable_label(name)}"
        axes.set(xlabel=label_of(x), ylabel=upward, yscale="log")
        axes.set_title(f"against {reference_name(results, name)}", fontsize="medium")
        if place % 2:
            use_time_axis(axes)
        else:
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    add_caption(figure, panels, title(results.rows, results.inputs, "bond_dim"))
    return save_figure(figure, out)


def _abscissa(table: Table, x: str | None) -> str:
    rows = table.rows
    numeric = [
        n for n in table.inputs if n == "shape" or not any(isinstance(r[n], str) for r in rows)
    ]
    if not x:
        varied = [n for n in numeric if n != "bond_dim" and _count(rows, n) > 1] or ["bond_dim"]
        x = max(varied, key=lambda name: _count(rows, name))
        return "temperature" if x == "beta" and table.by_temperature else x
    known = {key(name): name for name in [*numeric, *["temperature"] * ("beta" in numeric)]}
    others = {"t": "temperature", "d": "bond_dim", "chi": "bond_dim", "l": "shape", "size": "shape"}
    return known.get(key(x)) or known[checks.known("column", others.get(key(x), key(x)), known)]


def _curves(rows: list[Row], inputs: list[str]) -> dict[str, list[Row]]:
    rows = [row for row in rows if row["status"] == "ok"]
    varying = [name for name in inputs if len({row[name] for row in rows}) > 1]
    named: dict[str, list[Row]] = {}
    for curve in grouped(rows, varying):
        words = words_of(curve[0], varying)
        while words in named:  # couplings that differ beyond the digits shown
            words += " "
        named[words] = curve
    return named


def _count(rows: list[Row], name: str) -> int:
    """An argument that only some of the models have tells nothing by being absent."""
    return len({row[name] for row in rows} - {None})
