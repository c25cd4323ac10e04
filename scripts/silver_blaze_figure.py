"""Run the studies of the Silver Blaze tutorial, and draw them with the Monte Carlo points."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

import click
from matplotlib.axes import Axes

from torchtrg.studies import Study, scan
from torchtrg.studies.figures.layout import new_figure, save_figure

DATA = Path(__file__).parent.parent / "tests" / "data"
O2 = {"model": "o2", "beta": 0.44, "mu": "0.1:0.7:7", "observables": "energy,density"}
PHI4 = {"model": "complex_phi4", "eta": 9, "mu": "1:1.3:7", "observables": "d_eta,density"}
STUDIES: dict[str, dict[str, Any]] = {
    "slabs": O2 | {"shape": "infxinfx2,infxinfx4", "scheme": "ctmrg", "bond_dim": 20},
    "thick": O2 | {"shape": "infxinfx8", "scheme": "atrg", "bond_dim": 24},
    "cold": O2 | {"shape": "inf^3", "scheme": "boundary_peps", "bond_dim": 3},
    "phi4": PHI4 | {"shape": "inf^4", "scheme": "cluster_expansion", "bond_dim": 5},
}
Rows = list[dict[str, Any]]


def monte_carlo(name: str) -> Rows:
    with (DATA / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def draw(axes: Axes, curve: Rows, points: Rows, colour: str, label: str) -> None:
    mu, density = ([row[name] for row in curve] for name in ("mu", "density"))
    axes.plot(mu, density, f"{colour}.-", lw=1, label=label)
    if flagged := [(row["mu"], row["density"]) for row in curve if row["message"]]:
        axes.plot(*zip(*flagged, strict=True), "kx", label="flagged")
    for point in points:
        at, measured = float(point["mu"]), float(point["density"])
        axes.plot(at, measured, f"{colour}o", mfc="none")
        row = min(curve, key=lambda row: abs(row["mu"] - at))
        print(f"{label}, mu = {at}: {row['density']:.5f}, against {measured:.5f}")


def finish(axes: Axes, title: str) -> None:
    axes.plot([], [], "ko", mfc="none", label="worm Monte Carlo")
    axes.set(xlabel=r"$\mu$", ylabel="density", title=title)
    axes.legend(frameon=False)


@click.command(help=__doc__)
@click.option("--folder", default=".", type=Path, help="Where the scans are kept, to resume.")
@click.option("--out", default="silver_blaze.png", show_default=True)
def main(folder: Path, out: str) -> None:
    scans = (scan(Study(**options), folder / f"{name}.csv") for name, options in STUDIES.items())
    rows = [row for results in scans for row in results.rows if row["status"] == "ok"]
    figure, (left, right) = new_figure(2)
    worm = monte_carlo("silver_blaze_worm.csv")
    for number, (extent, side) in enumerate([("2", "2"), ("4", "4"), ("8", "8"), ("inf", "32")]):
        curve = [row for row in rows if row["shape"] == f"infxinfx{extent}"]
        points = [point for point in worm if point["shape"].endswith(f"x{side}")]
        label = r"$N_t = \infty$" if extent == "inf" else f"$N_t = {extent}$"
        draw(left, curve, points, f"C{number}", label)
    finish(left, r"3D O(2) at $\beta = 0.44$")
    curve = [row for row in rows if row["model"] == PHI4["model"]]
    draw(right, curve, monte_carlo("silver_blaze_phi4.csv"), "C3", r"$N_t = \infty$")
    finish(right, r"4D complex $\phi^4$ at $\eta = 9$, $\lambda = 1$")
    save_figure(figure, out)


if __name__ == "__main__":
    main()
