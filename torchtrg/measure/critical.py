"""Bracketing a phase transition by bisection on the Gu-Wen ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from torchtrg import checks
from torchtrg.measure.spectrum import blocks, gu_wen_ratio, transfer_matrix
from torchtrg.schemes import Scheme
from torchtrg.schemes.base import Progress

_LARGEST_VOLUME_BITS = 48
_SETTLED = 1e-3
_ORDERED = 1.5


@dataclass(frozen=True)
class Bracket:
    """The transition of the truncated flow lies between these values of the coupling.

    It differs from the exact one by a truncation error, which only another bond dimension shows.
    """

    low: float
    high: float

    @property
    def value(self) -> float:
        return (self.low + self.high) / 2


def critical(
    model: Any,
    scheme: Scheme,
    between: tuple[float, float],
    *,
    coupling: str = "beta",
    width: float = 1e-6,
    progress: Progress | None = None,
) -> Bracket:
    """Find where the flow stops ending in a single ground state, to within `width`."""
    low, high = sorted(map(float, between))
    if not (math.isfinite(high - low) and low < high and width > 0):
        raise ValueError(
            f"give two different, finite ends and a positive width, not {between}, {width}"
        )
    checks.known("coupling", coupling, getattr(model, "couplings", {}))

    def is_ordered(value: float) -> bool:
        return _is_ordered(model.with_couplings(**{coupling: value}), scheme)

    low_phase = is_ordered(low)
    if is_ordered(high) == low_phase:
        phase = "ordered" if low_phase else "disordered"
        raise ValueError(f"{coupling} = {low:g} and {high:g} are both {phase}; widen the interval")
    halvings = min(max(math.ceil(math.log2((high - low) / width)), 0), 52)
    for done in range(halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if is_ordered(middle) == low_phase else (low, middle)
        if progress is not None:
            progress(done + 1, halvings)
    return Bracket(low, high)


@torch.no_grad()
def _is_ordered(model: Any, scheme: Scheme) -> bool:
    """Follow the flow until the ratio has settled on the number of ground states."""
    ratios = [math.inf]
    for block in blocks(model, scheme, 2 ** (_LARGEST_VOLUME_BITS // model.dim)):
        ratios.append(float(gu_wen_ratio(transfer_matrix(*block))))
        if all(abs(ratio - round(ratios[-1])) < _SETTLED for ratio in ratios[-2:]):
            break
    return ratios[-1] > _ORDERED
