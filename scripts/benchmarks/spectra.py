"""Spectra and transitions, against exact solutions and Monte Carlo."""

from __future__ import annotations

import math
from functools import partial

from benchmarks.tools import Rows, timed
from torchtrg import ATRG, HOTRG, TRG, critical, entanglement_entropy, spectrum
from torchtrg.exact import BETA_C
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.models import O2, Clock, GrossNeveu, Ising, Potts, SixVertex

ISING = [1 / 8, 1, *[9 / 8] * 2, *[2] * 4, *[17 / 8] * 3]
POTTS = [*[2 / 15] * 2, 4 / 5, *[17 / 15] * 4, *[4 / 3] * 2]


def spectra(device: str) -> Rows:
    """The error of the central charge, and the worst of the lowest scaling dimensions."""
    yield ["model", "scheme", "size", "levels", "c", "worst level", "trusted", "worst of those"]
    twisted = [1 / 8, 1 / 2, 1 / 2, 9 / 8, 9 / 8]
    for title, model, twist, scheme, size, central_charge, exact in [
        ("Ising", Ising(BETA_C), None, HOTRG(32), 64, 1 / 2, ISING),
        ("Ising, twisted", Ising(BETA_C), math.pi, TRG(32), 64, 1 / 2, twisted),
        ("Potts, q = 3", Potts(math.log(1 + 3**0.5), q=3), None, TRG(36), 64, 4 / 5, POTTS),
        ("six-vertex, c² = 2", SixVertex(c=2**0.5), None, TRG(40), 32, 1, [1 / 4] * 2 + [1] * 6),
        ("Wilson fermions", GrossNeveu(0.0), math.pi, TRG(40), 32, 1, [1 / 2] * 4),
    ]:
        found = spectrum(model.to(device), scheme, size, twist=twist)
        first = int(found.scaling_dimensions[0].abs() < 1e-6)  # past the vacuum
        own = slice(first, first + len(exact))
        errors = (found.scaling_dimensions[own] / found.gu_wen.new_tensor(exact) - 1).abs()
        trusted = errors[found.trusted[own]].tolist()
        yield [
            title,
            f"{type(scheme).__name__}({scheme.bond_dim})",
            str(size),
            str(len(exact)),
            f"{abs(found.central_charge.item() / central_charge - 1):.2%}",
            f"{errors.max().item():.2%}",
            str(len(trusted)),
            f"{max(trusted, default=0):.2%}",
        ]
    model = Ising(BETA_C).to(device)
    narrow, wide = (entanglement_entropy(model, HOTRG(24), size).item() for size in (16, 32))
    error = abs(6 * (wide - narrow) / math.log(2) - 1)
    yield ["Ising, by the entropy", "HOTRG(24)", "16, 32", "", f"{error:.2%}", "", "", ""]


def transitions(device: str) -> Rows:
    """For the clock models: Tomita and Okabe, PRB 65, 184405; Surungan et al., JPA 52, 275002."""
    yield ["model", "scheme", "found", "known", "seconds"]
    for title, model, scheme, between, width, known in [
        ("2D Ising", Ising(0.4), TRG(24), (0.4406, 0.4408), 2e-6, "0.440687"),
        ("3D Ising", Ising(0.2, dim=3), ATRG(12), (0.218, 0.226), 1.3e-4, "0.221655"),
        ("3D O(2)", O2(0.4, dim=3), ATRG(16), (0.44, 0.472), 1e-3, "0.45416"),
        ("2D O(2)", O2(1.0), TRG(36), (0.8, 1.5), 1e-6, "1.1199(1)"),
        ("clock, q = 5", Clock(1.0, q=5), TRG(30), (0.8, 1.075), 1e-6, "1.064(6)"),
        ("", Clock(1.0, q=5), TRG(30), (1.075, 2), 1e-6, "1.098(6)"),
        ("clock, q = 6", Clock(1.0, q=6), TRG(36), (0.8, 1.25), 1e-6, "1.1101(7)"),
        ("", Clock(1.0, q=6), TRG(36), (1.25, 2), 1e-6, "1.426(2)"),
    ]:
        found, seconds = timed(partial(critical, width=width), model.to(device), scheme, between)
        name = f"{type(scheme).__name__}({scheme.bond_dim})"
        yield [title, name, with_bar(found.value, found.uncertainty), known, f"{seconds:.0f}"]
