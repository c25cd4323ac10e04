"""Splitting the CPU's threads into two groups that work on different slices.

A slice is many small products and copies. Each group runs them without waiting for the other's
threads after every one, and one group's Python overlaps the other's arithmetic.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import lru_cache
from threading import Event
from typing import TypeVar

import torch

S = TypeVar("S")
T = TypeVar("T")
# With fewer slices, all threads work on one at a time. If larger, they wait for each other more; if
# smaller, the groups get unequal work. Set by hand; see the benchmark `steps`.
_FEWEST_SLICES = 6


def group_count(slices: int, cpu: bool) -> int:
    return 2 if cpu and slices >= _FEWEST_SLICES and torch.get_num_threads() % 2 == 0 else 1


def in_thread_groups(work: Callable[[S, Event], T], shares: Sequence[S]) -> list[T]:
    """The result of `work` on each group's share. It should return early once its event is set."""
    threads, stop = torch.get_num_threads() // len(shares), Event()
    if len(shares) == 1:
        return [work(shares[0], stop)]

    without_graph = torch.no_grad()(work)  # each thread has its own grad mode
    groups = [
        _group_thread(number, threads).submit(copy_context().run, without_graph, share, stop)
        for number, share in enumerate(shares)
    ]
    try:
        return [each.result() for each in groups]
    finally:
        stop.set()
        wait(groups)


@lru_cache(maxsize=8)
def _group_thread(number: int, threads: int) -> ThreadPoolExecutor:
    """The lasting thread that runs one group, and whose operations use this many `threads`.

    torch keeps a count for each thread, but setting one also sets what new threads start with. So
    it is set once, and that default is put back at once, from a thread that then ends.
    """
    thread = ThreadPoolExecutor(1, f"torchtrg-{number}")
    default = thread.submit(torch.get_num_threads).result()
    thread.submit(torch.set_num_threads, threads).result()
    with ThreadPoolExecutor(1) as passing:
        passing.submit(torch.set_num_threads, default)
    return thread


if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_group_thread.cache_clear)
