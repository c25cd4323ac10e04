"""Refusing a run that cannot fit in memory, before it starts.

Otherwise it would run for hours and then be killed, with no word of why or of what would fit.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import psutil
import torch

if sys.platform != "win32":
    import resource

_SURELY_FITS = 1 << 26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[1])
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if sys.platform != "win32":  # `ulimit -v` counts what the libraries have mapped, too
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(max(address_space - psutil.Process().memory_info().vms, 0))
    return min(limits)


def fits(size: int, device: torch.device) -> bool:
    return size < _SURELY_FITS or size <= capacity(device)


def check_fits(
    needed: Callable[[int], int], bond_dim: int, device: torch.device, name: str = "bond_dim"
) -> None:
    """`needed` gives the bytes of a run at any bond dimension, and `name` is that option's."""
    wanted = needed(bond_dim)
    if fits(wanted, device):
        return
    low, high, room = 0, bond_dim, capacity(device)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if needed(middle) <= room else (low, middle)
    remedy = f"{name}={low} would fit" if low else "the site tensor itself needs fewer states"
    raise MemoryError(
        f"this run needs about {wanted / 1e9:,.1f} GB at {name}={bond_dim}, but {device} has "
        f"{room / 1e9:,.1f} GB; {remedy}"
    )
