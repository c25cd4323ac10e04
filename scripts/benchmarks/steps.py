"""The speed of HOTRG steps and of their derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from statistics import median

import torch

from benchmarks import baseline
from benchmarks.tools import Rows, isolated, matmul_rate, system, timed
from torchtrg import HOTRG, BaseScheme, Snapshot, observables


def full_states(scheme: BaseScheme, name: str, device: str) -> Iterator[Snapshot]:
    """The states of a flow whose every link has the bond dimension, but for a multiplet."""
    model = system(name, device)
    for state in scheme.flow(model, (2**20,) * model.dim):
        if state.record and min(state.record[-1].ranks) >= scheme.bond_dim - 1:
            yield state


def _library_step(name: str, bond_dim: int, symmetry: bool, device: str) -> list[float]:
    """Of successive steps: the best one's time, its gain and the median gain; the matmul rate."""
    states = full_states(HOTRG(bond_dim, order="cyclic", symmetry=symmetry), name, device)
    before, timings, rates = next(states).record[-1].ranks, [], [matmul_rate(device)]
    for _ in range(8 if symmetry else 2):
        state, seconds = timed(next, states)
        step = state.record[-1]
        flops = (
            2 * math.prod(before) ** 2 * math.prod(step.ranks) ** 2 / before[step.direction or 0]
        )
        timings.append((flops / seconds, seconds))
        rates.append(matmul_rate(device))
        before = step.ranks
    (best, seconds), rate = max(timings), max(rates)
    return [seconds, best / rate, median(speed for speed, _ in timings) / rate, rate]


def _plain_step(dim: int, bond_dim: int, device: str) -> float:
    tensor = torch.rand((bond_dim,) * 2 * dim, dtype=torch.float64, device=device)
    return timed(baseline.step, tensor, 0, bond_dim)[1]


def steps(device: str) -> Rows:
    """One full-size step. The dense limit is 2 D^(4d-1) flops at the matmul rate."""
    yield [
        "system",
        "D",
        "path",
        "seconds",
        "GB",
        "matmul GFlop/s",
        "speed over the dense limit",
        "median",
        "plain: seconds",
        "plain: GB",
    ]
    for name, bond_dim, symmetry in [
        ("2D Ising", 48, False),
        ("3D Ising", 10, False),
        ("2D Ising", 48, True),
        ("3D Ising", 12, True),
        ("2D O(2)", 48, True),
        ("3D O(2)", 13, True),
    ]:
        (seconds, *gains, rate), peak = isolated(_library_step, name, bond_dim, symmetry, device)
        plain = ["", ""]
        if not symmetry:
            plain = [f"{x:.1f}" for x in isolated(_plain_step, int(name[0]), bond_dim, device)]
        path = "default" if symmetry else "dense"
        yield [
            name,
            str(bond_dim),
            path,
            f"{seconds:.2f}",
            f"{peak:.1f}",
            f"{rate / 1e9:.0f}",
            *(f"{gain:.2f}" for gain in gains),
            *plain,
        ]


def small(device: str) -> Rows:
    """Whole runs at D = 8, where Python's overhead shows. Best of 15 in turns, or of 2 in 3D."""
    yield ["system", "side", "seconds", "plain: seconds", "ratio"]
    for name, side in [("2D Ising", 2**20), ("2D O(2)", 2**20), ("3D Ising", 16)]:
        model = system(name, device)
        library = partial(HOTRG(8), model, (side,) * model.dim)
        runs = library, partial(baseline.ln_z, model(), side, 8)
        turns = [[timed(run)[1] for run in runs] for _ in range(15 if model.dim == 2 else 2)]
        ours, plain = map(min, zip(*turns, strict=True))
        yield [name, str(side), f"{ours:.3f}", f"{plain:.3f}", f"{ours / plain:.2f}"]


def derivatives(device: str) -> Rows:
    """The energy by backprop, over ln Z alone."""
    yield ["system", "D", "path", "side", "ln Z: seconds", "energy: seconds", "ratio"]
    for name, bond_dim, symmetry, side in [
        ("2D Ising", 32, False, 32),
        ("2D Ising", 48, True, 32),
        ("3D Ising", 10, True, 8),
        ("2D O(2)", 48, True, 16),
        ("3D O(2)", 11, True, 8),
    ]:
        model, scheme = system(name, device), HOTRG(bond_dim, symmetry=symmetry)
        value, energy = (
            timed(observables, model, scheme, (side,) * model.dim, [wanted])[1]
            for wanted in ("ln_z", "energy")
        )
        path = "default" if symmetry else "dense"
        yield [
            name,
            str(bond_dim),
            path,
            str(side),
            f"{value:.1f}",
            f"{energy:.1f}",
            f"{energy / value:.1f}",
        ]
