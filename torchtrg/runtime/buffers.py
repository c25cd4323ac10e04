"""Getting large buffers from the system, and handing freed memory back.

A step allocates many buffers of several megabytes. On a CPU, the page faults of fresh ones cost as
much as a copy, and the holes that freed ones leave would double the memory of backprop.
"""

from __future__ import annotations

import ctypes
import itertools
import math
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import is_tracked, is_transformed

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_BYTES_BETWEEN_TRIMS = 16 << 20
_HUGE_PAGE, _HUGE_PAGES_FROM_BYTES = 2 << 20, 4 << 20
_NUMPY_TYPES = {
    torch.int32: "i4",
    torch.int64: "i8",
    torch.float32: "f4",
    torch.float64: "f8",
    torch.complex64: "c8",
    torch.complex128: "c16",
}
_SPARE_BYTES = 512 << 20
_spares: dict[int, np.ndarray] = {}
_keys, _allocated = itertools.count(), 0


def allocate(like: Tensor, shape: Sequence[int], *, zeroed: bool = False) -> Tensor:
    """Large CPU buffers are used again, or come from NumPy, which asks for huge pages."""
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGES_FROM_BYTES:
        return like.new_zeros(shape) if zeroed else like.new_empty(shape)
    # Whole huge pages. Besides, BLAS rounds alike only on data that is aligned alike.
    room = size + -size % _HUGE_PAGE + _HUGE_PAGE
    spare = _take_spare(room)
    raw = (np.zeros if zeroed else np.empty)(room, dtype=np.uint8) if spare is None else spare
    start = -raw.ctypes.data % _HUGE_PAGE
    array = raw[start : start + size].view(_NUMPY_TYPES[like.dtype]).reshape(shape)
    weakref.finalize(array, _keep_spare, raw).atexit = False
    tensor = torch.from_numpy(array)
    return tensor.zero_() if zeroed and spare is not None else tensor


def _take_spare(size: int) -> np.ndarray | None:
    # Without a lock, since a finalizer can run within any line. Only one `pop` gets each buffer.
    spares = _spares.copy().items()
    for _, key in sorted((len(raw), -key) for key, raw in spares if size <= len(raw) <= 2 * size):
        if (raw := _spares.pop(-key, None)) is not None:
            return raw
    return None


def _keep_spare(raw: np.ndarray) -> None:
    _spares[next(_keys)], total = raw, 0
    for key, other in reversed(_spares.copy().items()):
        if (total := total + len(other)) > _SPARE_BYTES:
            _spares.pop(key, None)


def elementwise(operation: Callable[..., Tensor], tensor: Tensor, *others: Any) -> Tensor:
    """operation(tensor, *others), written into a buffer of ours unless a derivative follows it."""
    given = [tensor, *(other for other in others if isinstance(other, Tensor))]
    is_small = tensor.numel() * tensor.element_size() < _HUGE_PAGES_FROM_BYTES
    if is_small or any(
        is_transformed(t) or is_tracked(t) or t.dtype != tensor.dtype for t in given
    ):
        return operation(tensor, *others)
    return operation(tensor, *others, out=allocate(tensor, tensor.shape))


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
