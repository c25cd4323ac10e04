"""Figures of results, for a paper."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtrg import checks
from torchtrg.studies import labels, values
from torchtrg.studies.compare import reference_name
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.files.results import Results, Row, grouped, read_results
from torchtrg.studies.files.suffixes import figure_paths
from torchtrg.studies.text import key
from torchtrg.studies.uncertainty import estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKERS = "osD^vP<>X"
_EXACT_POINTS = 100  # enough for an exact curve to look smooth


def plot(
    results: Results | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: Sequence[str] | None = None,
    log: str = "",
) -> list[Path]:
    """Draw the observables `y` against the column `x`, with error bars and exact curves.

    The title states what all points share. A point whose row has a warning is crossed.

    Args:
        results: A table, or the path of its file.
        out: A file in the format that its ending names. Without one, it gets .png and .pdf.
        x: An input, or "temperature". By default, the input with the most values.
        y: By default, every observable.
        log: The axes to make logarithmic: "x", "y" or "xy". They show absolute values.

    Returns:
        The paths of the files written.

    Raises:
        ValueError: A column or the format is unknown, or no point has finished.
    """
    figure_paths(out)
    checks.known("log", log.lower(), ["", "x", "y", "xy"])
    results = results if isinstance(results, Results) else read_results(results)
    if len(results.failed) == len(results.rows):
        raise ValueError("the results hold no finished point to plot")
    x = _abscissa(results, x)
    column = x if x in results.inputs else "beta"
    names = values.named("column", y or results.observables, results.observables)
    rows = results.rows if x == "bond_dim" else estimate(results).rows
    curves = _curves(rows, [name for name in results.inputs if name not in (column, "bond_dim")])
    figure, panels = new_figure(len(names))
    for name, axes in zip(names, panels, strict=True):
        panel = _Panel(axes, x, name, log.lower())
        for number, (label, curve) in enumerate(curves.items()):
            shown = [row for row in curve if row[name] is not None and row[column] is not None]
            panel.draw(shown, label, number)
        panel.finish(any(isinstance(row[column], complex) for row in rows))
    _caption(figure, panels, labels.title(results.rows, results.inputs, column))
    return save_figure(figure, out)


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
        upward = f"relative error of {labels.observable_label(name)}"
        axes.set(xlabel=labels.label(x), ylabel=upward, yscale="log")
        axes.set_title(f"against {reference_name(results, name)}", fontsize="medium")
        if place % 2:
            use_time_axis(axes)
        else:
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _caption(figure, panels, labels.title(results.rows, results.inputs, "bond_dim"))
    return save_figure(figure, out)


def new_figure(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure  # slow to import, and most commands draw nothing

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

    def draw(self, curve: list[Row], label: str, number: int) -> None:
        colour, marker = f"C{number % 10}", MARKERS[number % len(MARKERS)]
        endless = [row for row in curve if self.x == "shape" and not self._sides(row)]
        for row in endless:
            level = self._height(row[self.name].real)
            words = f"{label} {labels.words(row, ['shape'])}"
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
        if self.x == "shape":
            across = "sites, along the finite sides"
        else:
            across = "Im " * is_complex + labels.label(self.x)
        upward = labels.observable_label(self.name) + ", absolute" * ("y" in self.log)
        self.axes.set(xlabel=across, ylabel=upward)
        if "x" in self.log or self.x == "shape":
            self.axes.set_xscale("log")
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
            return float(math.prod(self._sides(row)))
        value = row[self.x] if self.x in row else 1 / row["beta"] if row["beta"] else math.inf
        value = value.imag if is_complex else value.real
        return abs(value) if "x" in self.log else value

    def _height(self, value: Any) -> Any:
        return abs(value) if "y" in self.log else value

    @staticmethod
    def _sides(row: Row) -> list[float]:
        return [side for side in values.shape(row["shape"]) if side < math.inf]


def _abscissa(results: Results, x: str | None) -> str:
    rows = results.rows
    numeric = [n for n in results.inputs if n == "shape" or not isinstance(rows[0][n], str)]
    if not x:
        varied = [n for n in numeric if n != "bond_dim" and _count(rows, n) > 1] or ["bond_dim"]
        return max(varied, key=lambda name: _count(rows, name))
    known = {key(name): name for name in [*numeric, *["temperature"] * ("beta" in numeric)]}
    others = {"t": "temperature", "d": "bond_dim", "chi": "bond_dim"}
    return known.get(key(x)) or known[checks.known("column", others.get(key(x), key(x)), known)]


def _curves(rows: list[Row], inputs: list[str]) -> dict[str, list[Row]]:
    rows = [row for row in rows if row["status"] == "ok"]
    varying = [name for name in inputs if len({row[name] for row in rows}) > 1]
    named: dict[str, list[Row]] = {}
    for curve in grouped(rows, varying):
        words = labels.words(curve[0], varying)
        while words in named:  # couplings that differ beyond the digits shown
            words += " "
        named[words] = curve
    return named


def _count(rows: list[Row], name: str) -> int:
    """An argument that only some of the models have tells nothing by being absent."""
    return len({row[name] for row in rows} - {None})


def _caption(figure: Figure, panels: list[Axes], title: str) -> None:
    """The title, and one legend for all panels."""
    figure.suptitle(title, fontsize="medium")
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, words in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(words, handle)
    names = sorted(entries, key=lambda words: words in ("exact", "flagged"))
    if len(names) > 1:
        panels[0].legend([entries[n] for n in names], names, frameon=False, fontsize="small")
