"""Context variables that hold for all the work of a call, its backward passes included."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def scoped(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Set a context variable. Every one in this package is set here.

    On a device, autograd would run a backward pass in a thread of its own, which all callers share
    and where the variable is unset. So the pass is kept in the calling thread. That switch belongs
    to the thread, and costs nothing, since a run uses one device.
    """
    import torch  # the command line imports `diagnostics`, and shows its help without torch

    token = variable.set(value)
    try:
        with torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        variable.reset(token)
