"""What LoopTNR gains over TRG and HOTRG at a critical point, and what it costs."""

from __future__ import annotations

from benchmarks.tools import Rows, system, timed
from torchtrg import HOTRG, TRG, BaseScheme, LoopTNR, spectrum
from torchtrg.diagnostics import collected
from torchtrg.exact import BETA_C, kaufman
from torchtrg.models import Model

SIDE = 4096
SIZES = 128, 4096
BOND_DIMS: dict[type[BaseScheme], tuple[int, ...]] = {
    LoopTNR: (8, 16),
    TRG: (16, 32),
    HOTRG: (16, 24),
}


def loop_tnr(device: str) -> Rows:
    """Critical Ising: the errors of ln Z on 4096^2, and of the spectrum at two sizes."""
    model, exact = system("2D Ising", device), float(kaufman(BETA_C, (SIDE, SIDE)))
    heads = [f"c, sigma, epsilon at {size}" for size in SIZES]
    yield ["scheme", "D", "ln Z", "seconds", *heads, "seconds"]
    for kind, bond_dims in BOND_DIMS.items():
        for bond_dim in bond_dims:
            ln_z, seconds = timed(kind(bond_dim), model, (SIDE, SIDE))
            row = [kind.__name__, str(bond_dim), f"{abs(float(ln_z) - exact):.1e}"]
            errors, more = timed(_spectrum_errors, model, kind(bond_dim))
            yield [*row, f"{seconds:.1f}", *errors, f"{more:.1f}"]


def _spectrum_errors(model: Model, scheme: BaseScheme) -> list[str]:
    """At each of `SIZES`, from one run."""
    with collected():
        found = spectrum(model, scheme, max(SIZES))
    cells = []
    for size in reversed(SIZES):
        while found.size > size and found.narrower:
            found = found.narrower
        _, sigma, epsilon = found.scaling_dimensions[:3].tolist()
        errors = float(found.central_charge) - 1 / 2, sigma - 1 / 8, epsilon - 1
        cells.append(", ".join(f"{abs(error):.0e}" for error in errors))
    return cells[::-1]
