"""Handing freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_BYTES_BETWEEN_TRIMS = 16 << 20
_allocated = 0


def release_free_pages(allocated: int) -> None:
    """Trim the heap now and then, as a graph grows by `allocated` bytes.

    glibc cannot reuse the holes that aligned blocks leave between the nodes of a long-lived graph.
    Unreleased, they more than double the memory of backprop.
    """
    global _allocated
    _allocated += allocated
    if _trim is not None and _allocated >= _BYTES_BETWEEN_TRIMS:
        _trim(0)
        _allocated = 0
