"""True values for the error bars: exact, series and Monte Carlo; none from a tensor network."""

from __future__ import annotations

import csv
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchtrg.models import Model
from torchtrg.studies import catalog, values
from torchtrg.studies.exact_values import exact_value

DATA = Path(__file__).parents[2] / "tests" / "data"
_NAMES = "ln_z", "energy", "specific_heat"
_KAUFMAN = {
    "64x64": (0.3, 0.41),
    "32x32": (0.42, 0.46),
    "256x256": (0.44,),
    "16x16": (0.47,),
    "1024x1024": (0.39, 0.6),
    "48x20": (0.43,),
    "100x7": (0.38,),
    "24x24": (0.5,),
    "16x128": (0.445,),
    "infxinf": (0.35, 0.42, 0.435, 0.44, 0.443, 0.46),
}
_THIN = [
    ("ising", "beta=0.4 h=0.05", "10x32"),
    ("ising", "beta=-0.6 h=2", "8x8"),
    ("ising", "beta=0.5 h=-0.1", "9x14"),
    ("potts", "beta=1 q=3", "6x16"),
    ("potts", "beta=-1 q=3", "6x6"),
    ("potts", "beta=1.1 q=4", "5x20"),
    ("clock", "beta=1.1 q=5", "4x16"),
    ("ising", "beta=0.22", "3x3x8"),
    ("ising", "beta=0.25 h=0.1", "2x4x16"),
    ("ising", "beta=-0.2 h=1", "2x4x4"),
    ("potts", "beta=0.55 q=3", "2x3x8"),
    ("ising", "beta=0.15", "2x2x2x8"),
    ("ising", "beta=0.12 h=0.3", "2x2x2x4"),
]
# Monte Carlo on these lattices, away from a transition, stands for infinite sides.
_LARGE = {"128x128": "infxinf", "32x32x32": "inf^3"} | {
    f"{side}x{side}x{layers}": f"infxinfx{layers}" for side, layers in ((64, 2), (64, 4), (48, 8))
}

Truth = dict[str, tuple[float, float]]
"""For each observable, its value and one standard deviation."""


@dataclass(frozen=True)
class Reference:
    """held_out: it took no part in choosing the constants of the error bars."""

    name: str
    arguments: str
    lattice: str
    truth: Truth
    held_out: bool = False

    @property
    def shape(self) -> tuple[float, ...]:
        return values.shape(self.lattice)

    def model(self) -> Model:
        return catalog.MODELS[self.name](**_parsed(self.arguments), dim=len(self.shape))

    def __str__(self) -> str:
        return f"{self.name} {self.arguments} {self.lattice}"


def references() -> list[Reference]:
    """Every third system of each dimension is held out, and all of `held_out_values.csv`."""
    found = [*_tabulated(), *_kaufman(), *(Reference(*case, _by_layers(*case)) for case in _THIN)]
    split = [
        replace(reference, held_out=number % 3 == 2)
        for dim in (2, 3, 4)
        for number, reference in enumerate(r for r in found if len(r.shape) == dim)
    ]
    # This far from the transition the series hold on 32^3 too, and there they test blocking.
    series = [r for r in found if len(r.shape) == 3 and r.arguments in ("beta=0.15", "beta=0.2")]
    later = [replace(r, held_out=True) for r in _grouped(_rows("held_out_values.csv"))]
    return split + later + [replace(r, lattice="32x32x32") for r in series if math.inf in r.shape]


def by_title() -> dict[str, Reference]:
    """The tabulated systems, and those of the tables that `references` leaves out."""
    more = _grouped(_rows("cluster_values.csv") + _rows("field_values.csv"))
    return {str(reference): reference for reference in (*_tabulated(), *more)}


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((DATA / name).read_text().splitlines()))


def _tabulated() -> Iterator[Reference]:
    table = _rows("monte_carlo_values.csv") + _rows("infinite_values.csv")
    for row in _rows("reference_values.csv"):
        if row["method"].startswith("worm"):
            table.append(row | {"arguments": f"beta={row['beta']} mu={row['mu']}"})
    for row in _rows("silver_blaze_worm.csv"):
        if row["mu"] == "0.6" or row["shape"] == "64x64x2":
            point = row | {"model": "o2", "arguments": f"beta={row['beta']} mu={row['mu']}"}
            table += [
                point | {"observable": name, "value": row[name], "error": row[f"{name}_error"]}
                for name in ("energy", "density")
            ]
    return _grouped(table)


def _grouped(table: list[dict[str, str]]) -> Iterator[Reference]:
    truths: dict[tuple[str, str, str], Truth] = defaultdict(dict)
    for row in table:
        if not row["observable"].startswith("correlator"):
            # A table's last digit counts as an error too.
            last = 10.0 ** -len(row["value"].partition(".")[2]) if float(row["value"]) else 0.0
            system = row["model"], row["arguments"], _LARGE.get(row["shape"], row["shape"])
            truths[system][row["observable"]] = float(row["value"]), max(float(row["error"]), last)
    return (Reference(*system, truth) for system, truth in truths.items())


def _kaufman() -> Iterator[Reference]:
    for shape, betas in _KAUFMAN.items():
        for beta in betas:
            row = {"model": "ising", "beta": beta, "shape": shape, "settings": ""}
            truth = {name: (exact_value(row, name) or math.nan, 0.0) for name in _NAMES}
            yield Reference("ising", f"beta={beta}", shape, truth)


def _by_layers(name: str, arguments: str, lattice: str) -> Truth:
    """From the whole transfer matrix along the last side."""
    given, (*layer, length) = _parsed(arguments), map(int, values.shape(lattice))
    q, volume = int(given.get("q", 2)), math.prod(layer) * length
    spins = torch.tensor(list(itertools.product(range(q), repeat=math.prod(layer))))

    def likeness(difference: Tensor) -> Tensor:
        turn = difference.double() * (2 * math.pi / q)
        return (difference == 0).double() if name == "potts" else turn.cos()

    grid = spins.view(-1, *layer)
    bonds = (likeness(grid - grid.roll(1, 1 + nu)).flatten(1).sum(1) for nu in range(len(layer)))
    within = sum(bonds, given.get("h", 0.0) * likeness(spins).sum(1))
    action = within + likeness(spins[:, None] - spins).sum(-1)
    beta = torch.tensor(given["beta"], dtype=torch.float64, requires_grad=True)
    z = torch.linalg.matrix_power((beta * action).exp(), length).trace().log() / volume
    (first,) = torch.autograd.grad(z, beta, create_graph=True)
    (second,) = torch.autograd.grad(first, beta)
    found = z, -first, beta**2 * second
    return {name: (value.item(), 0.0) for name, value in zip(_NAMES, found, strict=True)}


def _parsed(arguments: str) -> dict[str, float]:
    pairs = (pair.split("=") for pair in arguments.split())
    return {name: int(value) if name == "q" else float(value) for name, value in pairs}
