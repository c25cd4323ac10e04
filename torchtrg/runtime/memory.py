"""Refusing a run that cannot fit in memory, before it starts.

Otherwise it would run for hours and then be killed, with no word of why or of what would fit.
"""

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

if sys.platform != "win32":
    import resource

# Below this many bytes the system is not asked. If larger, a shortage may go unannounced; if
# smaller, small steps pay for reading its limits. Set by hand; see the benchmark `small`.
_SURELY_FITS = 1 << 26
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_SHORTAGE = re.compile(
    "DefaultCPUAllocator|can't allocate memory|not enough memory|bad_alloc"
    "|out of memory|_STATUS_ALLOC_FAILED"  # CUDA's own, and those of cuBLAS and cuSOLVER
)


def capacity(device: torch.device) -> int:
    """The bytes that this process may count on."""
    if device.type == "cuda":  # torch holds on to what it has freed
        held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(torch.cuda.mem_get_info(device)[0]) + held
    neighbours = max(int(os.environ.get("LOCAL_WORLD_SIZE", "1")), 1)
    room = min([psutil.virtual_memory().total, *_cgroup_limits()]) // neighbours
    if sys.platform != "win32":  # `ulimit -v` counts what the libraries have mapped, too
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            in_use = psutil.Process().memory_info().vms - _free_in_heap()
            room = min(room, max(address_space - in_use, 0))
    return room


class _HeapInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = [
        ("others", ctypes.c_size_t * 8),
        ("free", ctypes.c_size_t),
        ("top", ctypes.c_size_t),
    ]


def _free_in_heap() -> int:
    """What an earlier run has freed stays mapped, but the next can use it. Only glibc tells."""
    if (mallinfo := getattr(ctypes.CDLL(None), "mallinfo2", None)) is None:
        return 0
    mallinfo.restype = _HeapInfo
    return int(mallinfo().free)


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and of all above it: Slurm sets a job's limit some levels up."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for path in (root / folder / name for folder in (own, *own.parents)):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int(path.read_text())


def is_shortage(error: RuntimeError) -> bool:
    """Outside its own allocator for GPUs, torch tells a shortage of memory only by the message."""
    return isinstance(error, torch.OutOfMemoryError) or bool(_SHORTAGE.search(str(error)))


@contextmanager
def named_shortage() -> Iterator[None]:
    """Turn any shortage of memory into torch's error for that of a GPU."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        if not is_shortage(error):
            raise
        raise torch.OutOfMemoryError(
            "the run ran out of memory; lower the bond dimension, or use the method 'forward'"
        ) from error


def fits(size: int, device: torch.device) -> bool:
    return size < _SURELY_FITS or size <= capacity(device)


def check_room(size: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise a MemoryError if `what` cannot have `size` bytes. `remedy` names what to lower."""
    if not fits(size, device):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, but {device} has "
            f"{capacity(device) / 1e9:,.1f} GB; lower {remedy}"
        )


def check_fits(
    needed: Callable[[int], int],
    bond_dim: int,
    device: torch.device,
    name: str = "bond_dim",
    enough: Callable[[int], int] | None = None,
) -> None:
    """Raise a MemoryError, with the largest bond dimension that would fit, if this one does not.

    `needed` gives the bytes of a run at any bond dimension, and `name` is the option that sets it.
    If other guards follow, `enough` gives the bytes with which a run passes all of them.
    """
    wanted = needed(bond_dim)
    if fits(wanted, device):
        return
    low, high, room = 0, bond_dim, capacity(device)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (enough or needed)(middle) <= room else (low, middle)
    remedy = f"{name}={low} would fit" if low else "the site tensor itself needs fewer states"
    raise MemoryError(
        f"this run needs about {wanted / 1e9:,.1f} GB at {name}={bond_dim}, but {device} has "
        f"{room / 1e9:,.1f} GB; {remedy}"
    )
