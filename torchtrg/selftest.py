"""A minute's check that this machine, this torch and this device give the right numbers."""

import math
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy
import scipy
import torch
from torch import Tensor

import torchtrg
from torchtrg.diagnostics import collected
from torchtrg.measure.observables import observables
from torchtrg.models import O2, Ising, Model
from torchtrg.runtime.memory import capacity
from torchtrg.schemes import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, ClusterExpansion
from torchtrg.schemes.protocol import BaseScheme
from torchtrg.studies.catalog import TRUNCATORS
from torchtrg.studies.exact_values import exact_value

_THERMAL = ("ln_z", "energy", "specific_heat")
_PLANE, _SPACE = (math.inf,) * 2, (math.inf,) * 3
_SERIES = 0.7594031418  # ln Z of 3D Ising at beta = 0.2, from hep-lat/0209002
# The slices of the large cases. A GPU's default would hold a whole step, and a CPU's would compare
# a run with itself. Smaller ones take longer.
_SLICE_BYTES = 32 << 20
Numbers = Callable[[], Sequence[Any]]
"""Computes the numbers of one side of a comparison."""
Case = tuple[str, str, Numbers, Numbers, float]
"""The name, what it is checked against, the values, the true ones, and the tolerance."""


@dataclass(frozen=True)
class Outcome:
    """error: the largest relative one; or what was raised instead."""

    name: str
    against: str
    error: float | str
    tolerance: float

    @property
    def passed(self) -> bool:
        return not isinstance(self.error, str) and self.error <= self.tolerance


def machine(device: torch.device) -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    if device.type == "cuda":
        processor = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    return {
        "torchtrg": torchtrg.__version__,
        **{package.__name__: package.__version__ for package in (torch, numpy, scipy)},
        "python": f"{platform.python_version()} on {platform.platform()}",
        "device": f"{device} ({processor}), {capacity(device) / 1e9:.1f} GB",
        "threads": str(torch.get_num_threads()),
    }


def outcomes(device: torch.device) -> Iterator[Outcome]:
    """A case that raises has failed, and the others still run."""
    for name, against, compute, expect, tolerance in _cases(device):
        error: float | str
        try:
            with collected():
                pairs = zip(compute(), expect(), strict=True)
            errors = [abs(found - true) / abs(true) for found, true in pairs]
            error = math.nan if any(map(math.isnan, errors)) else max(errors)
        except Exception as failure:
            error = f"{type(failure).__name__}: {' '.join(str(failure).split())}"
        yield Outcome(name, against, error, tolerance)


def speeds(device: torch.device) -> dict[str, str]:
    matrix = torch.ones((2000, 2000), dtype=torch.float64, device=device)
    rate = 2 * len(matrix) ** 3 / min(_seconds(lambda: matrix @ matrix) for _ in range(3))
    found = {"float64 matrix products": f"{rate / 1e9:,.0f} GFlop/s"}
    for name, model, scheme, shape in [
        ("2D Ising, HOTRG(8)", Ising(0.44), HOTRG(8), (1024, 1024)),
        ("2D Ising, HOTRG(40)", Ising(0.44), HOTRG(40), (32, 32)),
        ("3D O(2), HOTRG(11)", O2(0.45, 0.5, dim=3), HOTRG(11), (8, 8, 8)),
        ("3D O(2), ATRG(16)", O2(0.45, 0.5, dim=3), ATRG(16), (8, 8, 8)),
    ]:
        places = dict.fromkeys([device, torch.device("cpu")])
        with collected():
            own, *host = (_seconds(partial(scheme, model.to(place), shape)) for place in places)
        ratio = f", {host[0] / own:.1f} times the CPU's speed" if host else ""
        found[name] = f"{own:.2f} s{ratio}"
    return found


def _seconds(compute: Callable[[], Tensor]) -> float:
    began = time.perf_counter()
    compute().flatten()[0].item()  # this waits for the device
    return time.perf_counter() - began


