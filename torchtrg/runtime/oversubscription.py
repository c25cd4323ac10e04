"""Oversubscription: letting idle threads sleep while other programs want the cores.

Between operations, OpenMP's threads spin for milliseconds. That is quickest on a free machine. On a
busy one they spin on the core that the thread they wait for needs, and a run takes several times as
long. The policy is fixed when torch loads, but GNU OpenMP stops spinning whenever a process has
more of its threads than cores. So idle teams of threads are kept for as long as the machine is
busy. The number of threads at work stays the same, and with it every digit of the results.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Lock

import psutil
import torch

# If larger, a run adapts late to a busy machine; if smaller, the system's coarse CPU times are
# mostly noise. Set by hand, like the next; the benchmark `busy` exercises both.
_SECONDS_BETWEEN_CHECKS = 0.2
# How many of our cores other programs may use before the machine counts as busy. If larger, our
# threads spin in their way; if smaller, they sleep on a free machine, and are slow to wake.
_TOLERATED_CORES = 0.3
# Enough entries that torch fills them with all its threads. Any larger number would do.
_PARALLEL_FROM = 1 << 17


class Monitor:
    """Measures the CPU time of other programs, and keeps idle teams while there is too much."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._last_check, self._used_by_others = -_SECONDS_BETWEEN_CHECKS, 0.0
        self._idle_teams: list[ThreadPoolExecutor] = []

    def check(self) -> None:
        now, threads = time.monotonic(), torch.get_num_threads()
        if threads == 1 or now - self._last_check < _SECONDS_BETWEEN_CHECKS:
            return
        with self._lock:
            cores = os.sched_getaffinity(0)
            used = _busy_seconds(cores) - time.process_time()
            others = (used - self._used_by_others) / max(now - self._last_check, 1e-3)
            self._last_check, self._used_by_others = now, used
            is_busy = others > max(len(cores) - threads, 0) + _TOLERATED_CORES
            if is_busy and not self._idle_teams:
                count = max((len(cores) - 1) // (threads - 1), 1)
                self._idle_teams = [_idle_team() for _ in range(count)]
            while self._idle_teams and not is_busy:
                self._idle_teams.pop().shutdown()


def check() -> None:
    """Adapt to the machine's present load. It is cheap, so call it often during a run."""
    if sys.platform == "linux":
        _monitor.check()


def _busy_seconds(cores: set[int]) -> float:
    """The seconds for which these cores have worked since the machine started."""
    every = enumerate(psutil.cpu_times(percpu=True))
    return sum(times.user + times.nice + times.system for n, times in every if n in cores)


def _idle_team() -> ThreadPoolExecutor:
    """A thread keeps the team of its first parallel operation until it ends."""
    owner = ThreadPoolExecutor(1, "torchtrg-idle")
    owner.submit(lambda: torch.ones(_PARALLEL_FROM, device="cpu")).result()
    return owner


_monitor = Monitor()
if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_monitor.__init__)  # type: ignore[misc]
