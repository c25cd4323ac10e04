"""Error against time for every scheme, and how their costs grow with D."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from benchmarks import baseline
from benchmarks.steps import full_states
from benchmarks.tools import TEMPERATURES, Rows, system, timed
from torchtrg import ATRG, CTMRG, HOTRG, TRG, BaseScheme, BoundaryPEPS
from torchtrg.exact import BETA_C, onsager

SIDES = {2: 2**20, 3: 64, 4: 16}
BOND_DIMS: dict[int, dict[type[BaseScheme], tuple[int, ...]]] = {
    2: {HOTRG: (16, 24, 32), TRG: (16, 24, 28, 40, 60), ATRG: (24, 40), CTMRG: (16, 32)},
    3: {HOTRG: (6, 8, 10), ATRG: (8, 12, 16, 24, 32), BoundaryPEPS: (2, 3)},
    4: {HOTRG: (3, 4), ATRG: (4, 8, 12)},
}


def schemes(device: str) -> Rows:
    """Ising at its transition, against Onsager in 2D and series expansions in 3D and 4D."""
    truths = {2: float(onsager(BETA_C)), 3: 0.77785005, 4: 4.9401 / TEMPERATURES[4]}
    yield ["d", "scheme", "D", "relative error of ln Z", "seconds"]
    plain, seconds = timed(baseline.ln_z, system("2D Ising", device)(), SIDES[2], 32)
    yield ["2", "plain HOTRG", "32", f"{abs(plain / truths[2] - 1):.1e}", f"{seconds:.1f}"]
    for dim, runs in BOND_DIMS.items():
        model = system(f"{dim}D Ising", device)
        for scheme, bond_dims in runs.items():
            for bond_dim in bond_dims:
                side = math.inf if scheme in (CTMRG, BoundaryPEPS) else SIDES[dim]
                ln_z, seconds = timed(scheme(bond_dim), model, (side,) * dim)
                error = abs(float(ln_z) / truths[dim] - 1)
                yield [str(dim), scheme.__name__, str(bond_dim), f"{error:.1e}", f"{seconds:.2f}"]


def scaling(device: str) -> Rows:
    """Exponents of one full-size step between two D: its time, flops and largest array."""
    yield ["scheme", "d", "D", "stated: time, memory", "time", "flops", "memory"]
    for scheme, dim, bond_dims, stated in [
        (HOTRG, 2, (28, 42), (7, 4)),
        (HOTRG, 3, (8, 10), (11, 6)),
        (TRG, 2, (48, 72), (6, 4)),
        (ATRG, 2, (32, 48), (5, 3)),
        (ATRG, 3, (20, 30), (7, 4)),
        (ATRG, 4, (11, 15), (9, 5)),
    ]:
        costs = []
        for bond_dim in bond_dims:
            states = full_states(scheme(bond_dim), f"{dim}D Ising", device)
            next(states)
            costs.append(_metered(states))
        exponents = np.diff(np.log(costs), axis=0)[0] / np.log(bond_dims[1] / bond_dims[0])
        labels = [
            scheme.__name__,
            str(dim),
            "{} to {}".format(*bond_dims),
            "{}, {}".format(*stated),
        ]
        yield [*labels, *(f"{exponent:.1f}" for exponent in exponents)]


class _Meter(TorchFunctionMode):
    """Counts the flops of the contractions, and notes the largest array."""

    flops = largest = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func in (torch.Tensor.addmm_, torch.Tensor.mm):
            self.flops += 2 * args[-2].numel() * args[-1].shape[1]
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def _metered(states: Iterator[object]) -> tuple[float, int, int]:
    """Seconds, flops and largest array of the next step, on the one thread that the meter sees."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with _Meter() as meter:
        seconds = timed(next, states)[1]
    torch.set_num_threads(threads)
    return seconds, meter.flops, meter.largest
