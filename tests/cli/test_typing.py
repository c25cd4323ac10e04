"""Input as people type it, and what they get back."""

import json
import math
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from command_line import torchtrg
from helpers import BETA_C, ENVIRONMENT, close, python

from torchtrg.cli import main
from torchtrg.measure.methods import METHODS
from torchtrg.measure.quantities import QUANTITIES
from torchtrg.models import O2, Ising, Phi4, Potts
from torchtrg.scheme_table import SCHEMES
from torchtrg.studies import Study, catalog, values
from torchtrg.studies.scan import SHARES

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def row(command):
    return json.loads(torchtrg(f"{command} --json").stdout)


@pytest.mark.parametrize(
    "command",
    [
        "run o2 --beta 0.8 --h 0.25 --shape 2x2 --bond-dim 5",
        "RUN XY -T 1.25 -h 0.25 --Shape 2,2 -D 5",
        "run O2 --temperature 1.25 -h .25 --shape 2\u00d72 --chi 5",
        "run o2 --beta 0.8 --H 0.25 --shape (2,2) --BOND_DIM 5 --scheme HOTRG",
    ],
)
def test_spellings_of_one_run(command):
    found = row(f"{command} --set n_max=2 --observables LN_Z")
    said = [found[name] for name in ("model", "beta", "h", "shape", "bond_dim")]
    assert said == ["o2", 0.8, 0.25, "2x2", 5]


def test_h_alone_is_help_and_lists_every_name():
    text = torchtrg("scan -h").stdout
    assert text == torchtrg("scan --help").stdout != torchtrg("-h").stdout
    for name in [*SCHEMES, *catalog.TRUNCATORS, *QUANTITIES, *METHODS, *SHARES]:
        assert name in text


@pytest.mark.parametrize(
    ("arguments", "status"), [("--help", 0), ("run -h", 0), ("run --bta 1", 2)]
)
def test_help_and_a_mistyped_option_answer_without_torch(arguments, status):
    done = python("-X", "importtime", "-m", "torchtrg", *arguments.split())
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status
    assert "click" in imported
    assert not {"torch", "numpy"} & imported


def test_the_package_still_has_its_names_and_submodules():
    code = "import torchtrg as t; t.models.Ising, t.exact; from torchtrg import *; print(critical)"
    assert "<function critical" in python("-c", code).stdout


def test_ctrl_c_during_start_up_leaves_no_traceback():
    process = subprocess.Popen(
        [sys.executable, "-X", "importtime", "-m", "torchtrg", "models"],
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        text=True,
    )
    next(line for line in process.stderr if " torch._C" in line)
    process.send_signal(signal.SIGINT)
    errors = process.communicate()[1]
    assert process.returncode == 130
    assert "Interrupted" in errors
    assert "Traceback" not in errors


def test_an_option_given_twice_takes_the_last_and_says_so():
    result = torchtrg("run ising --beta 1 --beta 0.3 --shape 2x2 -D 2 --bond-dim 3 --json")
    assert "--beta is given 2 times; taking 0.3" in result.stderr
    assert "--bond-dim is given 2 times; taking 3" in result.stderr
    assert json.loads(result.stdout)["beta"] == 0.3
    assert "taking 0.4" in torchtrg("run ising --beta 1 --set beta=0.4 --shape 2x2").stderr
    assert not torchtrg("run ising --beta 1 --shape 2x2").stderr


def test_sides_between_commas_stay_chains_in_a_scan_unless_they_cannot_be():
    result = torchtrg("scan ising --beta 0.3 --shape 4,8 --json")
    assert [r["shape"] for r in json.loads(result.stdout)["rows"]] == ["4", "8"]
    assert "write 4x8" in result.stderr
    assert row("run ising --beta 0.3 --shape 4,8 -D 4")["shape"] == "4x8"
    assert values.shapes("64,64,4") == [(64, 64, 4)]
    assert values.shapes("4x4,8x8") == [(4, 4), (8, 8)]


def test_ranges():
    study = Study(
        "ising", temperature="1:2:3", h="-0.001:-1:4:log", shape="2x2", bond_dim="6:12:3,4:64:5:log"
    )
    assert study.axes["beta"] == [1, 1 / 1.5, 0.5]
    assert study.axes["h"] == [-0.001, -0.01, -0.1, -1]
    assert study.bond_dims == [6, 9, 12, 4, 8, 16, 32, 64]


def test_chi_is_the_environment_of_a_boundary_state():
    found = row(
        "run ising --beta 0.1 --shape inf^3 --scheme boundary_peps -D 2 --chi 5 --observables ln_z"
    )
    assert found["bond_dim"] == 2
    assert "environment_dim=5" in found["settings"]


