"""Figures of results, as PNG and PDF."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtrg import checks
from torchtrg.studies import values
from torchtrg.studies.compare import reference_name
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.files.results import Results, Row, read_results
from torchtrg.studies.files.text import key
from torchtrg.studies.study import NUMERICS
from torchtrg.studies.uncertainty import estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MARKERS = "osD^vP<>X"
_SYMBOLS = {
    "beta": r"$\beta$",
    "mu": r"$\mu$",
    "h": "$h$",
    "lam": r"$\lambda$",
    "bond_dim": "$D$",
    "ln_z": r"$\ln Z\,/\,V$",
}
_FORMATS = (".png", ".pdf")


def plot(
    results: Results | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: Sequence[str] | None = None,
) -> list[Path]:
    """Draw the observables `y` against the column `x`, with error bars and exact curves.

    By default y is every observable and x the input with the most values. An `out` that ends in
    neither .png nor .pdf gets both.

    Returns:
        The paths of the files written.

    Raises:
        ValueError: A column is unknown, or no point has finished.
    """
    results = results if isinstance(results, Results) else read_results(results)
    if len(results.failed) == len(results.rows):
        raise ValueError("the results hold no finished point to plot")
    numeric = [n for n in results.inputs if n == "shape" or not isinstance(results.rows[0][n], str)]
    varied = [name for name in _varying(results.rows, numeric) if name != "bond_dim"] or [
        "bond_dim"
    ]
    x = (
        checks.known("column", key(x), numeric)
        if x
        else max(varied, key=lambda n: _count(results.rows, n))
    )
    names = values.listed(
        y or results.observables, lambda n: checks.known("column", key(n), results.observables)
    )
    rows = results.rows if x == "bond_dim" else estimate(results).rows
    curves = _curves(rows, [name for name in results.inputs if name not in (x, "bond_dim")])
    figure, panels = new_figure(len(names))
    for name, axes in zip(names, panels, strict=True):
        for number, (label, curve) in enumerate(curves.items()):
            _draw(axes, curve, x, name, label, number)
        imaginary = any(isinstance(row[x], complex) for row in rows)
        axes.set(
            xlabel="sites, along the finite sides"
            if x == "shape"
            else "Im " * imaginary + _label(x),
            ylabel=_label(name),
        )
    _legend(panels[0])
    return save_figure(figure, out)


def plot_errors(results: Results, out: str | os.PathLike[str]) -> list[Path]:
    """The errors of a comparison, against the bond dimension and against time."""
    curves = _curves(results.rows, [name for name in results.inputs if name != "bond_dim"])
    figure, panels = new_figure(2 * len(results.observables), columns=2)
    for place, axes in enumerate(panels):
        name, x = results.observables[place // 2], ("bond_dim", "seconds")[place % 2]
        for number, (label, curve) in enumerate(curves.items()):
            shown = sorted(
                (r["bond_dim"], r[x], e) for r in curve if (e := r[f"{name}_error"]) is not None
            )
            xs, errors = [p[1] for p in shown], [max(p[2], 1e-16) for p in shown]
            axes.plot(xs, errors, marker=MARKERS[number % len(MARKERS)], mfc="none", label=label)
        axes.set(xlabel=_label(x), ylabel=f"relative error of {_label(name)}", yscale="log")
        axes.set_title(f"against {reference_name(results, name)}", fontsize="medium")
        if place % 2:
            use_time_axis(axes)
        else:
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _legend(panels[0])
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
    out = Path(out)
    paths = [out] if out.suffix.lower() in _FORMATS else [Path(f"{out}{end}") for end in _FORMATS]
    for path in paths:
        figure.savefig(path, dpi=200)
    return paths


def _draw(axes: Axes, curve: list[Row], x: str, name: str, label: str, number: int) -> None:
    imaginary = any(isinstance(row[x], complex) for row in curve)

    def position(row: Row) -> float:
        if x == "shape":
            return float(math.prod(side for side in values.shape(row[x]) if side < math.inf))
        return row[x].imag if imaginary else row[x]

    colour, marker = f"C{number % 10}", MARKERS[number % len(MARKERS)]
    for row in [row for row in curve if x == "shape" and min(values.shape(row[x])) == math.inf]:
        axes.axhline(row[name].real, color=colour, lw=1, ls="--", label=f"{label} {row[x]}".strip())
        curve = [other for other in curve if other is not row]
    if not curve:
        return
    curve = sorted(curve, key=position)
    xs, ys = list(map(position, curve)), np.array([row[name] for row in curve])
    stated = [row.get(f"{name}_uncertainty") for row in curve]
    bars = [bar or np.nan for bar in stated] if any(stated) else None
    solved = exact_value(curve[-1], name) is not None and len(curve) > 1
    parts = [(ys.real, "", colour)]
    if abs(ys.imag).max() > 1e-12 * abs(ys).max():
        parts = [(ys.real, "Re ", colour), (ys.imag, "Im ", "white")]
    for part, prefix, face in parts:
        name_in_legend = (prefix + label).strip() or "torchtrg"
        style: dict[str, Any] = {"color": colour, "mfc": face, "ms": 4, "lw": 1, "capsize": 2}
        axes.errorbar(
            xs, part, bars, fmt=marker + "-" * (not solved), label=name_in_legend, **style
        )
    if solved:
        fine = (
            [curve[-1] | {x: beta} for beta in np.linspace(xs[0], xs[-1], 101).tolist()]
            if x == "beta"
            else curve
        )
        line = [(position(r), value) for r in fine if (value := exact_value(r, name)) is not None]
        axes.plot(
            *zip(*line, strict=True),
            color=colour,
            lw=1,
            alpha=0.6,
            label="exact" if not number else None,
        )
    if x == "shape":
        axes.set_xscale("log")


def _curves(rows: list[Row], inputs: list[str]) -> dict[str, list[Row]]:
    rows = [row for row in rows if row["status"] == "ok"]
    varying, curves = _varying(rows, inputs), defaultdict(list)
    for row in rows:
        words = (
            _plain(row[name])
            if name in (*NUMERICS, "shape")
            else f"{_label(name)} = {_plain(row[name])}"
            for name in varying
            if row[name] != "none"
        )
        curves[", ".join(words)].append(row)
    return curves


def _varying(rows: list[Row], names: list[str]) -> list[str]:
    return [name for name in names if _count(rows, name) > 1]


def _count(rows: list[Row], name: str) -> int:
    return len({row[name] for row in rows})


def _label(name: str) -> str:
    return _SYMBOLS.get(name) or _plain(name)


def _plain(text: object) -> str:
    """Users' text must not be read as mathematics."""
    return str(text).replace("_", " ").replace("$", r"\$")


def _legend(axes: Axes) -> None:
    if len(axes.get_legend_handles_labels()[1]) > 1:
        axes.legend(frameon=False, fontsize="small")
