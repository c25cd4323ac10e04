"""The curves of one observable on one pair of axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtrg.studies import values
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.figures.labels import label as label_of
from torchtrg.studies.figures.labels import observable_label
from torchtrg.studies.figures.labels import words as words_of
from torchtrg.studies.files.results import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARKERS = "osD^vP<>X"
_EXACT_POINTS = 100  # enough for an exact curve to look smooth
_MOST_DIGITS = 24  # of the sizes, for each to get a tick of its own


@dataclass(frozen=True)
class Panel:
    axes: Axes
    x: str
    name: str
    log: str
    size: Size
    is_imaginary: bool  # whether `x` is drawn by its imaginary part

    def draw(self, curve: list[Row], label: str, number: int) -> None:
        colour, marker = f"C{number % 10}", MARKERS[number % len(MARKERS)]
        endless = [row for row in curve if self.x == "shape" and self.size(row) == math.inf]
        for row in endless:
            level = self._height(row[self.name].real)
            words = label if label.endswith("\u221e") else f"{label} {words_of(row, ['shape'])}"
            self.axes.axhline(level, color=colour, lw=1, ls="--", label=words.strip())
        curve = sorted((row for row in curve if row not in endless), key=self._position)
        if not curve:
            return
        xs = np.array(list(map(self._position, curve)))
        ys = np.array([row[self.name] for row in curve])
        stated = [row.get(f"{self.name}_uncertainty") for row in curve]
        bars = [bar or np.nan for bar in stated] if any(stated) else None
        exact = self._exact(curve)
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

    def finish(self, rows: list[Row]) -> None:
        is_complex = any(isinstance(row.get(self.x), complex) for row in rows)
        part = "Im " if self.is_imaginary else "Re " if is_complex else ""
        drawn = (row[self.name] for row in rows if row[self.name] is not None)
        hides_signs = "y" in self.log and any(min(y.real, y.imag) < 0 for y in drawn)
        across = "$L$" if self.x == "shape" else part + label_of(self.x)
        upward = observable_label(self.name) + ", absolute" * hides_signs
        self.axes.set(xlabel=across, ylabel=upward)
        if "x" in self.log or self.x == "shape":
            self.axes.set_xscale("log")
        if self.x == "shape" and 0 < len("".join(map(str, self.size.values))) <= _MOST_DIGITS:
            self.axes.set_xticks(self.size.values, map(str, self.size.values))
            self.axes.set_xticks([], minor=True)
        if "y" in self.log:
            self.axes.set_yscale("log", nonpositive="mask")

    def _exact(self, curve: list[Row]) -> list[tuple[Any, Any]]:
        """The exact curve, if it is known at every point."""
        if len(curve) < 2 or any(exact_value(row, self.name) is None for row in curve):
            return []
        column = "beta" if self.x == "temperature" and self.x not in curve[0] else self.x
        if column in ("beta", "h"):
            pairs = pairwise(row[column] for row in curve)
            between = (np.linspace(*pair, 2 + _EXACT_POINTS // len(curve)) for pair in pairs)
            curve = [curve[-1] | {column: value} for part in between for value in part.tolist()]
        known = ((row, exact_value(row, self.name)) for row in curve)
        return [
            (self._position(row), self._height(value)) for row, value in known if value is not None
        ]

    def _position(self, row: Row) -> float:
        if self.x == "shape":
            return self.size(row)
        value = row[self.x] if self.x in row else 1 / row["beta"] if row["beta"] else math.inf
        value = value.imag if self.is_imaginary else value.real
        return abs(value) if "x" in self.log else value

    def _height(self, value: Any) -> Any:
        return abs(value) if "y" in self.log else value


@dataclass(frozen=True)
class Size:
    """L of a lattice: its side along the first direction in which the lattices differ.

    If none differs, it is the first finite side.
    """

    direction: int
    values: list[float]

    @staticmethod
    def of(rows: list[Row]) -> Size:
        shapes = {values.shape(row["shape"]) for row in rows}
        sides = [set(each) for each in zip(*shapes, strict=False)]
        differing = [nu for nu, own in enumerate(sides) if len(own) > 1]
        finite = [nu for nu, own in enumerate(sides) if min(own) < math.inf]
        direction = (differing or finite or [0])[0]
        return Size(direction, sorted(sides[direction] - {math.inf}))

    def __call__(self, row: Row) -> float:
        return values.shape(row["shape"])[self.direction]

    def split_by_kind(self, label: str, curve: list[Row]) -> Iterator[tuple[str, list[Row]]]:
        """Where two lattices have one L, each kind of lattice is a curve of its own."""
        if len(set(map(self, curve))) == len(curve):
            yield label, curve
            return
        kinds: dict[str, list[Row]] = {}
        for row in curve:
            sides = (
                "L" if n == self(row) < math.inf else str(n) for n in values.shape(row["shape"])
            )
            kinds.setdefault(" \u00d7 ".join(sides).replace("inf", "\u221e"), []).append(row)
        yield from ((f"{label} {kind}".strip(), own) for kind, own in kinds.items())
