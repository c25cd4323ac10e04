"""What a GPU would have to do, counted without one; and runs on a busy machine."""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
import time
from itertools import islice, product
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.steps import full_states
from benchmarks.tools import PLANE, SPACE, Rows, isolated, system, timed
from torchtrg import ATRG, CTMRG, HOTRG, BaseScheme, BoundaryPEPS
from torchtrg.contraction import einsum
from torchtrg.contraction.einsum import slice_bytes
from torchtrg.contraction.plan import make_plan
from torchtrg.environments import momentum
from torchtrg.linalg import solvers
from torchtrg.runtime import buffers
from torchtrg.runtime.context import Context
from torchtrg.studies import read_results

LAUNCH_SECONDS, WAIT_SECONDS, GPU_FLOPS = 1e-5, 5e-4, 5e12
"""A launch or an upload through torch; a wait, most often for a small decomposition; float64."""
TRANSFER_SECONDS = 5e-5
"""A small copy to or from the host, for which the host waits."""
_STEPS = 3
SCANS = {
    "2D Ising, HOTRG(24)": "ising --beta 0.43:0.45:3 --shape 256^2 -D 24",
    "2D Ising, TRG(32)": "ising --beta 0.43:0.45:3 --shape 256^2 -D 32 --scheme trg",
    "3D O(2), HOTRG(9)": "o2 --beta 0.44:0.46:2 --mu 0.5 --shape 8x4x4 -D 9",
    "2D O(2), CTMRG(32)": "o2 --beta 0.7:0.8:3 --mu 0.2 --shape inf^2 -D 32 --scheme ctmrg",
}


def launches(device: str) -> Rows:
    """Means over three full-size steps on the emulated device, and the time that they suggest."""
    yield ["system", "scheme", "launches", "uploads", "waits", "GFlop", "GPU: estimate", "CPU"]
    for name, scheme in [
        ("3D O(2)", HOTRG(9, order="cyclic")),
        ("3D O(2)", HOTRG(9)),
        ("3D O(2)", ATRG(16)),
        ("3D O(2)", HOTRG(11, order="cyclic")),
        ("2D Ising", HOTRG(16)),
        ("2D Ising", HOTRG(32)),
    ]:
        (*counted, flops), _ = isolated(_counted, name, scheme)
        states = full_states(scheme, name, "cpu")
        next(states)
        seconds = median(timed(next, states)[1] for _ in range(_STEPS))
        estimate = sum(counted[:2]) * LAUNCH_SECONDS + counted[2] * WAIT_SECONDS + flops / GPU_FLOPS
        order = ", cyclic" * (getattr(scheme, "order", None) == "cyclic")
        figures = [*(f"{count:.0f}" for count in counted), f"{flops / 1e9:.1f}"]
        times = (f"{1e3 * value:.0f} ms" for value in (estimate, seconds))
        yield [name, f"{type(scheme).__name__}({scheme.bond_dim}){order}", *figures, *times]


def _counted(name: str, scheme: BaseScheme) -> list[float]:
    from benchmarks.second_device import counts

    states = full_states(scheme, name, "emulated:0")
    next(states)
    counts.clear()
    list(islice(states, _STEPS))
    found = [counts[kind] / _STEPS for kind in ("launches", "uploads", "waits")]
    formulas = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=formulas) as counter:
        next(states)
    return [*found, counter.get_total_flops()]


def sweeps(device: str) -> Rows:
    """Whole runs for ln Z on the emulated device, by the sweep, and the time that they suggest."""
    counted = ["sweeps", "launches", "uploads", "waits", "MFlop"]
    yield ["system", "scheme", *counted, "host: SVDs", "GPU: estimate", "CPU"]
    for name, scheme in [
        ("2D Ising", CTMRG(32)),
        ("2D O(2)", CTMRG(32)),
        ("3D Ising", BoundaryPEPS(2)),
    ]:
        (count, launched, uploads, waits), _ = isolated(_counted_sweeps, name, scheme)
        flops, on_host, seconds = _cost_of_a_sweep(name, scheme)
        estimate = launched * LAUNCH_SECONDS + (uploads + waits) * TRANSFER_SECONDS
        estimate += flops / GPU_FLOPS + on_host + 2 * WAIT_SECONDS  # the last for its two QRs
        figures = [str(count), f"{launched:.0f}", f"{uploads:.1f}", f"{waits:.1f}"]
        times = (f"{1e3 * value:.1f} ms" for value in (on_host, estimate, seconds))
        title = f"{type(scheme).__name__}({scheme.bond_dim})"
        yield [name, title, *figures, f"{flops / 1e6:.0f}", *times]


