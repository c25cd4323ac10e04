"""Clocks, memory gauges and the systems that the sections share."""

from __future__ import annotations

import gc
import math
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

from torchtrg import AccuracyWarning
from torchtrg.exact import BETA_C
from torchtrg.models import O2, Ising, Model

T = TypeVar("T")
Rows = Iterator[list[str]]
HUGE = (2**20, 2**20)
PLANE, SPACE = (math.inf,) * 2, (math.inf,) * 3
TEMPERATURES = {2: 1 / BETA_C, 3: 4.5115232, 4: 6.65035}


def system(name: str, device: str) -> Model:
    """'2D Ising' to '4D Ising' at the transition, or '2D O(2)' and '3D O(2)' at mu = 0.5."""
    dim = int(name[0])
    if "Ising" in name:
        return Ising(1 / TEMPERATURES[dim], dim=dim).to(device)
    return O2({2: 1.0, 3: 0.45}[dim], 0.5, dim=dim).to(device)


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    began = time.perf_counter()
    result = function(*arguments)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - began


def least_time(function: Callable[..., object], *arguments: Any, repeats: int = 3) -> float:
    return min(timed(function, *arguments)[1] for _ in range(repeats))


def matmul_rate(device: str) -> float:
    size = 2000 if device == "cpu" else 6000
    matrix = torch.rand(size, size, dtype=torch.float64, device=device)
    return 2 * size**3 / least_time(torch.matmul, matrix, matrix)


def isolated(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result from a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, float]:
    warnings.simplefilter("ignore", AccuracyWarning)
    gc.collect()  # or the first timing pays for what the imports left
    result = function(*arguments)
    if torch.cuda.is_initialized():
        return result, torch.cuda.max_memory_allocated() / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
