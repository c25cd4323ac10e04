"""Compare the results, warnings and times of this checkout with those of a git revision.

Run it after a change that should move no result. It covers every scheme, kind of model and
derivative method, through public names alone, and exits with 1 if a value or a warning differs.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import torch

import torchtrg
from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, models, observables

ROOT = Path(__file__).parents[1]
PLANE, SPACE = (inf, inf), (inf, inf, inf)
METHODS = "backprop", "forward", "finite_difference", "impurity"


def planar_models() -> dict[str, tuple[Any, list[str]]]:
    thermal = ["ln_z", "energy", "specific_heat"]
    return {
        "Ising": (models.Ising(0.35), [*thermal, "susceptibility"]),
        "ordered Ising": (models.Ising(0.5), [*thermal, "magnetization"]),
        "antiferromagnet": (models.Ising(-0.6, 0.5), thermal),
        "complex Ising": (models.Ising(0.3 + 0.1j), thermal),
        "float32 Ising": (models.Ising(0.3).float(), thermal[:2]),
        "honeycomb": (models.Ising(0.4, lattice="honeycomb"), thermal),
        "frustrated": (models.Ising(-0.5, lattice="triangular"), thermal[:2]),
        "Potts": (models.Potts(0.8, q=3), thermal),
        "Clock": (models.Clock(0.5, q=5), thermal[:2]),
        "Phi4": (models.Phi4(0.4, lam=1, states=4), thermal),
        "O2": (models.O2(0.6, 0.4, n_max=2), ["ln_z", "density", "number_susceptibility"]),
        "O3": (models.O3(0.5, 0.2, l_max=1), ["ln_z", "density"]),
        "GaugeHiggs": (models.GaugeHiggs(1.5, 0.4, 2.0, n_max=2), ["ln_z", "topological_charge"]),
        "GrossNeveu": (models.GrossNeveu(0.8, 0.2, 0.3), ["ln_z", "condensate"]),
        "SixVertex": (models.SixVertex(1, 1, 3), ["ln_z"]),
        "bare tensor": (models.Ising(0.3, 0.1)(), ["ln_z"]),
    }


def cubic_models() -> dict[str, tuple[Any, list[str]]]:
    return {
        "3D Ising": (models.Ising(0.18, dim=3), ["ln_z", "energy", "specific_heat"]),
        "ordered 3D Ising": (models.Ising(0.26, dim=3), ["ln_z", "magnetization"]),
        "3D O2": (models.O2(0.3, 0.3, dim=3, n_max=1), ["ln_z", "energy"]),
        "ZNGauge": (models.ZNGauge(0.9), ["ln_z", "energy"]),
    }


def cases() -> Iterator[tuple[str, Callable[[], Any]]]:
    def measured(*arguments: Any, **options: Any) -> list[torch.Tensor]:
        return list(observables(*arguments, **options).values())

    plane = [(HOTRG(8), (6, 8)), (TRG(8), (8, 8)), (ATRG(8), (8, 4)), (CTMRG(12), PLANE)]
    space = [(HOTRG(4), (4, 4, 2)), (ATRG(6), (4, 4, 4)), (BoundaryPEPS(2), SPACE)]
    space += [(CTMRG(8, link_dim=6), (*PLANE, 3))]
    for systems, schemes in ((planar_models(), plane), (cubic_models(), space)):
        for name, (model, names) in systems.items():
            for scheme, shape in schemes:
                for method in METHODS[: 4 if isinstance(scheme, HOTRG) else 3]:
                    case = partial(measured, model, scheme, shape, names, method=method)
                    yield f"{name}, {type(scheme).__name__}, {method}", case
    ising, o2, cubic = models.Ising(0.42), models.O2(0.8, n_max=2), models.Ising(0.25, dim=3)
    yield "BoundaryPEPS(3)", partial(measured, cubic, BoundaryPEPS(3), SPACE, ["specific_heat"])
    yield "critical CTMRG", partial(measured, models.Ising(0.4406868), CTMRG(16), PLANE, ["energy"])
    yield "binder", partial(measured, ising, HOTRG(8), (8, 8), ["binder"])
    yield "helicity", partial(measured, o2, HOTRG(9), (8, 8), ["helicity_modulus"])
    yield (
        "infinite blocking",
        partial(measured, models.Ising(0.5), TRG(8), PLANE, ["magnetization"]),
    )
    yield "length", partial(measured, ising, CTMRG(16), PLANE, ["correlation_length"])
    yield "4D", partial(measured, models.Ising(0.12, dim=4), ATRG(4), (4,) * 4, ["energy"])
    yield "twist", lambda: [HOTRG(9)(o2, (4, 4), twist=(0.3, 0))]
    yield "spectrum", lambda: torchtrg.spectrum(ising, HOTRG(12), 8).energies
    yield "correlator", lambda: torchtrg.correlator(o2, CTMRG(12), PLANE, [0, 1, 5])
    yield "3D correlator", lambda: torchtrg.correlator(cubic, BoundaryPEPS(2), SPACE, [0, 2])
    yield "warm starts", lambda: list(map(CTMRG(24).following(), [ising, ising], [PLANE] * 2))
    lattices = {"trg": (16, 16), "hotrg": (6, 12), "ctmrg": PLANE, "boundary_peps": SPACE}
    for name, sides in lattices.items():
        model = models.Ising(0.3 if len(sides) == 2 else 0.15, dim=len(sides))
        yield f"converge, {name}", partial(converged, model, sides, name)


def converged(model: Any, shape: tuple[float, ...], scheme: Any) -> list[torch.Tensor]:
    found = torchtrg.converge(model, shape, ["energy"], rtol=1e-4, scheme=scheme)
    return [found["energy"], found.uncertainty["energy"]]


def serve() -> None:
    """Run each case whose name comes in, and answer with its values, warnings and seconds."""
    torch.set_num_threads(1)
    every = dict(cases())
    for line in sys.stdin:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchtrg.AccuracyWarning)
            began = time.perf_counter()
            try:
                values: Any = [str(complex(value)) for value in every[line.strip()]()]
            except (ValueError, ArithmeticError, RuntimeError):
                values = []
            seconds = time.perf_counter() - began
        flags = sum(issubclass(each.category, torchtrg.AccuracyWarning) for each in caught)
        print(json.dumps([values, flags, seconds]), flush=True)


def server(root: Path | str) -> Callable[[str], Any]:
    command, environment = [sys.executable, __file__, "--serve"], {"PYTHONPATH": str(root)}
    pipe = subprocess.PIPE
    process = subprocess.Popen(
        command, env=os.environ | environment, stdin=pipe, stdout=pipe, text=True
    )

    def ask(name: str) -> Any:
        assert process.stdin and process.stdout
        print(name, file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return ask


def compare(other: str, only: str, tolerance: float, repeats: int) -> bool:
    """The two take turns, so that a change in the machine's speed meets both."""
    old, new, ratios, differences = server(other), server(ROOT), [], []
    for name in (name for name, _ in cases() if only in name):
        turns = [(old(name), new(name)) for _ in range(repeats)]
        (before, old_flags, _), (now, new_flags, _) = turns[0]
        pairs = zip(map(complex, before), map(complex, now), strict=False)
        difference = max((abs(a - b) / max(abs(a), 1) for a, b in pairs), default=0.0)
        differences.append(difference if (len(before), old_flags) == (len(now), new_flags) else inf)
        ratios.append(min(b[2] for _, b in turns) / min(a[2] for a, _ in turns))
        verdict = "DIFFERS" if differences[-1] > tolerance else "ok" if now else "refused"
        print(f"{verdict:8}{name:50}{differences[-1]:9.1e}  time x {ratios[-1]:.2f}", flush=True)
    print(f"{len(ratios)} cases: largest difference {max(differences):.1e}, ", end="")
    print(f"time x {geometric_mean(ratios):.3f} in the geometric mean")
    return max(differences) <= tolerance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--only", default="", help="the cases whose names contain this")
    parser.add_argument("--tolerance", type=float, default=1e-12)
    parser.add_argument("--repeats", type=int, default=2, help="the best time of these counts")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        return serve()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sys.exit(not compare(folder, given.only, given.tolerance, given.repeats))


if __name__ == "__main__":
    main()