def _sweeps_of_a_run(name: str, scheme: BaseScheme, device: str) -> int:
    model, count, sweep = system(name, device), 0, momentum.sweep

    def counting(*arguments: Any) -> Any:  # a mock would keep every environment
        nonlocal count
        count += 1
        return sweep(*arguments)

    with patch.object(momentum, "sweep", counting):
        scheme(model, PLANE if model.dim == 2 else SPACE)
    return count


def _counted_sweeps(name: str, scheme: BaseScheme) -> tuple[int, float, float, float]:
    from benchmarks.second_device import counts

    count = _sweeps_of_a_run(name, scheme, "emulated:0")
    return count, counts["launches"] / count, counts["uploads"] / count, counts["waits"] / count


def _cost_of_a_sweep(name: str, scheme: BaseScheme) -> tuple[float, float, float]:
    """On the CPU: the flops, the seconds in SVDs, which the host keeps, and all the seconds."""
    with FlopCounterMode(display=False) as counter:
        _sweeps_of_a_run(name, scheme, "cpu")
    spent, svd = [], solvers.svd

    def timed_svd(matrix: Tensor) -> Any:
        result, seconds = timed(svd, matrix)
        spent.append(seconds)
        return result

    with patch.object(solvers, "svd", timed_svd):
        count, seconds = timed(_sweeps_of_a_run, name, scheme, "cpu")
    return counter.get_total_flops() / count, sum(spent) / count, seconds / count


def crossover(device: str) -> Rows:
    """The mean step of small runs on 2^20 sites a side, to set against a GPU's least."""
    yield ["system", "D", "step"]
    for name, bond_dims in (("2D Ising", (8, 10, 12, 16)), ("3D O(2)", (4, 5, 6, 7))):
        model = system(name, device)
        for bond_dim in bond_dims:
            seconds = min(timed(HOTRG(bond_dim), model, (2**20,) * model.dim)[1] for _ in range(3))
            yield [name, str(bond_dim), f"{1e3 * seconds / (20 * model.dim):.1f} ms"]


def host(device: str) -> Rows:
    """The time of a run on 8^3, on one CPU thread, that is spent outside torch's operations."""
    yield ["system", "D", "planned for a", "seconds", "host work: seconds", "share"]
    for name, kind in product(("3D O(2)", "3D Ising"), ("GPU", "CPU")):
        (seconds, outside), _ = isolated(_host_work, name, kind == "GPU")
        yield [name, "13", kind, f"{seconds:.1f}", f"{outside:.2f}", f"{outside / seconds:.1%}"]


def _host_work(name: str, for_gpu: bool) -> tuple[float, float]:
    torch.set_num_threads(1)
    if for_gpu:
        _behave_as_for_a_gpu()
    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        _, seconds = timed(HOTRG(13), system(name, "cpu"), (8, 8, 8))
    inside = sum(e.self_cpu_time_total for e in profiler.events() if e.name.startswith("aten::"))
    return seconds, seconds - inside / 1e6


def _behave_as_for_a_gpu() -> None:
    """Take a GPU's plans; and keep freed memory, as its allocator does (by glibc's `mallopt`)."""
    entries = slice_bytes(Context(), torch.device("cuda")) // 8
    patch.object(einsum, "make_plan", lambda *given: make_plan(*given[:-2], entries, False)).start()
    patch.object(buffers, "_spare_bytes", lambda: 4 << 30).start()
    mallopt, trim_threshold, most_mappings = ctypes.CDLL(None).mallopt, -1, -4
    mallopt(trim_threshold, -1)
    mallopt(most_mappings, 0)


def busy(device: str) -> Rows:
    """Three scans of the energy, each with all threads: at once, over one after the other."""
    yield ["scan", "in turn: seconds", "at once: seconds", "ratio", "without the start"]
    for name, options in SCANS.items():
        alone, crowded = (_at_once(count, f"{options} --device {device}") for count in (1, 3))
        whole, points = (b / (3 * a) for a, b in zip(alone, crowded, strict=True))
        yield [name, f"{3 * alone[0]:.1f}", f"{crowded[0]:.1f}", f"{whole:.2f}", f"{points:.2f}"]


def _at_once(count: int, options: str) -> tuple[float, float]:
    """The time until all have ended, and the longest that one spent on its points."""
    command = [sys.executable, *f"-m torchtrg scan {options} --observables energy --out".split()]
    with tempfile.TemporaryDirectory() as folder:
        files, began = [Path(folder, f"{n}.csv") for n in range(count)], time.perf_counter()
        quiet = subprocess.DEVNULL
        scans = [subprocess.Popen([*command, file], stdout=quiet, stderr=quiet) for file in files]
        if any(scan.wait() for scan in scans):
            raise RuntimeError(f"the scan {options} failed")
        seconds = time.perf_counter() - began
        return seconds, max(sum(row["seconds"] for row in read_results(f).rows) for f in files)
