"""Getting large buffers from the system, and handing freed memory back.

A step allocates many buffers of several megabytes. On a CPU, the page faults of fresh ones cost as
much as a copy, and the holes that freed ones leave would double the memory of backprop.
"""

import ctypes
import itertools
import math
import sys
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtrg.runtime.memory import capacity
from torchtrg.tensors.autodiff import is_tracked, is_transformed

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
# How far a graph grows before the heap is trimmed. If larger, backprop holds more memory; if
# smaller, it spends more time in page faults. Set by hand; see the benchmark `derivatives`.
_BYTES_BETWEEN_TRIMS = 16 << 20
_HUGE_PAGE = 2 << 20
# The sizes from which `allocate` and `scratch` use buffers of whole huge pages, and reuse them. If
# larger, fresh buffers cost page faults; if smaller, rounding up to pages wastes memory. Set by
# hand; see the benchmark `steps`.
_HUGE_PAGES_FROM_BYTES, _SCRATCH_REUSED_FROM_BYTES = 4 << 20, 1 << 20
_NUMPY_TYPES = {
    torch.int32: "i4",
    torch.int64: "i8",
    torch.float32: "f4",
    torch.float64: "f8",
    torch.complex64: "c8",
    torch.complex128: "c16",
}
# The most that freed buffers may hold in all, and the most by which a new one exceeds its need. If
# larger, more memory lies unused; if smaller, fewer buffers can be used again. Set by hand; see the
# benchmark `steps`.
_SPARE_BYTES, _MOST_HEADROOM = 512 << 20, 16 << 20
_spares: dict[int, np.ndarray] = {}
_keys, _allocated = itertools.count(), 0


def allocate(like: Tensor, shape: Sequence[int], *, zeroed: bool = False) -> Tensor:
    """A new tensor with the type and device of `like`.

    A large one on a CPU reuses a freed buffer, or comes from NumPy, which asks for huge pages.
    """
    size = math.prod(shape) * like.element_size()
    if not like.is_cpu or size < _HUGE_PAGES_FROM_BYTES:
        return like.new_zeros(shape) if zeroed else like.new_empty(shape)
    return _from_spares(like.dtype, shape, zeroed, slack=1.25)


def scratch(like: Tensor, count: int) -> Tensor:
    """A flat buffer that will soon be freed, so that it may take up more room than it needs."""
    if not like.is_cpu or count * like.element_size() < _SCRATCH_REUSED_FROM_BYTES:
        return like.new_empty(count)
    return _from_spares(like.dtype, [count], False, slack=2)


def compacted(buffer: Tensor) -> Tensor:
    """The content of a `scratch` buffer, in no more room than `allocate` would take."""
    is_oversized = buffer.is_cpu and buffer.nbytes >= _SCRATCH_REUSED_FROM_BYTES
    return allocate(buffer, buffer.shape).copy_(buffer) if is_oversized else buffer


def _from_spares(dtype: torch.dtype, shape: Sequence[int], zeroed: bool, slack: float) -> Tensor:
    """A tensor in a freed buffer of at most `slack` times its size, or else in a new one."""
    # In whole huge pages. Besides, BLAS rounds alike only on data that is aligned alike.
    size = math.prod(shape) * dtype.itemsize
    room = size + -size % _HUGE_PAGE + _HUGE_PAGE
    # The next step may keep a state or two more. Pages that are never touched cost nothing.
    ample = room + min(room // 8, _MOST_HEADROOM)
    spare = _take_spare(room, slack * ample)
    raw = (np.zeros if zeroed else np.empty)(ample, dtype=np.uint8) if spare is None else spare
    array = np.ndarray(shape, _NUMPY_TYPES[dtype], raw.data, -raw.ctypes.data % _HUGE_PAGE)
    weakref.finalize(array, _keep_spare, raw, _spare_bytes()).atexit = False
    tensor = torch.from_numpy(array)
    return tensor.zero_() if zeroed and spare is not None else tensor


def _take_spare(least: int, most: float) -> np.ndarray | None:
    """The most recently freed buffer that fits, since it may still be in a cache."""
    # Without a lock, since a finalizer can run within any line. Only one `pop` gets each buffer.
    for key, raw in reversed(_spares.copy().items()):
        if least <= len(raw) <= most and _spares.pop(key, None) is not None:
            return raw
    return None


def _keep_spare(raw: np.ndarray, most_bytes: int) -> None:
    """Keep a freed buffer, and drop the oldest ones beyond `most_bytes` in all."""
    _spares[next(_keys)], total = raw, 0
    for key, other in reversed(_spares.copy().items()):
        if (total := total + len(other)) > most_bytes:
            _spares.pop(key, None)


@cache
def _spare_bytes() -> int:
    return min(_SPARE_BYTES, capacity(torch.device("cpu")) // 16)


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
