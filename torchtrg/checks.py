"""Checks of arguments, with errors that name the cause and the remedy."""

from __future__ import annotations

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PASSED_OVER = "torchtrg.", "torch.", "functools"
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least or (most is not None and int(value) > most):
        limits = f"of {least} or more" + ("" if most is None else f", and at most {most:,}")
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def tolerance(value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise ValueError(f"tolerance must lie in [0, 1), not {value!r}")
    return None if value is None else float(value)


def known(kind: str, name: Any, names: Collection[str]) -> str:
    if isinstance(name, str) and name in names:
        return name
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise ValueError(f"unknown {kind} {name!r}; {hint}choose from: {', '.join(names)}")


class AccuracyWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    The message names the cause and the remedy. In a scan it goes into the column `message`.
    """


@contextmanager
def collected() -> Iterator[list[str]]:
    """Within this, doubts go into a list. Unlike a filter of warnings, it acts on one thread."""
    doubts: list[str] = []
    token = _COLLECTED.set(doubts)
    try:
        yield doubts
    finally:
        _COLLECTED.reset(token)


def warn(doubts: Iterable[str]) -> None:
    """An `AccuracyWarning` for each doubt, shown at the line that called the library."""
    if (collector := _COLLECTED.get()) is not None:
        collector.extend(doubt for doubt in doubts if doubt not in collector)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=level)
