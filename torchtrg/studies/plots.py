"""Figures of results, for a paper."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtrg import checks
from torchtrg.studies import values
from torchtrg.studies.compare import reference_name
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.figures.labels import label as label_of
from torchtrg.studies.figures.labels import observable_label, title
from torchtrg.studies.figures.labels import words as words_of
from torchtrg.studies.figures.tables import Source, Table
from torchtrg.studies.files.results import Results, Row, grouped
from torchtrg.studies.files.suffixes import figure_paths
from torchtrg.studies.text import key

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKERS = "osD^vP<>X"
_EXACT_POINTS = 100  # enough for an exact curve to look smooth
_MOST_DIGITS = 24  # of the sizes, for each to get a tick of its own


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
        labels: One for each table. They show where two tables hold the same points.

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
    size = _Size.of(rows)
    curves = _curves(rows, inputs)
    if x == "shape":
        curves = dict(part for each in curves.items() for part in size.parted(*each))
    figure, panels = new_figure(len(names)) if axes is None else _own_panels(axes, names)
    for name, own in zip(names, panels, strict=True):
        panel = _Panel(own, x, name, log.lower(), size)
        for number, (label, curve) in enumerate(curves.items(), start=len(own.containers)):
            shown = [row for row in curve if row[name] is not None and row[column] is not None]
            panel.draw(shown, label, number)
        panel.finish(any(isinstance(row[column], complex) for row in rows))
    _caption(figure, panels, "" if axes is not None else title(table.rows, table.inputs, column))
    return figure if out is None else save_figure(figure, out)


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
    _caption(figure, panels, title(results.rows, results.inputs, "bond_dim"))
    return save_figure(figure, out)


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


@dataclass(frozen=True)
class _Panel:
    axes: Axes
    x: str
    name: str
    log: str
    size: _Size

    def draw(self, curve: list[Row], label: str, number: int) -> None:
        colour, marker = f"C{number % 10}", MARKERS[number % len(MARKERS)]
        endless = [row for row in curve if self.x == "shape" and self.size(row) == math.inf]
        for row in endless:
            level = self._height(row[self.name].real)
            words = f"{label} {words_of(row, ['shape'])}"
            self.axes.axhline(level, color=colour, lw=1, ls="--", label=words.strip())
        is_complex = any(isinstance(row.get(self.x), complex) for row in curve)
        position = partial(self._position, is_complex)
        curve = sorted((row for row in curve if row not in endless), key=position)
        if not curve:
            return
        xs, ys = np.array(list(map(position, curve))), np.array([row[self.name] for row in curve])
        stated = [row.get(f"{self.name}_uncertainty") for row in curve]
        bars = [bar or np.nan for bar in stated] if any(stated) else None
        exact = self._exact(curve, position)
        parts = [(ys.real, "", colour)]
        if abs(ys.imag).max() > 1e-12 * abs(ys).max():
            parts = [(ys.real, "Re ", colour), (ys.imag, "Im ", "white")]
        flagged = np.array([bool(row["message"]) for row in curve])
        for part, prefix, face in parts:
            style: dict[str, Any] = {"color": colour, "mfc": face, "ms": 4, "lw": 1, "capsize": 2}
            words, part = (prefix + label).strip() or "torchtrg", self._height(part)
            self.axes.errorbar(xs, part, bars, fmt=marker + "-" * (not exact), label=words, **style)
            if flagged.any():
                self.axes.plot(xs[flagged], part[flagged], "kx", ms=9, mew=0.8, label="flagged")
        if exact:
            self.axes.plot(*zip(*exact, strict=True), color=colour, lw=1, alpha=0.6, label="exact")

    def finish(self, is_complex: bool) -> None:
        across = "$L$" if self.x == "shape" else "Im " * is_complex + label_of(self.x)
        upward = observable_label(self.name) + ", absolute" * ("y" in self.log)
        self.axes.set(xlabel=across, ylabel=upward)
        if "x" in self.log or self.x == "shape":
            self.axes.set_xscale("log")
        if self.x == "shape" and 0 < len("".join(map(str, self.size.values))) <= _MOST_DIGITS:
            self.axes.set_xticks(self.size.values, map(str, self.size.values))
            self.axes.set_xticks([], minor=True)
        if "y" in self.log:
            self.axes.set_yscale("log", nonpositive="mask")

    def _exact(self, curve: list[Row], position: Callable[[Row], float]) -> list[tuple[Any, Any]]:
        """The exact curve, if it is known at every point."""
        if len(curve) < 2 or any(exact_value(row, self.name) is None for row in curve):
            return []
        column = "beta" if self.x == "temperature" and self.x not in curve[0] else self.x
        if column in ("beta", "h"):
            pairs = pairwise(row[column] for row in curve)
            between = (np.linspace(*pair, 2 + _EXACT_POINTS // len(curve)) for pair in pairs)
            curve = [curve[-1] | {column: value} for part in between for value in part.tolist()]
        known = ((row, exact_value(row, self.name)) for row in curve)
        return [(position(row), self._height(value)) for row, value in known if value is not None]

    def _position(self, is_complex: bool, row: Row) -> float:
        if self.x == "shape":
            return self.size(row)
        value = row[self.x] if self.x in row else 1 / row["beta"] if row["beta"] else math.inf
        value = value.imag if is_complex else value.real
        return abs(value) if "x" in self.log else value

    def _height(self, value: Any) -> Any:
        return abs(value) if "y" in self.log else value


@dataclass(frozen=True)
class _Size:
    """L of a lattice: its side along the first direction in which the lattices differ."""

    direction: int
    values: list[float]

    @staticmethod
    def of(rows: list[Row]) -> _Size:
        shapes = {values.shape(row["shape"]) for row in rows}
        sides = [set(each) for each in zip(*shapes, strict=False)]
        differing = (nu for nu, own in enumerate(sides) if len(own) > 1)
        direction = next(
            differing, next((nu for nu, s in enumerate(sides) if min(s) < math.inf), 0)
        )
        return _Size(direction, sorted(sides[direction] - {math.inf}))

    def __call__(self, row: Row) -> float:
        return values.shape(row["shape"])[self.direction]

    def parted(self, label: str, curve: list[Row]) -> Iterator[tuple[str, list[Row]]]:
        """Where two lattices have one L, each kind of lattice is a curve of its own."""
        if len(set(map(self, curve))) == len(curve):
            yield label, curve
            return
        kinds: dict[str, list[Row]] = {}
        for row in curve:
            sides = ("L" if n == self(row) else str(n) for n in values.shape(row["shape"]))
            kinds.setdefault(" \u00d7 ".join(sides).replace("inf", "\u221e"), []).append(row)
        yield from ((f"{label} {kind}".strip(), own) for kind, own in kinds.items())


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


def _caption(figure: Figure, panels: list[Axes], heading: str) -> None:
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
