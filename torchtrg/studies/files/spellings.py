"""Telling when two cells of a table mean the same, though a spreadsheet or a person changed one."""

import bisect
import unicodedata
from collections.abc import Iterable
from typing import Any

# A spreadsheet rounds or cuts to 15 digits, which moves a number by up to 1e-14 of itself.
_SAME = 1.1e-14


class Spellings:
    """The usual spelling of each value of a column: the first of those given that means it."""

    def __init__(self, values: Iterable[Any]) -> None:
        self._texts: dict[str, str] = {}
        self._numbers: list[tuple[float, int, complex]] = []
        for rank, value in enumerate(values):
            if isinstance(value, str):
                self._texts.setdefault(_folded(value), value)
            elif value is not None:
                self._numbers.append((abs(value), rank, value))
        self._numbers.sort()

    def usual(self, value: Any) -> Any:
        """The spelling given for this value; or the value itself, if it is a new one."""
        if value is None or isinstance(value, str):
            return value and self._texts.get(_folded(value), value)
        reach = 2 * _SAME * abs(value)
        start, stop = (bisect.bisect(self._numbers, (abs(value) + r,)) for r in (-reach, reach))
        near = self._numbers[start : stop + 1]
        same = [(rank, x) for _, rank, x in near if abs(x - value) <= _SAME * abs(value)]
        return min(same)[1] if same else value


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().rstrip(".")
