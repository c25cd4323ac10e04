"""Run the two studies of the Silver Blaze tutorial, and draw them with the Monte Carlo points."""

from __future__ import annotations

import csv
from pathlib import Path

import click

from torchtrg.studies import Study, scan
from torchtrg.studies.plots import new_figure, save_figure

WORM = Path(__file__).parent.parent / "tests" / "data" / "silver_blaze_worm.csv"
SHARED = {"beta": 0.44, "mu": "0.1:0.7:7", "observables": "energy,density"}
STUDIES = {
    "slabs.csv": {"shape": "infxinfx2,infxinfx4,infxinfx8", "scheme": "ctmrg", "bond_dim": 20},
    "cold.csv": {"shape": "inf^3", "scheme": "boundary_peps", "bond_dim": 3},
}


@click.command(help=__doc__)
@click.option("--folder", default=".", type=Path, help="Where the scans are kept, to resume.")
@click.option("--out", default="silver_blaze.png", show_default=True)
def main(folder: Path, out: str) -> None:
    scans = (scan(Study("o2", **SHARED | own), folder / name) for name, own in STUDIES.items())
    rows = [row for results in scans for row in results.rows if row["status"] == "ok"]
    with WORM.open(encoding="utf-8") as file:
        worm = list(csv.DictReader(file))
    figure, (axes,) = new_figure(1)
    for number, (extent, side) in enumerate([("2", "2"), ("4", "4"), ("8", "8"), ("inf", "32")]):
        curve = {row["mu"]: row for row in rows if row["shape"] == f"infxinfx{extent}"}
        points = {float(p["mu"]): p for p in worm if p["shape"].endswith(f"x{side}")}
        label = r"$N_t = \infty$" if extent == "inf" else f"$N_t = {extent}$"
        is_flagged = all(row["message"] for row in curve.values())
        label, line = label + ", flagged" * is_flagged, "--" if is_flagged else "-"
        axes.plot(
            [*curve], [r["density"] for r in curve.values()], f"C{number}.{line}", lw=1, label=label
        )
        axes.plot(
            [*points], [float(p["density"]) for p in points.values()], f"C{number}o", mfc="none"
        )
        for mu, point in points.items():
            deviations = (
                f"{n} {curve[mu][n] - float(point[n]):+.5f}" for n in ("energy", "density")
            )
            print(f"N_t = {extent}, mu = {mu}:", *deviations, curve[mu]["message"] or "")
    axes.plot([], [], "ko", mfc="none", label="worm Monte Carlo")
    axes.set(xlabel=r"$\mu$", ylabel="density", title=r"3D O(2) at $\beta = 0.44$")
    axes.legend(frameon=False)
    save_figure(figure, out)


if __name__ == "__main__":
    main()
