"""The processes that `torchrun` started; with one process, nothing at all."""

import atexit
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchtrg.runtime import processes

T = TypeVar("T")
# A process waits for as long as the slowest point takes. If a peer dies, `torchrun` stops it.
_PATIENCE = timedelta(days=7)
# How long a process that failed under NCCL may take to exit, before it is killed. More holds the
# job's nodes for longer, and less may cut short the other handlers of its exit. Set by hand.
_SECONDS_TO_EXIT = 60


class Ranks:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.rank, self.size = processes.place()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def from_leader(self, compute: Callable[[], T]) -> T:
        """The leader's result on every process; or its error, raised on every process."""
        if self.size == 1:
            return compute()
        outcome: list[Any] = [None, None]
        if self.leads:
            try:
                outcome[0] = compute()
            except (ValueError, RuntimeError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def in_step(self, together: bool = True) -> AbstractContextManager[None]:
        """Around a run whose slices are shared, so that nobody waits for a process that failed."""
        return processes.in_step(self.device) if together and self.size > 1 else nullcontext()

    def gather(self, item: T) -> list[T]:
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item)
        return items


@contextmanager
def joined(device: torch.device) -> Iterator[Ranks]:
    """Join the launched processes, unless the caller has: by NCCL on GPUs, and gloo otherwise."""
    joins = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if not joins:
        yield Ranks(device)
        return
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield Ranks(device)
    except BaseException:
        if backend == "gloo":  # this only closes the sockets, which tells the others
            dist.destroy_process_group()
        else:
            # Leaving an NCCL group waits for the others, who may be waiting for this process. It
            # has to exit instead. torch then aborts the group, and even that is known to hang.
            atexit.register(signal.alarm, _SECONDS_TO_EXIT)
        raise
    dist.destroy_process_group()
