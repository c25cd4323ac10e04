"""Keeping `torch.compile` out of a run."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def never_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """The shapes of a run depend on its data, so compiling it takes a minute and gains nothing.

    `torch.compiler.disable` alone would import the compiler, which takes seconds.
    """

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        own = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return own(*arguments, **options)

    return call
