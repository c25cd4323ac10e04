"""A scheme from outside the package, in `converge`, in scans and on the command line."""

import json
import math
from pathlib import Path

import pytest
from command_line import torchtrg
from helpers import close, flagged
from manual import BLOCKS, defined

from torchtrg import BlockingScheme, converge
from torchtrg.exact import kaufman
from torchtrg.models import Ising
from torchtrg.studies import Study, estimate, read_results, scan
from torchtrg.studies.files import checkpoint

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
(SOURCE,) = (block for block in BLOCKS if block.startswith("# levin_nave.py"))
LevinNave, EXACT = defined("LevinNave"), kaufman(0.3, (16, 16)).item()
SETTINGS = {"beta": 0.3, "shape": "16x16", "bond_dim": "4,6,9", "observables": "ln_z"}


class TRG(LevinNave):
    """It has the name of a built-in scheme, and declares nothing."""

    traits = BlockingScheme.traits


def test_converge_gives_a_bar_only_from_what_is_declared():
    found = converge(Ising(0.3), (16, 16), ["ln_z"], rtol=1e-4, scheme=LevinNave)
    assert found.converged and abs(found["ln_z"] - EXACT) < found.uncertainty["ln_z"] < 1e-4
    for shape, limit in [((16, 16), {"rtol": 1e-4}), ((2, 2), {"max_seconds": 60})]:
        with flagged("no_error_bar", match="no error model"):
            found = converge(Ising(0.3), shape, ["ln_z"], scheme=TRG, **limit)
        assert (found.converged, found.stop) == (False, "no_error_model")
        assert found.uncertainty["ln_z"] == math.inf
        assert found["ln_z"].item() == close(kaufman(0.3, shape), rel=1e-4)


def test_a_scan_gives_a_bar_only_from_what_is_declared():
    study = Study("ising", scheme=[LevinNave, TRG], **SETTINGS)
    declared, silent = estimate(first := scan(study, "own.csv")).rows
    assert abs(declared["ln_z"] - EXACT) < declared["ln_z_uncertainty"] < 1e-4
    assert silent["ln_z_uncertainty"] is None
    assert scan(study, "own.csv") == first
    assert estimate(read_results("own.csv")).rows[0]["ln_z_uncertainty"] is None
    assert estimate(read_results("own.csv", scheme=LevinNave)).rows[0] == declared


def test_the_command_line_takes_a_file_and_notices_when_it_changes():
    Path("Own.py").write_text(SOURCE)
    given = "ising --beta 0.3 --shape 16x16 --observables ln_z --scheme Own.py"
    row = json.loads(torchtrg(f"run {given}:LevinNave --rtol 1e-4 --json").stdout)
    assert (
        row["scheme"] == "own.py:levinnave" and abs(row["ln_z"] - EXACT) < row["ln_z_uncertainty"]
    )
    assert "(?)" not in torchtrg(f"scan {given} -D 4,6,9 --out own.csv").stdout
    assert "(?)" not in torchtrg("estimate own.csv --scheme Own.py").stdout
    Path("Own.py").write_text(f"{SOURCE}\nopen('ran', 'w').close()")
    torchtrg("plot own.csv")
    assert not Path("ran").exists()
    assert "other settings" in torchtrg(f"scan {given} -D 4,6,9 --out own.csv", status=1).stderr


def test_a_study_file_finds_the_scheme_beside_it():
    Path("folder").mkdir()
    Path("folder/own.py").write_text(SOURCE)
    Path("folder/s.toml").write_text(
        'model = "ising"\nbeta = 0.3\nshape = "2x2"\nscheme = "own.py"'
    )
    (row,) = scan(Study.from_toml("folder/s.toml")).rows
    assert row["ln_z"] == close(kaufman(0.3, (2, 2)), rel=1e-12)


def test_a_scheme_that_does_not_block_resumes(monkeypatch):
    def interrupt(done, _):
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    study = Study("ising", beta=0.5, shape="inf", scheme=defined("PowerMethod"))
    with pytest.raises(KeyboardInterrupt):
        scan(study, "run.csv", progress=interrupt)
    assert list(Path().glob("*.checkpoint"))
    assert scan(study, "run.csv").rows[0]["energy"] == close(-math.tanh(0.5), rel=1e-12)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("absent.py", "does not exist"), ("empty.py", "defines no scheme"), (TRG(4), "or class")],
)
def test_a_mistake_is_named(scheme, message):
    Path("empty.py").write_text("from torchtrg import HOTRG")
    with pytest.raises(ValueError, match=message):
        Study("ising", scheme=scheme, **SETTINGS)


def test_estimate_says_why_a_scheme_has_no_bars():
    Path("own.py").write_text(SOURCE)
    Path("other.py").write_text(SOURCE)
    scan(Study("ising", scheme="own.py", **SETTINGS), "own.csv")
    assert "no --scheme is given" in torchtrg("estimate own.csv").stderr
    assert (
        "names other.py:levinnave" in torchtrg("estimate own.csv --scheme other.py --json").stderr
    )
    assert "no error bars" not in torchtrg("estimate own.csv --scheme own.py").stderr
    Path("own.py").write_text(f"{SOURCE}\nLevinNave.traits = BlockingScheme.traits")
    assert "declare an error model" in torchtrg("estimate own.csv --scheme own.py").stderr
