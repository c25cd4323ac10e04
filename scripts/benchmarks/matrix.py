"""Every scheme, truncator, method and model on the emulated device, against the CPU, as JSON."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchtrg
from benchmarks.second_device import DEVICE, HOST
from benchmarks.tools import PLANE, SPACE
from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, SuperQ, Trainable, models, observables
from torchtrg.contraction import plan
from torchtrg.measure.methods import METHODS
from torchtrg.models import O2, Ising
from torchtrg.scheme_table import SCHEMES
from torchtrg.studies.catalog import TRUNCATORS
from torchtrg.truncators import network, two_sided

Case = Callable[[torch.device], list[Tensor]]
FIRST, SECOND = ["ln_z", "energy"], ["ln_z", "energy", "specific_heat"]
MODELS = [
    Ising(-0.4, 1.5),
    Ising(0.3 + 0.1j),
    O2(0.7, 0.3, h=0.1, n_max=1),
    models.Potts(0.7, 0.2, q=3),
    models.Clock(0.6, q=4),
    models.Phi4(0.4, 0.1, lam=1.0, states=3),
    models.ComplexPhi4(4.5, 1.0, 0.4, states=4),
    models.SixVertex(0.8, 1.1, 1.3),
    models.O3(0.5, 0.2, 0.1, l_max=1),
    models.GaugeHiggs(1.5, 0.4, 2.0, n_max=1),
    models.GrossNeveu(0.3, 0.4, 0.5),
    Ising(-0.3, lattice="triangular"),
    models.Phi4(0.3, lam=1.0, states=3, lattice="honeycomb"),
]


class Misplaced(SuperQ):
    def frames(self, tensor: Any) -> Any:
        identity = torch.eye(len(tensor.space(0)), device=HOST)
        return dict.fromkeys((0, 1), tensor.leading(0, tensor.gram(0) + identity))


def measured(model: Any, scheme: Any, shape: Any, names: Any = SECOND, **options: Any) -> Case:
    return lambda on: list(observables(model.to(on), scheme, shape, names, **options).values())


def trained(device: torch.device) -> list[Tensor]:
    """Frames that were made on the CPU, and loaded into a module on the device."""
    made, loaded = HOTRG(3, Trainable()), HOTRG(3, Trainable()).to(device)
    made(Ising(0.4), (4, 4))
    loaded.load_state_dict(made.state_dict())
    ln_z = loaded(Ising(0.4).to(device), (4, 4))
    return [ln_z, *torch.autograd.grad(ln_z, list(loaded.parameters()))]


def mixed_couplings(device: torch.device) -> list[Tensor]:
    beta = torch.tensor(0.7, dtype=torch.float64).to(device)
    given = Ising(beta, anisotropy=torch.ones(2)), O2(0.1, n_max=1).with_couplings(beta=beta)
    return [observables(model, HOTRG(4), (2, 2), "energy")["energy"] for model in given]


def truncated(truncator: Any, device: torch.device) -> list[Tensor]:
    tensor = torch.arange(81.0, dtype=torch.float64).square().sin().view(3, 3, 3, 3)
    return [truncator(tensor.to(device), (2,) * 4).reconstruct()]


def cases() -> Iterator[tuple[str, Case]]:
    charged = O2(0.8, 0.3, n_max=1)
    for name, truncator in TRUNCATORS.items():
        yield f"{name}, o2", measured(charged, HOTRG(5, truncator()), (2, 4), FIRST)
        yield f"{name}, ising", measured(Ising(0.4), HOTRG(3, truncator()), (2, 4))
        yield f"{name}, explicit", partial(truncated, truncator())
    for scheme in (HOTRG(5, slice_bytes=4096), TRG(5), ATRG(5)):
        for method in (m for m in METHODS if m != "impurity" or isinstance(scheme, HOTRG)):
            case = measured(charged, scheme, (4, 4), ["energy"], method=method)
            yield f"{type(scheme).__name__}, {method}", case
    for method in (m for m in METHODS if m != "impurity"):
        case = measured(charged, torchtrg.LoopTNR(4, sweeps=2), (4, 4), ["energy"], method=method)
        yield f"LoopTNR, {method}", case
    yield "an inner fold", measured(O2(0.9, 0.4, n_max=2), HOTRG(8, slice_bytes=8192), (8, 4))
    for model in MODELS:
        names = FIRST if "beta" in model.couplings else None
        yield f"HOTRG, {model}", measured(model, HOTRG(5), (3, 2), names)
    yield "ZNGauge", measured(models.ZNGauge(0.7), HOTRG(8), (2, 1, 2), FIRST)
    for scheme in (HOTRG(3), ATRG(4)):
        yield f"{type(scheme).__name__}, 3D", measured(Ising(0.2, dim=3), scheme, (2, 4, 2))
    yield "helicity", measured(charged, HOTRG(5), (2, 4), ["helicity_modulus"])
    yield "CTMRG", measured(Ising(0.2), CTMRG(3), PLANE, [*SECOND, "correlation_length"])
    yield (
        "CTMRG, forward",
        measured(O2(0.2, 0.1, n_max=1), CTMRG(3), PLANE, FIRST, method="forward"),
    )
    yield "CTMRG, slab", measured(Ising(0.05, dim=3), CTMRG(2, link_dim=2), (*PLANE, 2), FIRST)
    yield "BoundaryPEPS", measured(Ising(0.05, dim=3), BoundaryPEPS(2, environment_dim=2), SPACE)
    bare, clusters = Ising(-0.3, 1.0, dim=3)(), torchtrg.ClusterExpansion(3, link_dim=3)
    yield "ClusterExpansion", measured(O2(0.6, 0.2, dim=3, n_max=2), clusters, SPACE, FIRST)
    yield "ClusterExpansion, a tensor", measured(bare, clusters, SPACE, None)
    yield "ClusterExpansion, second", measured(Ising(0.3, dim=3), clusters, SPACE)
    yield "correlator", lambda on: [torchtrg.correlator(Ising(0.2).to(on), CTMRG(3), PLANE, [1, 2])]
    yield "spectrum", lambda on: [torchtrg.spectrum(Ising(0.4).to(on), HOTRG(4), 4).eigenvalues]
    yield "twist", lambda on: [HOTRG(5)(charged.to(on), (2, 2), twist=(0.3, 0))]
    yield "Trainable", trained
    yield "couplings on two devices", mixed_couplings
    yield "misplaced", measured(Ising(0.4), HOTRG(3, Misplaced(), order=(1, 0)), (4, 4), FIRST)


def sample() -> Iterator[tuple[str, Case]]:
    """The first case that names each scheme and each model, and the misplaced tensor."""
    untried = {*models.__all__, *(entry.title for entry in SCHEMES.values()), "misplaced"}
    for name, case in cases():
        if named := {kind for kind in untried if kind in name}:
            untried -= named
            yield name, case


def difference(case: Case) -> float | str:
    """The largest one; or what went wrong."""
    try:
        found = case(DEVICE)
    except RuntimeError as error:
        return str(error)
    if any(value.device != DEVICE for value in found):
        return "a result is on the CPU"
    return max((a.cpu() - b).abs().max().item() for a, b in zip(found, case(HOST), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchtrg.AccuracyWarning)
    # So that small cases take the paths of large ones.
    plan.SMALLEST_BLOCKED = plan.SMALLEST_INNER_FOLD = network.SMALLEST_FOLDED = 0
    two_sided.BOUND_FROM = 0
    for name, case in sample() if "--sample" in sys.argv else cases():
        print(json.dumps([name, difference(case)]), flush=True)
