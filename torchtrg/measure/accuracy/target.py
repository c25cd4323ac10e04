"""The accuracy that `converge` is asked for, and the time that it has."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from torchtrg.schemes.protocol.error_models import Estimate

_USUAL_RTOL, _USUAL_SECONDS = 1e-4, 600.0
# A value that is zero within its bar is taken to be this large. Less would make `rtol` unreachable.
ZERO_SCALE = 0.1


@dataclass(frozen=True)
class Target:
    """An `rtol` of 0 asks for all that the time allows."""

    rtol: float
    max_seconds: float

    @staticmethod
    def of(rtol: float | None, max_seconds: float | None) -> Target:
        if rtol is not None and not (_is_real(rtol) and 0 <= rtol < 1):
            raise ValueError(f"rtol must be a relative error in [0, 1), like 1e-4, not {rtol!r}")
        if max_seconds is not None and not (_is_real(max_seconds) and max_seconds > 0):
            raise ValueError(f"max_seconds must be a positive number, not {max_seconds!r}")
        if rtol is None:
            rtol = _USUAL_RTOL if max_seconds in (None, math.inf) else 0.0
        return Target(float(rtol), float(_USUAL_SECONDS if max_seconds is None else max_seconds))

    def excess(self, estimate: Estimate) -> float:
        """How many times too long a bar is. A value that may be zero has no scale of its own."""
        size = abs(estimate.value)
        goal = self.rtol * (size if size > estimate.bar else max(size, ZERO_SCALE))
        return estimate.bar / goal if goal else math.inf


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
