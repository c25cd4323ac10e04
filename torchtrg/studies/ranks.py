"""The processes that `torchrun` started; with one process, nothing at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchtrg.runtime import processes

T = TypeVar("T")
# A process waits for as long as the slowest point takes; a dead peer is noticed at once.
_PATIENCE = timedelta(days=7)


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
    if joins:
        if device.type == "cuda" and device.index is not None:
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Ranks(device)
    finally:
        if joins:
            dist.destroy_process_group()
