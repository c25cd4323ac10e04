"""Fermions, gauge fields, O(3) and the other lattices, against their true values."""

from __future__ import annotations

import math
from typing import Any

from benchmarks.tools import PLANE, SPACE, Rows, timed
from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, critical, observables
from torchtrg.models import O3, GrossNeveu, Ising, ZNGauge

TRIANGULAR = Ising(math.log(3) / 4, lattice="triangular")
HONEYCOMB = Ising(math.log(2 + math.sqrt(3)) / 2, lattice="honeycomb")
DENSE = {"density": 0.2673186, "condensate": 0.6367954}
# As in tests/data/field_values.csv; the last three are exact.
CASES: list[tuple[Any, Any, dict[str, float], list[Any]]] = [
    (GrossNeveu(0), (1024, 1024), {"ln_z": 1.451545}, [HOTRG(48), TRG(48)]),
    (GrossNeveu(0.5, 0.8), (32, 32), DENSE, [HOTRG(32), TRG(32)]),
    (O3(1.0), (64, 64), {"energy": -0.760017}, [TRG(36)]),
    (O3(1.4), (64, 64), {"energy": -1.124499}, [TRG(36)]),
    (
        ZNGauge(0.811324092),
        SPACE,
        {"ln_z": 1.05433, "energy": -2.931891},
        [ATRG(16), BoundaryPEPS(2)],
    ),
    (TRIANGULAR, PLANE, {"free_energy": -3.202532486607908}, [CTMRG(32)]),
    (HONEYCOMB, PLANE, {"free_energy": -1.556707467816387}, [CTMRG(32)]),
    (Ising(-10, lattice="triangular"), PLANE, {"entropy": 0.323066}, [CTMRG(32)]),
]


def fields(device: str) -> Rows:
    """Absolute errors."""
    yield ["model", "shape", "scheme", "error", "seconds"]
    for model, shape, truths, schemes in CASES:
        for scheme in schemes:
            found, seconds = timed(observables, model.to(device), scheme, shape, list(truths))
            errors = ", ".join(f"{n} {found[n].item() - x:+.1e}" for n, x in truths.items())
            name = f"{type(scheme).__name__}({scheme.bond_dim})"
            yield [repr(model), str(shape), name, errors, f"{seconds:.0f}"]
    bracket, seconds = timed(
        lambda: critical(ZNGauge(0.7).to(device), HOTRG(6), (0.7, 0.8), width=1e-4)
    )
    yield ["ZNGauge", "", "HOTRG(6)", f"beta_c {bracket.value - 0.76141329:+.1e}", f"{seconds:.0f}"]
