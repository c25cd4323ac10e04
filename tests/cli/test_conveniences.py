"""What people type in their first hour."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from command_line import torchtrg
from helpers import BETA_C, ROOT, close, enumerated

from torchtrg.exact import kaufman
from torchtrg.models import SixVertex
from torchtrg.studies import values

pytestmark = pytest.mark.usefixtures("in_scratch_folder")

MINE = """\
import torch
from torchtrg.models import SpinModel

class Mine(SpinModel):
    def __init__(self, beta):
        super().__init__(beta=beta)

    def link_weight(self, direction):
        {}
"""


def row(command):
    return json.loads(torchtrg(f"{command} --json").stdout)


@pytest.mark.parametrize(
    ("text", "turns"), [("pi/2", 0.5), ("-PI", -1), ("2pi/3", 2 / 3), ("0.5*\u03c0", 0.5)]
)
def test_an_angle_may_be_written_with_pi(text, turns):
    assert values.number(text) == close(turns * math.pi, rel=1e-15)


def test_theta_in_units_of_pi_and_a_square_by_its_side():
    found = row("run gauge_higgs --beta 1 --kappa 0.1 --theta pi/2 -L 2 --observables ln_z")
    assert (found["theta"], found["shape"]) == (math.pi / 2, "2x2")
    scanned = row("scan ising --beta 0.1 -L 1,2 --dim 3 --observables ln_z")
    assert [each["shape"] for each in scanned["rows"]] == ["1x1x1", "2x2x2"]
    assert "both given" in torchtrg("run ising --beta 1 -L 2 --shape 2x2", status=1).stderr


def test_a_correlator_over_a_range_goes_into_a_file():
    command = "correlator ising --beta 0.3 --shape inf^2 -D 8 --distances 1:3 --out c.csv"
    found = row(command)
    assert found["distances"] == [1, 2, 3]
    assert np.loadtxt("c.csv", delimiter=",", skiprows=1)[:, 1].tolist() == found["correlator"]
    assert "exists" in torchtrg(command, status=1).stderr


def test_a_pth_file_with_charges_saved_as_floats():
    torch.save({"tensor": SixVertex()(), "charges": torch.tensor([0.0, 1.0])}, "ice.pth")
    assert row("run ice.pth --shape 2x2")["ln_z"] == close(math.log(18) / 4, rel=1e-12)


def test_the_manuals_blume_capel_takes_an_anisotropy():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    Path("mine.py").write_text(re.search(r"# blume_capel\.py\n(.*?)```", manual, re.S)[1])
    spins = torch.tensor([-1.0, 0, 1], dtype=torch.float64)
    links = [(0.5 * factor * spins.outer(spins)).exp() for factor in (1, 0.3)]
    found = row("run mine.py --beta 0.5 --anisotropy 1,0.3 --shape 2x3 -D 27 --observables ln_z")
    assert found["ln_z"] == close(enumerated(links, spins**0, (2, 3)).log() / 6, rel=1e-12)


@pytest.mark.parametrize(
    ("line", "error"), [("class Mine(", "SyntaxError"), ("x = tprch.ones(2)", "NameError")]
)
def test_an_error_in_a_users_file_shows_their_line_alone(line, error):
    Path("mine.py").write_text(f"import torch\n{line}\n")
    (message,) = torchtrg("run mine.py --shape 2x2", status=1).stderr.splitlines()
    assert f"mine.py, line 2: {error}" in message and line in message


@pytest.mark.parametrize("command", ["run", "scan", "run --rtol 1e-3"])
@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("return tprch.ones(2, 2)", "NameError"),
        ("return torch.ones(2) @ torch.ones(3)", "Runtime"),
    ],
)
def test_an_error_in_a_users_weights_shows_their_line_alone(command, line, error):
    Path("mine.py").write_text(MINE.format(line))
    found = torchtrg(f"{command} mine.py --beta 0.3 --shape 2x2", status=1)
    (message,) = found.stderr.splitlines()
    assert f"mine.py, line 9: {error}" in message and line in message


def test_a_failed_row_shows_the_users_line():
    Path("mine.py").write_text(MINE.format("return torch.full((2, 2), 1 / int(self.beta))"))
    found = torchtrg("scan mine.py --beta 0.3,1 --shape 2x2 --observables ln_z --json", status=3)
    failed, finished = json.loads(found.stdout)["rows"]
    assert "mine.py, line 9: ZeroDivisionError" in failed["message"]
    assert finished["ln_z"] == close(math.log(2), rel=1e-12)


def test_the_temperature_is_an_equal_of_beta():
    printed = torchtrg("scan ising -T 2,2.5 --shape 2x2 --observables energy").stdout
    assert printed.split()[0] == "T" and "2.5" in printed
    found = row("critical ising --coupling T --between 2:2.5 --scheme trg -D 6 --width 0.01")
    assert found["value"] == close(1 / BETA_C, abs=found["uncertainty"])


def test_the_scheme_can_be_left_to_the_library():
    command = "run ising --beta 0.2 -D 6 --shape"
    assert row(f"{command} inf^2 --observables ln_z --scheme auto")["scheme"] == "ctmrg"
    assert row(f"{command} inf^2 --observables correlation_length")["scheme"] == "ctmrg"
    found = row(f"{command} 4x4 --observables ln_z --scheme auto")
    assert found["scheme"] == "trg" and found["ln_z"] == close(kaufman(0.2, (4, 4)), rel=1e-6)
    repulsive = "run ising --beta -0.1 -D 3 --shape inf^3 --observables ln_z --scheme auto"
    assert row(repulsive)["scheme"] == "cluster_expansion"


def test_the_default_stays_and_names_a_far_better_scheme():
    result = torchtrg("run ising --beta 0.2 -D 4 --shape inf^2 --observables ln_z --json")
    assert json.loads(result.stdout)["scheme"] == "hotrg" and "ctmrg" in result.stderr
    assert not torchtrg("run ising --beta 0.2 -D 4 --shape 2x2 --observables ln_z").stderr


def test_a_lattice_is_no_side():
    assert "--shape" in torchtrg("run ising -T 2 -L 4x8", status=1).stderr


def test_options_replace_what_they_exclude_in_a_study_file():
    Path("study.toml").write_text('model = "ising"\nT = 3\nshape = "2x2"\nD = 4\n')
    found = row("run study.toml --beta 0.3 -h pi --rtol 1e-3")
    assert (found["beta"], found["h"], found["converged"]) == (0.3, math.pi, True)


def test_a_coupling_called_d_in_a_study_file_is_no_bond_dimension():
    Path("mine.py").write_text(
        "from torchtrg.models import Ising\n"
        "class Mine(Ising):\n"
        "    def __init__(self, beta, D=0):\n"
        "        super().__init__(beta, h=D)\n"
    )
    Path("study.toml").write_text('model = "mine.py"\nbeta = 0.3\nshape = "2x2"\nD = 0.5\n')
    found = row("run study.toml --bond-dim 4 --observables ln_z")
    assert found["ln_z"] == row("run ising --beta 0.3 --h 0.5 -L 2 -D 4 --observables ln_z")["ln_z"]
