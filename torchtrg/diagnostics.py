"""Reasons to doubt a result, as values, and how they reach the user."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from torchtrg.scope import scoped

EVERYTHING = ("*",)
_PASSED_OVER = "torchtrg.", "torch.", "functools"


class Diagnostic(NamedTuple):
    """One check that a result has failed. It prints as its cause and its remedy.

    Attributes:
        code: The name of the check, such as "heavy_cuts". Test this, since wordings may change.
        cause: What was found.
        remedy: What to do about it.
        invalidates: The observables that may then be off by any amount, and so get no error bar.
            "*" stands for all of them.
    """

    code: str
    cause: str
    remedy: str
    invalidates: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


class AccuracyWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    The message names the cause and the remedy. In a scan it goes into the column `message`.

    Attributes:
        diagnostic: The same as a `Diagnostic`, with the code of the check.
    """

    diagnostic: Diagnostic | None = None


class TruncationError(ArithmeticError):
    """The truncation has left no result, where another bond dimension may."""


class MultipletError(ValueError):
    """The bond dimension is too small for the leading multiplet."""


_COLLECTED: ContextVar[list[Diagnostic] | None] = ContextVar("collected", default=None)


@contextmanager
def collected() -> Iterator[list[Diagnostic]]:
    """Within this, `report` fills a list. Unlike a filter of warnings, it acts on one thread."""
    found: list[Diagnostic] = []
    with scoped(_COLLECTED, found):
        yield found


def report(diagnostics: Iterable[Diagnostic]) -> None:
    """Give an `AccuracyWarning` for each, unless they are being `collected`."""
    if (collector := _COLLECTED.get()) is not None:
        collector.extend(each for each in diagnostics if each not in collector)
        return
    for diagnostic in diagnostics:
        warning = AccuracyWarning(str(diagnostic))
        warning.diagnostic = diagnostic
        warn_caller(warning)


def warn(code: str, cause: str, remedy: str) -> None:
    """`report` one diagnostic."""
    report([Diagnostic(code, cause, remedy)])


def warn_caller(warning: Warning) -> None:
    """Show a warning at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
