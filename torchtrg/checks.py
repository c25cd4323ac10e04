"""Checks of arguments, with errors that name the cause and the remedy."""

import difflib
import numbers
from collections.abc import Collection, Mapping
from typing import Any


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least or (most is not None and int(value) > most):
        limits = f"of {least} or more" + ("" if most is None else f", and at most {most:,}")
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def whole_or_none(name: str, value: Any, least: int = 1, most: int | None = None) -> int | None:
    return None if value is None else whole_number(name, value, least, most)


def share(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
        raise ValueError(f"{name} must lie in [0, 1), not {value!r}")
    return None if value is None else float(value)


def tolerance(value: Any) -> float | None:
    return share("tolerance", value)


def known(kind: str, name: Any, names: Collection[str]) -> str:
    if isinstance(name, str) and name in names:
        return name
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise ValueError(f"unknown {kind} {name!r}; {hint}choose from: {', '.join(names)}")


def check_version(saved: Mapping[str, Any], version: int) -> None:
    """A later release may have saved a state in a form that this one would misread."""
    if saved.get("version", 1) > version:
        raise RuntimeError(f"the checkpoint is of version {saved['version']}; upgrade torchtrg")
