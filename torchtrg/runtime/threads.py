"""Splitting the CPU's threads into two groups that work on different slices.

A slice is many small products and copies. Each group runs them without waiting for the other's
threads after every one, and one group's Python overlaps the other's arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from threading import Event
from typing import TypeVar

import torch

S = TypeVar("S")
T = TypeVar("T")
_FEWEST_SLICES = 8


def in_thread_groups(
    work: Callable[[Sequence[S], Event], T], slices: Sequence[S], cpu: bool
) -> list[T]:
    """The result of `work` on each group's slices. It should return early once its event is set."""
    threads, stop = torch.get_num_threads(), Event()
    if not cpu or threads % 2 or len(slices) < _FEWEST_SLICES:
        return [work(slices, stop)]

    def group(number: int) -> T:
        torch.get_num_threads()  # a thread's first call would overwrite the setting below
        torch.set_num_threads(threads // 2)
        with torch.no_grad():
            return work(slices[number::2], stop)

    with ThreadPoolExecutor(2) as pool:
        try:
            groups = [pool.submit(copy_context().run, group, number) for number in range(2)]
            return [each.result() for each in groups]
        finally:
            stop.set()
            pool.shutdown()
            torch.set_num_threads(threads)
