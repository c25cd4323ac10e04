"""Single large runs: their result, time and peak memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from benchmarks.tools import HUGE, Rows, isolated, system, timed
from torchtrg import ATRG, HOTRG, BaseScheme, observables
from torchtrg.exact import BETA_C, onsager
from torchtrg.models import O2, Ising, Model

# From worm Monte Carlo, as in tests/data/reference_values.csv
CUBE = {"energy": -1.323753, "density": 0.069045}
SLAB = {"energy": -1.079066, "density": 0.042476}
Case = tuple[Model, BaseScheme, Sequence[int], dict[str, float]]


def cases() -> dict[str, Case]:
    ising, o2 = (lambda dim: system(f"{dim}D Ising", "cpu")), system("3D O(2)", "cpu")
    critical, cube = {"ln_z": float(onsager(BETA_C))}, (16, 16, 16)
    off_critical = {"energy": -1.10607920374579, "specific_heat": 0.861698356830764}
    free_3d, free_4d = {"free_energy": -3.5093}, {"free_energy": -4.9401}
    return {
        "ising2d-32": (Ising(0.4), HOTRG(32), HUGE, off_critical),
        "ising2d-64": (ising(2), HOTRG([64] * 24 + [32]), HUGE, critical),
        "o2-10": (o2, HOTRG(10), cube, CUBE),
        "o2-16": (o2, HOTRG(16), cube, CUBE),
        "o2-slab-15": (O2(0.44, 0.4, dim=3), HOTRG(15), (16, 16, 4), SLAB),
        "o2-atrg-32": (o2, ATRG(32), cube, CUBE),
        "ising3d-atrg-40": (ising(3), ATRG([40] * 10 + [16]), (1024,) * 3, free_3d),
        "ising4d-atrg-20": (ising(4), ATRG([20] * 10 + [10]), (1024,) * 4, free_4d),
    }


def _run(name: str, device: str) -> tuple[dict[str, Any], float]:
    model, scheme, shape, expected = cases()[name]
    found, seconds = timed(observables, model.to(device), scheme, shape, list(expected))
    return {observable: value.item() for observable, value in found.items()}, seconds


def large(device: str, only: Sequence[str] = ()) -> Rows:
    """Relative deviations from exact, Monte Carlo or published values."""
    yield ["case", "result", "seconds", "GB"]
    for name in only or cases():
        (found, seconds), peak = isolated(_run, name, device)
        expected = cases()[name][3]
        results = (f"{n} {v:.10g} ({v / expected[n] - 1:+.1e})" for n, v in found.items())
        yield [name, ", ".join(results), f"{seconds:.0f}", f"{peak:.1f}"]