def test_all_observables_are_those_that_the_study_can_have():
    def extras(model, **settings):
        names = Study(model, beta=0.4, observables="ALL", **settings).observables
        return names[names.index("susceptibility") + 1 :]

    assert extras("ising", shape="4x4") == ["binder"]
    assert extras("o2", shape="4x4") == [
        "density",
        "number_susceptibility",
        "binder",
        "helicity_modulus",
    ]
    assert extras("ising", shape="inf^2", scheme="ctmrg") == [
        "spontaneous_magnetization",
        "correlation_length",
    ]


def test_models_lists_weights_arguments_and_observables():
    text = torchtrg("models").stdout
    assert all(f"{name}\n" in text for name in catalog.MODELS)
    page = torchtrg("models XY").stdout
    assert "cos(t_x - t_(x+nu)" in page
    assert "mu (default 0): The chemical potential." in page
    assert "density" in page
    assert "density" not in torchtrg("models potts").stdout


def test_spectrum():
    found = row(f"spectrum ising --beta {BETA_C} --size 16 --levels 3")
    assert found["scaling_dimensions"] == close([0, 1 / 8, 1], abs=5e-3)
    assert found["central_charge"] == close(0.5, abs=6e-3)
    assert found["charges"] == [0, 1, 0] and found["spins"] == [0, 0, 0] and found["trusted"][1]
    twisted = (
        f"spectrum ising --beta {BETA_C} -D 8 --size 8 --levels 3 --twist pi --plot levels.png"
    )
    printed = torchtrg(twisted).stdout
    assert "-0.5" in printed and "correlation_length" in printed and Path("levels.png").exists()
    assert "There is no correlation_length" in torchtrg("spectrum ising --beta 2 -D 4").stdout
    gap = -math.log(math.tanh(0.5))
    assert f"{gap:.6f}" in torchtrg("spectrum ising --beta 0.5 --dim 1 --size 2").stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run ising -T 0 --shape 2x2", "temperature of 0"),
        ("run ising -T 2 --beta 1 --shape 2x2", "both given"),
        ("run ising -T 2 --shape 2x2 -D 3 --chi 4", "give one of them"),
        ("scan ising -T 2 --shape 2x2 -D 8:32:8", "start:stop:count"),
        ("scan ising --beta 0:1:3:log --shape 2x2", "of one sign"),
        ("run potts --beta 1 --q 1e6 --shape 2x2", "q must be .* at most 10,000"),
        ("run o2 --beta 1 --set n_max=1e9 --shape 2x2", "n_max must be .* at most 10,000"),
        (f"run ising --beta 1 --shape {'x'.join('2' * 50)}", "dim must be .* at most 16"),
        ("scan ising --beta 1 --shape 2x2 --out a.xlsx", "cannot be written as .xlsx"),
        ("compare ising --beta 1 --shape 2x2 --plot a.xlsx --out a.csv", "cannot be written"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_work(command, message):
    (line,) = torchtrg(command, status=1).stderr.splitlines()
    assert re.search(message, line)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "build",
    [
        lambda: Ising(1, dim=50),
        lambda: Potts(1, q=1e6),
        lambda: O2(1, n_max=1e9),
        lambda: Phi4(0.1, lam=1, points=10**9),
    ],
)
def test_the_limits_hold_in_python_too(build):
    with pytest.raises(ValueError, match="at most"):
        build()


def test_a_site_tensor_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="lower the model's dim"):
        Potts(1, q=60, dim=8)()


def test_the_memory_guard_knows_the_limit_on_the_address_space(monkeypatch):
    taken = psutil.Process().memory_info().vms
    monkeypatch.setattr(resource, "getrlimit", lambda _: (taken + 10**8,) * 2)
    assert "would fit" in torchtrg("run ising --beta 1 --shape 64^2 -D 48", status=1).stderr


def test_a_damaged_archive_is_one_line_wherever_the_damage_lies():
    np.savez_compressed("whole.npz", tensor=Ising(0.4)().numpy(), charges=[0, 1], modulus=2)
    whole = Path("whole.npz").read_bytes()
    for place in range(0, len(whole), 9):
        for data in (whole[:place], whole[:place] + b"\xff\xfe" + whole[place + 2 :]):
            Path("site.npz").write_bytes(data)
            result = CliRunner().invoke(
                main, ["run", "site.npz", "--shape", "1x1"], catch_exceptions=False
            )
            assert len(result.stderr.splitlines()) == result.exit_code
