"""What a finished run leaves for another to start from, and for measurements beyond ln Z."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtrg.diagnostics import Diagnostic
from torchtrg.models.shared.inputs import ModelLike

SAME_TENSORS = 1e-14
"""The relative change of the tensors up to which a solution still holds, which is round-off."""


class Solution:
    """The fixed point that a run has found. Pass it as `start` to a run at nearby couplings.

    It holds constants only, and never changes. A scheme of your own may derive a class from it.
    """

    def competitors(self) -> Sequence[Solution]:
        """The same run, had it ended in each other phase whose ln Z is equal within its error."""
        return ()

    def coarser(self) -> Solution | None:
        """The same run, had it ended at the size before; None if there is none."""
        return None

    def variations(self) -> Iterable[tuple[Solution, float]]:
        """The same run with a change in each approximation that its error model does not see.

        Each comes with a factor. `converge` adds that times the change of a value to its bar.
        """
        return ()

    def has_drifted(self) -> bool:
        """Whether local averages may differ in the `coarser` one by enough to matter."""
        return True

    def earlier(self) -> Mapping[int, Solution]:
        """By rising size, the same run had it ended there, if it passes through every size.

        `converge` makes its bar from these, since separate runs could end in different phases.
        """
        return {}

    def with_fewer_states(self) -> Solution | None:
        """The last of the `earlier` ones, with a further cut of its own made coarser."""
        return None

    def relative_cost(self, size: int) -> float | None:
        """How many times longer a run at this size would take; None to go by the `Sizes`."""
        return None

    def diagnose(self, model: ModelLike, found: Mapping[str, Tensor]) -> Iterable[Diagnostic]:
        """The checks that these observables fail, of those that belong to the method."""
        return ()

    def looks_critical(self) -> bool:
        """Whether the correlation length still grows with the size as it does at a critical point.

        Any order is then of the truncation's own making, for all that the run can tell.
        """
        return False

    def has_goldstone_modes(self) -> bool:
        """Whether the run has found that a continuous symmetry is broken."""
        return False

    def decay(self) -> tuple[float, float, float]:
        """The inverse correlation length: extrapolated, as this size has it, and its error."""
        raise NotImplementedError

    def correlator(self, impurities: Any, distances: Sequence[int], direction: int) -> Tensor:
        """<s_0 s_r> along the first or second infinite direction, from `Traits.spin_impurities`."""
        raise NotImplementedError


def relative_change(tensors: Mapping[str, Tensor], others: Mapping[str, Tensor]) -> float:
    """The largest one of any tensor; infinite if they are not of one kind."""
    if tensors.keys() != others.keys():
        return math.inf
    pairs = [(tensor, others[name]) for name, tensor in tensors.items()]
    if any((a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device) for a, b in pairs):
        return math.inf
    return max(float(torch.dist(a, b) / a.norm()) for a, b in pairs)