def _cases(device: torch.device) -> Iterator[Case]:
    def run(model: Model, scheme: BaseScheme, shape: Any, **options: Any) -> Numbers:
        return partial(_values, device, model, scheme, shape, **options)

    small, large, plane = (partial(_exact, shape) for shape in ("4x4", "16x16", "infxinf"))
    for name, truncator in TRUNCATORS.items():
        compute = run(Ising(0.3), HOTRG(16, truncator()), (4, 4))
        yield f"HOTRG, {name}", "Kaufman", compute, small, 1e-9
    for scheme, tolerance in [(HOTRG(16), 1e-6), (TRG(20), 1e-6), (ATRG(16), 1e-4)]:
        yield type(scheme).__name__, "Kaufman", run(Ising(0.3), scheme, (16, 16)), large, tolerance
    for method, tolerance in [("forward", 1e-9), ("finite_difference", 1e-6)]:
        compute = run(Ising(0.3), HOTRG(16), (4, 4), method=method)
        yield f"HOTRG, {method}", "Kaufman", compute, small, tolerance
    yield "HOTRG, float32", "Kaufman", run(Ising(0.3).float(), HOTRG(16), (4, 4)), small, 1e-3
    yield "CTMRG", "Onsager", run(Ising(0.3), CTMRG(16), _PLANE), plane, 1e-9
    compute = run(Ising(0.2, dim=3), BoundaryPEPS(2), _SPACE, names=["ln_z"])
    yield "BoundaryPEPS", "the series", compute, lambda: [_SERIES], 1e-5
    compute = run(Ising(0.2, dim=3), ClusterExpansion(6), _SPACE, names=["ln_z"])
    yield "ClusterExpansion", "the series", compute, lambda: [_SERIES], 2e-4
    for name, model, scheme, shape in [
        ("HOTRG, O(2) with mu", O2(1.0, 0.5, n_max=3), HOTRG(20), (8, 4)),
        ("HOTRG, complex beta", Ising(0.3 + 0.1j), HOTRG(10), (8, 8)),
        ("HOTRG, 3D O(2) with mu", O2(0.45, 0.5, dim=3, n_max=1), HOTRG(7), (4, 4, 2)),
        ("ATRG, 3D Ising", Ising(0.2, dim=3), ATRG(8), (4, 4, 4)),
    ]:
        plain = partial(_values, torch.device("cpu"), model, scheme.with_options(symmetry=False))
        yield name, "the CPU, dense", run(model, scheme, shape), partial(plain, shape), 1e-6
    yield from _large_cases(device)


def _large_cases(device: torch.device) -> Iterator[Case]:
    """Runs with a step or two above the size from which a GPU uses the charges, and slices.

    Ising has a few large blocks, which move by strided copies, and O(2) many small ones, which move
    by gathers. The energy takes the backward pass along the same paths.
    """
    for name, model, bond_dim, shape in [
        ("large, 2D Ising", Ising(0.44), 36, (32, 16)),
        ("large, 3D O(2) with mu", O2(0.45, 0.5, dim=3, n_max=1), 11, (4, 4, 8)),
    ]:
        values = partial(_values, model=model, shape=shape, names=_THERMAL[:2])
        scheme = partial(HOTRG, bond_dim, order="cyclic")
        own = partial(values, device, scheme=scheme(slice_bytes=_SLICE_BYTES))
        yield name, "the CPU", own, partial(values, torch.device("cpu"), scheme=scheme()), 1e-9


def _values(
    device: torch.device, model: Model, scheme: BaseScheme, shape: Any, **options: Any
) -> list[complex]:
    found = observables(model.to(device), scheme, shape, options.pop("names", _THERMAL), **options)
    return [value.item() for value in found.values()]


def _exact(shape: str) -> list[float | None]:
    row = {"model": "ising", "beta": 0.3, "shape": shape, "settings": ""}
    return [exact_value(row, name) for name in _THERMAL]
