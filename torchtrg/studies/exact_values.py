"""The exact value of a row's observable, where the library knows one."""

from __future__ import annotations

import math
from functools import lru_cache

import torch

from torchtrg import exact
from torchtrg.measure.quantities import QUANTITIES, Point
from torchtrg.studies import values
from torchtrg.studies.files.results import Row


def _magnetization(beta: float) -> float:
    """Yang, Phys. Rev. 85, 808."""
    return (1 - math.sinh(2 * beta) ** -4) ** (1 / 8) if beta > exact.BETA_C else 0.0


def _correlation_length(beta: float) -> float | None:
    """In the ordered phase the lightest excitation of one state is a pair of domain walls."""
    rate = 2 * beta + math.log(math.tanh(beta))
    return None if abs(rate) < 1e-12 else 1 / (2 * rate if rate > 0 else -rate)


_OF_THE_PLANE = {
    "spontaneous_magnetization": _magnetization,
    "correlation_length": _correlation_length,
}


def exact_value(row: Row, name: str) -> float | None:
    shape, beta = values.shape(row["shape"]), row.get("beta", 0)
    plain = (
        row["model"] == "ising"
        and row.get("h") == 0
        and "anisotropy" not in row["settings"].lower()
    )
    solved = plain and len(shape) == 2 and not beta.imag and 0 < beta < 170
    if solved and name in _OF_THE_PLANE:
        return _OF_THE_PLANE[name](beta) if shape == (math.inf, math.inf) else None
    if not solved or not QUANTITIES[name].needs.keys() <= {"beta"}:
        return None
    return float(QUANTITIES[name].formula(_ising(beta, shape)))


@lru_cache(maxsize=64)
def _ising(value: float, shape: tuple[float, ...]) -> Point:
    with torch.enable_grad():
        beta = torch.tensor(value, dtype=torch.float64, device="cpu", requires_grad=True)
        z = exact.kaufman(beta, shape)
        (first,) = torch.autograd.grad(z, beta, create_graph=True)
        (second,) = torch.autograd.grad(first, beta)
    return Point(z.detach(), {"beta": [first.detach(), second]}, {"beta": beta.detach()}, shape)
