"""Redraw the two comparisons of the SuperQ paper: random tensors cut to 10x10x10x10."""

from __future__ import annotations

import itertools

import click
import numpy as np
import torch

from torchtrg import HOOI, HOSVD, ISQ, SuperQ, Xie
from torchtrg.studies.figures.layout import new_figure, save_figure
from torchtrg.studies.figures.panel import MARKERS

SHAPES = [(10, 10, 100, 100), (30, 30, 30, 30)]
DRAWS = {"uniform": torch.rand, "normal": torch.randn}


@click.command(help=__doc__)
@click.option("--tensors", default=100, show_default=True, help="In each panel.")
@click.option("--sweeps", default=25, show_default=True)
@click.option("--device", default="cpu", show_default=True)
@click.option("--out", default="random_tensors.png", show_default=True)
def main(tensors: int, sweeps: int, device: str, out: str) -> None:
    methods = [HOOI(max_sweeps=sweeps), ISQ(omega=0.5, max_sweeps=sweeps), HOSVD(), SuperQ(), Xie()]
    names = [type(method).__name__ for method in methods[1:]]
    figure, panels = new_figure(4)
    print(f"| tensor | entries | error of HOOI | {' | '.join(names)} |\n" + "|---" * 7 + "|")
    for axes, (shape, entries) in zip(panels, itertools.product(SHAPES, DRAWS), strict=True):
        errors = np.empty((tensors, len(methods)))
        for seed in range(tensors):
            generator = torch.Generator().manual_seed(seed)
            tensor = DRAWS[entries](shape, generator=generator, dtype=torch.float64).to(device)
            errors[seed] = [method(tensor, (10,) * 4).error.item() for method in methods]
        excess, title = errors[:, 1:] - errors[:, :1], "x".join(map(str, shape))
        for column, name, marker in zip(excess.T, names, MARKERS, strict=False):
            axes.plot(column, marker, ms=3, label=name)
        axes.set(
            title=f"{title}, {entries}",
            xlabel="tensor",
            ylabel=r"$\epsilon - \epsilon_\mathrm{HOOI}$",
        )
        axes.set_ylim(bottom=0)
        means = " | ".join(f"{mean:.1e}" for mean in excess.mean(0))
        print(f"| {title} | {entries} | {errors[:, 0].mean():.4f} | {means} |", flush=True)
    panels[0].legend(
        frameon=False, ncols=4, loc="lower center", columnspacing=0.8, handletextpad=0.1
    )
    save_figure(figure, out)


if __name__ == "__main__":
    main()
