"""The figure of a spectrum: its tower of levels, and their flow with the size."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from torch import Tensor

from torchtrg.measure.spectrum import Spectrum
from torchtrg.studies.figures.layout import new_figure
from torchtrg.studies.figures.panel import MARKERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Different charges stand this far apart along the axis of spin, so that no level hides another.
_APART = 0.08


def plot_spectrum(found: Spectrum, levels: int = 12) -> Figure:
    """Draw the lowest levels against their spin, and beside that against the size.

    A level that is not trusted is hollow. Above or below two dimensions, the figure has energies in
    the place of scaling dimensions, and charges in that of spins.
    """
    figure, (tower, flow) = new_figure(2)
    charges = sorted(set(found.charges[:levels].tolist()))
    styles = {q: f"C{n % 10}{MARKERS[n % len(MARKERS)]}" for n, q in enumerate(charges)}
    _draw_tower(tower, found, levels, styles)
    _draw_flow(flow, found, levels, styles)
    flow.set_ylim(tower.get_ylim())
    for axes in (tower, flow):
        axes.set_ylabel(r"scaling dimension $\Delta$" if found.dim == 2 else "energy")
    return figure


def _heights(found: Spectrum) -> Tensor:
    return found.scaling_dimensions if found.dim == 2 else found.energies


def _draw_tower(axes: Axes, found: Spectrum, levels: int, styles: dict[int, str]) -> None:
    places = found.spins if found.dim == 2 else found.charges
    columns = [c[:levels].tolist() for c in (places, _heights(found), found.charges, found.trusted)]
    for number, (charge, style) in enumerate(styles.items()):
        axes.plot([], [], style, label=f"charge {charge}")
        offset = _APART * (number - (len(styles) - 1) / 2) * (found.dim == 2)
        for place, height, own, trusted in zip(*columns, strict=True):
            if own == charge:
                axes.plot(place + offset, height, style, mfc=None if trusted else "none")
    axes.set_xlabel("conformal spin" if found.dim == 2 else "charge")
    axes.locator_params(axis="x", integer=True)
    axes.set_title(f"$L = {found.size}$")
    axes.legend(frameon=False)


def _draw_flow(axes: Axes, found: Spectrum, levels: int, styles: dict[int, str]) -> None:
    """Each line follows the n-th level of one charge, counted from that of the vacuum."""
    wanted = found.charges[:levels].tolist()
    lines: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    each: Spectrum | None = found
    while each is not None:
        charges, heights = each.charges + found.vacuum_charge - each.vacuum_charge, _heights(each)
        for charge in styles:
            for place, height in enumerate(heights[charges == charge][: wanted.count(charge)]):
                lines[charge, place][each.size] = float(height)
        each = each.narrower
    for (charge, _), line in lines.items():
        axes.plot(list(line), list(line.values()), f"{styles[charge]}-", ms=3, lw=1)
    sizes = sorted({size for line in lines.values() for size in line})
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xlabel("size $L$")
