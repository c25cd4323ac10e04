"""Sharing the slices of a contraction among the processes of `torch.distributed`.

One run at a large bond dimension can then use several devices or machines. Each process holds all
tensors and computes its share of the slices, and the partial results are summed.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

# About how many entries of a tensor enter its checksum. More take longer, and fewer may miss a
# difference between processes. Set by hand; see the benchmark `processes`.
_SAMPLES = 4096
_AT_WORK, _FINISHED, _FAILED = range(3)


def is_running() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def place() -> tuple[int, int]:
    """The number of this process, and how many there are."""
    return (dist.get_rank(), dist.get_world_size()) if is_running() else (0, 1)


class PeerFailed(RuntimeError):
    """The processes that share a run no longer do the same."""


def sum_everywhere(parts: Sequence[Tensor], inputs: Sequence[Tensor]) -> None:
    """Replace each of `parts` by its sum over all processes.

    That sum is right only if every process had the same `inputs`, down to the signs of its frames.
    So their checksums are compared first.
    """
    each = torch.stack([_checksum(tensor) for tensor in inputs])
    checksum = each @ torch.linspace(1, 2, len(each), dtype=each.dtype, device=each.device)
    if _synchronize(_AT_WORK, checksum) > torch.finfo(each.dtype).eps ** 0.5:
        raise PeerFailed(
            "the processes hold different tensors, so they cannot share a contraction; give them "
            "the same input, kind of device and number of threads"
        )
    for tensor in parts:
        dist.all_reduce(tensor)


@contextmanager
def in_step(device: torch.device) -> Iterator[None]:
    """Around a shared run: an error on some processes alone raises `PeerFailed` on all of them.

    The others learn of it at their next shared contraction. An error that all have at the same
    point, such as a negative Z, is raised as it is.
    """
    nothing = torch.zeros((), dtype=torch.float64, device=device)
    try:
        yield
    except PeerFailed:
        raise
    except Exception as error:
        try:
            _synchronize(_FAILED, nothing)
        except RuntimeError:
            raise PeerFailed(f"process {dist.get_rank()} failed alone: {error}") from error
        raise
    _synchronize(_FINISHED, nothing)


def _synchronize(status: int, checksum: Tensor) -> float:
    """Wait for all processes, and return how far their checksums differ.

    Every process makes this same call whether it is at work, has finished or has failed. So none
    waits for ever, and all raise `PeerFailed` if their statuses differ.
    """
    own = torch.stack([checksum.double(), torch.full_like(checksum, status, dtype=torch.float64)])
    extremes = torch.cat([own, -own])
    dist.all_reduce(extremes, op=dist.ReduceOp.MAX)
    spread, disagreement = extremes.view(2, -1).sum(0).tolist()
    if disagreement:
        raise PeerFailed("another process failed, and has said why; run the job again to resume")
    return float(spread)


def _checksum(tensor: Tensor) -> Tensor:
    sample = tensor.reshape(-1)[:: (tensor.numel() // _SAMPLES) | 1].real
    weights = torch.linspace(1, 2, len(sample), dtype=sample.dtype, device=sample.device)
    return sample @ weights / sample.norm().clamp_min(torch.finfo(sample.dtype).tiny)
