"""The matrix runs in a process of its own, since the emulated device cannot be removed again."""

import json

import pytest
import torch
from helpers import ROOT, python

from torchtrg import models
from torchtrg.scheme_table import SCHEMES


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it needs a backend written in Python")
@pytest.mark.parametrize("options", [["--sample"], pytest.param([], marks=pytest.mark.long)])
def test_the_emulated_device_matches_the_cpu_and_rejects_a_misplaced_tensor(options):
    process = python("-m", "benchmarks.matrix", *options, cwd=ROOT / "scripts")
    assert process.returncode == 0, process.stderr
    found = dict(map(json.loads, process.stdout.splitlines()))
    assert "two devices" in found.pop("misplaced")
    assert {n: d for n, d in found.items() if isinstance(d, str) or not d <= 1e-12} == {}
    kinds = {*models.__all__, *(entry.title for entry in SCHEMES.values())}
    untried = {kind for kind in kinds if not any(kind in name for name in found)}
    assert untried == {"Model", "SpinModel", "TensorModel", "FermionModel"}


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it needs a backend written in Python")
@pytest.mark.parametrize("part", ["not long", pytest.param("long", marks=pytest.mark.long)])
def test_threads_solvers_and_waits_on_the_emulated_device(part):
    tests = ROOT / "tests/support/on_second_device.py"
    process = python(
        "-m", "pytest", "-q", "-m", part, "-p", "no:cacheprovider", tests, cwd=ROOT / "scripts"
    )
    assert process.returncode == 0, process.stdout
