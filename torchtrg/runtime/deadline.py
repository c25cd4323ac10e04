"""Giving up a run whose time is over, from within its innermost loops."""

import math
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar

from torchtrg.scope import scoped

# Not a field of `Context`: it has to reach the backward pass, and must not outlive the call.
_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed.

    It is no ArithmeticError, since a search among phases takes one for the failure of one phase.
    """


def until(end: float) -> AbstractContextManager[None]:
    """Within this, `check` raises once `time.perf_counter()` has passed `end`."""
    return scoped(_END, end)


def check() -> None:
    if time.perf_counter() > _END.get():
        raise OutOfTime
