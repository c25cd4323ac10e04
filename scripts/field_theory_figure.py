"""Run the two studies of the tutorial on field theories, and draw them."""

from __future__ import annotations

import math
from pathlib import Path

import click
import numpy as np

from torchtrg.studies import Study, scan
from torchtrg.studies.figures.layout import new_figure, save_figure
from torchtrg.studies.files.results import Row

MASS, SIDE = 0.5, 32
FERMIONS = {"mass": MASS, "mu": "0:1:11", "g2": "0,0.5", "shape": f"{SIDE}^2", "bond_dim": 32}
ANGLE = {"beta": 3, "kappa": 0.5, "theta": "0:2pi:40", "shape": "4^2,8^2,64^2", "bond_dim": 16}


def free_density(mu: float) -> float:
    """The derivative of ln det D, in momentum space."""
    p = 2 * math.pi / SIDE * np.arange(SIDE)[:, None]
    w = 2 * math.pi / SIDE * (np.arange(SIDE) + 0.5) - 1j * mu
    mass = MASS + 2 - np.cos(p)
    det = (mass - np.cos(w)) ** 2 + np.sin(p) ** 2 + np.sin(w) ** 2
    return float((-2j * mass * np.sin(w) / det).real.mean())


def curve(rows: list[Row], x: str, y: str, **fixed: object) -> tuple[list[float], list[float]]:
    chosen = [row for row in rows if row.items() >= fixed.items()]
    return [row[x] for row in chosen], [row[y] for row in chosen]


@click.command(help=__doc__)
@click.option("--folder", default=".", type=Path, help="Where the scans are kept, to resume.")
@click.option("--out", default="field_theories.png", show_default=True)
def main(folder: Path, out: str) -> None:
    fermions, angle = (
        scan(Study(model, scheme="trg", observables=name, **own), folder / f"{model}.csv").rows
        for model, name, own in [
            ("gross_neveu", "density", FERMIONS),
            ("gauge_higgs", "topological_charge", ANGLE),
        ]
    )
    figure, (left, right) = new_figure(2)
    fine = np.linspace(0, 1, 201).tolist()
    left.plot(fine, list(map(free_density, fine)), "k-", lw=1, label="det $D$")
    for g2, style in ((0, "o"), (0.5, "s--")):
        left.plot(
            *curve(fermions, "mu", "density", g2=g2), style, ms=4, lw=1, label=f"$g^2$ = {g2}"
        )
    left.set(xlabel=r"$\mu$", ylabel="density", title=rf"Gross-Neveu, $m$ = {MASS}, ${SIDE}^2$")
    for side in (4, 8, 64):
        thetas, charges = curve(angle, "theta", "topological_charge", shape=f"{side}x{side}")
        right.plot(np.divide(thetas, math.pi), charges, ".-", lw=1, label=f"${side}^2$")
    right.set(xlabel=r"$\theta / \pi$", ylabel="topological charge")
    right.set(title=r"gauge-Higgs, $\beta$ = 3, $\kappa$ = 0.5")
    for axes in (left, right):
        axes.legend(frameon=False)
    save_figure(figure, out)
    errors = (abs(row["density"] - free_density(row["mu"])) for row in fermions if not row["g2"])
    print(f"the free density is within {max(errors):.0e} of the determinant")
    print(f"{sum(bool(row['message']) for row in fermions + angle)} points are flagged")


if __name__ == "__main__":
    main()
