"""What a finished run leaves for another to start from, and for measurements beyond ln Z."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchtrg.diagnostics import Diagnostic
from torchtrg.models.shared.inputs import ModelLike


class Solution:
    """The fixed point that a run has found. Pass it as `start` to a run at nearby couplings.

    It holds constants only, and never changes. A scheme of your own may derive a class from it.
    """

    def competitors(self) -> Sequence[Solution]:
        """The same run, had it ended in each other phase whose ln Z is equal within its error."""
        return ()

    def coarser(self) -> Solution | None:
        """The same run, had it ended at the size before; None if that makes no difference."""
        return None

    def diagnose(self, model: ModelLike, found: Mapping[str, Tensor]) -> Iterable[Diagnostic]:
        """The checks that these observables fail, of those that belong to the method."""
        return ()

    def looks_critical(self) -> bool:
        """Whether the correlation length still grows with the size as it does at a critical point.

        Any order is then of the truncation's own making, for all that the run can tell.
        """
        return False

    def decay(self) -> tuple[float, float, float]:
        """The inverse correlation length: extrapolated, as this size has it, and its error."""
        raise NotImplementedError

    def correlator(self, impurities: Any, distances: Sequence[int], direction: int) -> Tensor:
        """<s_0 s_r> along the first or second infinite direction, from `Traits.spin_impurities`."""
        raise NotImplementedError
