"""Giving up a run whose time is over, from within its innermost loops."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not a field of `Context`: it has to reach the backward pass, and must not outlive the call.
_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed.

    It is no ArithmeticError, since a search among phases takes one for the failure of one phase.
    """


@contextmanager
def until(end: float) -> Iterator[None]:
    """Within this, `check` raises once `time.perf_counter()` has passed `end`."""
    token = _END.set(end)
    try:
        yield
    finally:
        _END.reset(token)


def check() -> None:
    if time.perf_counter() > _END.get():
        raise OutOfTime
