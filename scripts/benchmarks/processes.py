"""The gain from a second process."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.tools import Rows
from torchtrg.studies import read_results

STUDIES = {
    "points": "--share points --beta 0.22:0.221:8 --bond-dim 8",
    "slices": "--share slices --beta 0.22 --bond-dim 11",
    "slices, dense path": "--share slices --beta 0.22 --bond-dim 9 --no-symmetry",
}


def processes(device: str) -> Rows:
    """A 3D Ising scan under torchrun, one thread a process, without the time to start."""
    yield ["shared", "one process: seconds", "two: seconds", "speed-up"]
    for share, study in STUDIES.items():
        one, two = (
            _seconds(count, f"{study} --shape 8x8x8 --order cyclic --device {device}")
            for count in (1, 2)
        )
        yield [share, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]


def _seconds(count: int, options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "scan.csv"
        launch = (
            f"-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node {count}"
        )
        command = (
            f"{launch} -m -- torchtrg scan ising {options} --observables energy --method backprop"
        )
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        arguments = [sys.executable, *command.split(), "--out", str(out)]
        subprocess.run(arguments, env=environment, check=True, capture_output=True)
        seconds = [row["seconds"] for row in read_results(out).rows]
    return sum(max(seconds[start : start + count]) for start in range(0, len(seconds), count))
