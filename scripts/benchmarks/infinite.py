"""CTMRG and BoundaryPEPS against exact solutions, series and Monte Carlo."""

from __future__ import annotations

import csv
import warnings
from pathlib import Path
from typing import Any

from benchmarks.tools import PLANE, SPACE, Rows, isolated, timed
from torchtrg import CTMRG, AccuracyWarning, BaseScheme, BoundaryPEPS, critical, observables
from torchtrg.exact import BETA_C
from torchtrg.models import O2, Ising, Model
from torchtrg.studies.exact_values import exact_value

KNOWN = Path(__file__).parents[2] / "tests" / "data" / "infinite_values.csv"
CUBIC_BETA_C = 0.221654626
HEADER = ["system", "scheme", "deviation", "seconds"]


def plane(device: str) -> Rows:
    """CTMRG. Deviations are absolute, but relative for the correlation length and for O(2)."""
    yield HEADER
    names = ["ln_z", "energy", "specific_heat", "spontaneous_magnetization", "correlation_length"]
    for beta in (0.2, BETA_C - 0.03, BETA_C, BETA_C + 0.03, 1.0):
        row = {"model": "ising", "beta": beta, "h": 0, "shape": "infxinf", "settings": ""}
        known = {name: exact_value(row, name) for name in names[: 1 if beta == BETA_C else None]}
        yield _row(Ising(beta).to(device), CTMRG(32), PLANE, known, relative=names[-1:])
    for model, shape in [(O2(0.9, 0.7), PLANE), (O2(0.44, 0.4, dim=3), (*PLANE, 4))]:
        for size in (16, 48):
            yield _row(model.to(device), CTMRG(size), shape, _known(model), ["energy", "density"])


def cubic(device: str) -> Rows:
    """3D Ising by BoundaryPEPS. Deviations are relative, but for ln Z and the magnetization."""
    yield [*HEADER, "GB"]
    for beta in (0.2, CUBIC_BETA_C, 0.24, 0.25):
        model = Ising(beta, dim=3)
        for bond_dim in (2, 3, 4):
            arguments = model.to(device), BoundaryPEPS(bond_dim), SPACE, _known(model)
            row, peak = isolated(_row, *arguments, ["energy", "specific_heat"])
            yield [*row, f"{peak:.1f}"]


def onset(device: str) -> Rows:
    """Where the spontaneous magnetization of 3D Ising sets in, against the known 0.221655."""
    yield ["D", "bracket", "deviation"]
    for bond_dim in (2, 3):
        model = Ising(0.22, dim=3).to(device)
        found = critical(model, BoundaryPEPS(bond_dim), (0.2205, 0.2221), width=6e-5)
        deviation = f"{found.value / CUBIC_BETA_C - 1:.2%}"
        yield [str(bond_dim), f"{found.low:.5f} to {found.high:.5f}", deviation]


def currents(device: str) -> Rows:
    """3D O(2) by BoundaryPEPS, against the worm on 32³. Deviations are relative, unless from 0."""
    yield HEADER
    for beta, mu in [(0.45, 0.5), (0.5, 0.0), (0.35, 0.3)]:
        model = O2(beta, mu, dim=3)
        for bond_dim in (2, 3):
            scheme = BoundaryPEPS(bond_dim)
            yield _row(model.to(device), scheme, SPACE, _known(model), ["energy", "density"])


def _known(model: Model) -> dict[str, float]:
    with KNOWN.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["shape"].count("x") == model.dim - 1]
    return {
        row["observable"]: float(row["value"])
        for row in rows
        if row["model"] == type(model).__name__.lower()
        and all(
            model.couplings[name].item() == float(value)
            for name, value in (pair.split("=") for pair in row["arguments"].split())
        )
    }


def _row(
    model: Model,
    scheme: BaseScheme,
    shape: tuple[float, ...],
    known: dict[str, Any],
    relative: list[str],
) -> list[str]:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AccuracyWarning)
        found, seconds = timed(observables, model, scheme, shape, list(known))
    deviations = [
        f"{name} {(found[name].item() - value) / (value if name in relative and value else 1):.1e}"
        for name, value in known.items()
    ]
    flagged = any(issubclass(doubt.category, AccuracyWarning) for doubt in doubts)
    title = f"{type(scheme).__name__}({scheme.bond_dim})"
    return [repr(model), title, ", ".join(deviations) + " (flagged)" * flagged, f"{seconds:.1f}"]
