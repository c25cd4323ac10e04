"""Refusing a run that cannot fit in memory, before it starts.

Otherwise it would run for hours and then be killed, with no word of why or of what would fit.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import psutil
import torch

_SURELY_FITS = 1 << 26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[1])
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_fits(
    needed: Callable[[int], int], bond_dim: int, device: torch.device, name: str = "bond_dim"
) -> None:
    """`needed` gives the bytes of a run at any bond dimension, and `name` is that option's."""
    wanted = needed(bond_dim)
    if wanted < _SURELY_FITS or wanted <= (room := capacity(device)):
        return
    low, high = 0, bond_dim
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if needed(middle) <= room else (low, middle)
    remedy = f"{name}={low} would fit" if low else "the site tensor itself needs fewer states"
    raise MemoryError(
        f"this run needs about {wanted / 1e9:,.1f} GB at {name}={bond_dim}, but {device} has "
        f"{room / 1e9:,.1f} GB; {remedy}"
    )
