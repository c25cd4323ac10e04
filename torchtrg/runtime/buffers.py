"""Getting large buffers from the system, and handing freed memory back.

A step allocates many buffers of several megabytes. On a CPU, the page faults of fresh ones cost as
much as a copy, and the holes that freed ones leave would double the memory of backprop.
"""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import is_tracked, is_transformed

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_BYTES_BETWEEN_TRIMS = 16 << 20
_HUGE_PAGES_FROM_BYTES = 4 << 20
_NUMPY_TYPES = {
    torch.float32: "f4",
    torch.float64: "f8",
    torch.complex64: "c8",
    torch.complex128: "c16",
}
_allocated = 0


def allocate(like: Tensor, shape: Sequence[int], *, zeroed: bool) -> Tensor:
    """Large CPU buffers come from NumPy, which asks for huge pages where torch does not."""
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGES_FROM_BYTES:
        return like.new_zeros(shape) if zeroed else like.new_empty(shape)
    raw = (np.zeros if zeroed else np.empty)(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64  # BLAS rounds alike only on data that is aligned alike
    return torch.from_numpy(raw[start : start + size].view(_NUMPY_TYPES[like.dtype]).reshape(shape))


def elementwise(operation: Callable[..., Tensor], tensor: Tensor, *others: Any) -> Tensor:
    """operation(tensor, *others), written into a buffer of ours unless a derivative follows it."""
    given = [tensor, *(other for other in others if isinstance(other, Tensor))]
    is_small = tensor.numel() * tensor.element_size() < _HUGE_PAGES_FROM_BYTES
    if is_small or any(
        is_transformed(t) or is_tracked(t) or t.dtype != tensor.dtype for t in given
    ):
        return operation(tensor, *others)
    return operation(tensor, *others, out=allocate(tensor, tensor.shape, zeroed=False))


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
