"""Checks of arguments, with errors that name the cause and the remedy."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Collection
from typing import Any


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


# Until the layers above use `diagnostics` themselves.
from torchtrg.diagnostics import AccuracyWarning, collected  # noqa
from torchtrg.diagnostics import report as warn  # noqa
