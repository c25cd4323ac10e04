"""The diagrams of the manual's page of ideas."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice, product
from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from torchtrg import HOTRG
from torchtrg.exact import BETA_C
from torchtrg.models import O2, Ising

TENSOR, FRAME, ENVIRONMENT = "#9ecae1", "#fdae6b", "#a1d99b"
Point = tuple[float, float]


def canvas(width: float, height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(0.55 * width, 0.55 * height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return figure, axes


def leg(axes: Axes, *points: Point, width: float = 1.2) -> None:
    axes.plot(*zip(*points, strict=True), color="black", lw=width, zorder=1)


def text(axes: Axes, x: float, y: float, words: str) -> None:
    axes.text(x, y, words, ha="center", va="center", fontsize=11)


def tensor(axes: Axes, x: float, y: float, name: str, colour: str = TENSOR) -> None:
    axes.add_patch(Circle((x, y), 0.3, fc=colour, ec="black", zorder=2))
    text(axes, x, y, name)


def grid(axes: Axes, xs: Sequence[float], ys: Sequence[float], overhang: float) -> None:
    for x in xs:
        leg(axes, (x, ys[0] - overhang), (x, ys[-1] + overhang))
    for y in ys:
        leg(axes, (xs[0] - overhang, y), (xs[-1] + overhang, y))


def arrow(axes: Axes, x: float, y: float) -> None:
    axes.annotate("", (x + 0.4, y), (x - 0.4, y), arrowprops={"arrowstyle": "->"})


def site_tensor() -> Figure:
    figure, axes = canvas(13.5, 4.6)
    ys = [1.5, 2.6, 3.7]
    grid(axes, xs := [1.0, 2.1, 3.2], ys, 0.6)
    for x, y in product(xs, ys):
        axes.plot(x, y, "ko")
    text(axes, 2.1, 0.4, "spins and links")
    arrow(axes, 4.4, 2.6)
    grid(axes, [6.7], [2.6], 1.35)
    axes.plot(6.7, 2.6, "ko")
    for name, dx, dy in (("l", -1, 0), ("r", 1, 0), ("d", 0, -1), ("u", 0, 1)):
        tensor(axes, 6.7 + 0.75 * dx, 2.6 + 0.75 * dy, "$W$", "white")
        text(axes, 6.7 + 1.6 * dx, 2.6 + 1.6 * dy, f"${name}$")
    text(axes, 6.7, 0.4, "sum over one spin")
    arrow(axes, 9.0, 2.6)
    grid(axes, xs := [10.3, 11.4, 12.5], ys, 0.6)
    for x, y in product(xs, ys):
        tensor(axes, x, y, "$T$")
    text(axes, 11.4, 0.4, "site tensors")
    return figure


def blocking() -> Figure:
    figure, axes = canvas(13.5, 4.0)
    for x, caption in ((1.5, "two sites"), (6.7, "frames cut $D^2$ states to $D$")):
        grid(axes, [x], [1.8, 2.8], 0.9)
        for y in (1.8, 2.8):
            tensor(axes, x, y, "$T$")
        text(axes, x, 0.4, caption)
    for side in (-1, 1):
        base, tip = 6.7 + 0.9 * side, 6.7 + 1.7 * side
        corners = [(base, 1.5), (base, 3.1), (tip, 2.3)]
        axes.add_patch(Polygon(corners, fc=FRAME, ec="black", zorder=2))
        leg(axes, (tip, 2.3), (tip + 0.6 * side, 2.3))
    arrow(axes, 3.4, 2.3)
    arrow(axes, 10.0, 2.3)
    grid(axes, [11.9], [2.3], 0.9)
    tensor(axes, 11.9, 2.3, "$T'$")
    text(axes, 11.9, 0.4, "one block")
    return figure


def truncation() -> Figure:
    figure = Figure(figsize=(5.2, 2.8), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="state", ylabel="singular value")
    for beta, label in ((BETA_C, "Ising, critical"), (0.2, r"Ising, $\beta = 0.2$")):
        # After five steps, the links are full.
        (step,) = islice(HOTRG(16).flow(Ising(beta), (64, 64)), 5, 6)
        doubled = torch.einsum("abci,deif->adbecf", step.tensor, step.tensor)
        values = torch.linalg.svdvals(doubled.flatten(0, 1).flatten(1))[:30]
        axes.plot(range(1, len(values) + 1), values / values[0], "o", ms=4, label=label)
    axes.axvspan(12.5, 31, color="0.9", zorder=0)
    axes.text(13, 3e-6, "dropped at $D = 12$", fontsize="small")
    axes.set_xlim(0, 31)
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    return figure


def symmetry() -> Figure:
    figure = Figure(figsize=(5.6, 2.9), layout="constrained")
    entries = O2(1.0, n_max=1)().permute(0, 2, 1, 3).reshape(9, 9).numpy() != 0
    # Rows of one charge have their first entry in the same column.
    by_charge = np.argsort(entries.argmax(axis=1), kind="stable")
    matrices = entries, entries[np.ix_(by_charge, by_charge)]
    titles = "an O(2) tensor as a matrix", "sorted by charge"
    colours = matplotlib.colors.ListedColormap(["white", TENSOR])
    for axes, matrix, title in zip(figure.subplots(1, 2), matrices, titles, strict=True):
        axes.pcolormesh(matrix[::-1], cmap=colours, ec="0.8", lw=0.5)
        axes.set(xlabel="right and up", ylabel="left and down", xticks=[], yticks=[], aspect=1)
        axes.set_title(title, fontsize="medium")
    return figure


def environments() -> Figure:
    figure, axes = canvas(12, 5.2)
    corners = [(1.6, 1.5), (4.4, 1.5), (4.4, 4.3), (1.6, 4.3)]
    leg(axes, *corners, corners[0], width=3)
    grid(axes, [3.0], [2.9], 1.4)
    tensor(axes, 3.0, 2.9, "$T$")
    for x, y in corners:
        tensor(axes, x, y, "$C$", ENVIRONMENT)
    for x, y in ((3.0, 1.5), (4.4, 2.9), (3.0, 4.3), (1.6, 2.9)):
        tensor(axes, x, y, "$E$", ENVIRONMENT)
    text(axes, 3.0, 0.4, "corners and edges")
    grid(axes, xs := [8.3, 9.5], ys := [2.3, 3.5], 0.9)
    for x, y in product(xs, ys):
        tensor(axes, x, y, "$T$")
    for x, y in (*product(xs, (1.4, 4.4)), *product((7.4, 10.4), ys)):
        axes.add_patch(Rectangle((x - 0.15, y - 0.15), 0.3, 0.3, fc=ENVIRONMENT, ec="black"))
    text(axes, 8.9, 0.4, "messages around a box")
    return figure


def save_all(folder: Path) -> None:
    # Without a fixed salt and date, the files would change every time.
    with matplotlib.rc_context({"svg.hashsalt": "torchtrg"}):
        for draw in (site_tensor, blocking, truncation, symmetry, environments):
            draw().savefig(folder / f"{draw.__name__}.svg", metadata={"Date": None})
