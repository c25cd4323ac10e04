"""Sharing the slices of a contraction among the processes of `torch.distributed`.

One run at a large bond dimension can then use several devices or machines. Each process holds all
tensors and computes its share of the slices, and the partial results are summed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
_SAMPLES = 4096


def is_running() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def my_share(slices: Sequence[T]) -> Sequence[T]:
    return slices[dist.get_rank() :: dist.get_world_size()]


def sum_everywhere(tensors: Sequence[Tensor]) -> None:
    for tensor in tensors:
        dist.all_reduce(tensor)


def check_same_everywhere(tensors: Sequence[Tensor]) -> None:
    """Partial sums only add up if each process found the same frames, signs and all."""
    marks = torch.stack([_fingerprint(tensor) for tensor in tensors])
    extremes = torch.cat([marks, -marks])
    dist.all_reduce(extremes, op=dist.ReduceOp.MAX)
    spread = extremes.view(2, -1).sum(0).max()
    if spread > torch.finfo(marks.dtype).eps ** 0.5:
        raise RuntimeError(
            "the processes hold different tensors, so they cannot share a contraction; give them "
            "the same input, kind of device and number of threads"
        )


def _fingerprint(tensor: Tensor) -> Tensor:
    sample = tensor.reshape(-1)[:: (tensor.numel() // _SAMPLES) | 1].real
    weights = torch.linspace(1, 2, len(sample), dtype=sample.dtype, device=sample.device)
    return sample @ weights / sample.norm().clamp_min(torch.finfo(sample.dtype).tiny)
