"""Every scheme saves at every step, for every observable, and goes on from there."""

import json
import shutil

import numpy as np
import pytest
from helpers import close
from reference import DATA

from torchtrg.studies import Study, scan
from torchtrg.studies.files import checkpoint

WITH_LONG_RUNS = "trg", "loop_tnr", "atrg"
STUDIES = {
    "hotrg": ("ising", {"beta": 0.3, "shape": "3x2", "bond_dim": 4}),
    "trg": ("o2", {"beta": 0.5, "n_max": 1, "shape": "2x2", "bond_dim": 9}),
    "atrg": ("gross_neveu", {"mass": 0.5, "mu": 0.2, "shape": "2x2", "bond_dim": 16}),
    # It refuses the Binder cumulant, and so "all".
    "loop_tnr": ("ising", {"beta": 0.4, "shape": "8x8", "bond_dim": 3, "observables": "energy"}),
    "ctmrg": ("ising", {"temperature": 2.3, "shape": "inf^2", "bond_dim": 8}),
    "boundary_peps": ("ising", {"beta": 0.1, "shape": "inf^3", "bond_dim": 2}),
    "cluster_expansion": ("ising", {"beta": -0.3, "h": 1, "shape": "inf^3", "order": 3}),
}
SAMPLES = {
    "ctmrg": {"beta": "0.43,0.4301", "shape": "inf^2", "bond_dim": "24"},
    "boundary_peps": {"beta": "0.25,0.251", "shape": "inf^3", "bond_dim": "2"},
    "hotrg": {"beta": "0.35,0.351", "shape": "infx4", "bond_dim": "4"},
}
EXPANSION = {"beta": 0.25, "shape": "inf^3", "scheme": "cluster_expansion", "order": 5}
CELL = {"beta": -2, "h": -3, "lattice": "triangular", "shape": "inf^2", "scheme": "ctmrg"}
CELL |= {"bond_dim": 6, "cell": "3x3"}


@pytest.fixture(autouse=True)
def save_at_every_step(monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)


def sample(scheme):
    """Its second point starts from the first, so that its checkpoint holds a warm start."""
    return Study("ising", scheme=scheme, observables="energy", method="forward", **SAMPLES[scheme])


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "scheme", [pytest.param(s, marks=[pytest.mark.long] * (s in WITH_LONG_RUNS)) for s in STUDIES]
)
def test_a_run_that_is_stopped_after_every_step_gives_the_same_row(scheme, tmp_path, monkeypatch):
    model, settings = STUDIES[scheme]
    study = Study(model, scheme=scheme, method="forward", **{"observables": "all"} | settings)
    (expected,), save, stops = scan(study).rows, checkpoint.write_atomically, 0
    monkeypatch.setattr(checkpoint, "write_atomically", lambda *given: interrupt(save(*given)))
    while True:
        try:
            (row,) = scan(study, tmp_path / "run.csv").rows
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops > 2 and row["message"] == expected["message"]
    for name in study.observables:
        assert row[name] == close(expected[name], rel=1e-9, abs=1e-12), name


@pytest.mark.parametrize("folder", ["format3/warm", "format4"])
@pytest.mark.parametrize("scheme", SAMPLES)
@pytest.mark.allows("outdated")
def test_released_checkpoints_with_a_warm_start_still_resume(folder, scheme, tmp_path):
    shutil.copytree(DATA / folder / scheme, tmp_path, dirs_exist_ok=True)
    whole, resumed = [], []
    expected = scan(sample(scheme), progress=lambda done, _: whole.append(done)).rows
    rows = scan(sample(scheme), tmp_path / "run.csv", progress=lambda *x: resumed.append(x)).rows
    assert len(resumed) < sum(done > 1 for done in whole)
    assert rows[1]["energy"] == close(expected[1]["energy"], rel=1e-7)


@pytest.mark.parametrize("scheme", SAMPLES)
def test_a_newer_version_of_a_schemes_own_part_is_named(scheme, tmp_path):
    shutil.copytree(DATA / "format4" / scheme, tmp_path, dirs_exist_ok=True)
    (path,) = tmp_path.glob("*.checkpoint")
    with np.load(path) as archive:
        arrays = dict(archive)
    index = json.loads(str(arrays.pop("index")))
    index["passes"][0]["scheme"]["version"] += 100
    with path.open("wb") as file:
        np.savez(file, index=json.dumps(index), **arrays)
    with pytest.raises(RuntimeError, match="upgrade torchtrg"):
        scan(sample(scheme), tmp_path / "run.csv")
    assert path.exists()


def test_a_saved_cluster_expansion_goes_on_from_its_order(tmp_path):
    shutil.copytree(DATA / "format4" / "cluster_expansion", tmp_path, dirs_exist_ok=True)
    study, seen = Study("ising", observables="energy", method="forward", **EXPANSION), []
    (row,) = scan(study, tmp_path / "run.csv", progress=lambda *counts: seen.append(counts)).rows
    assert row["energy"] == close(scan(study).rows[0]["energy"], rel=1e-8) and len(seen) < 6


def test_a_saved_cell_of_three_sites_goes_on(tmp_path):
    shutil.copytree(DATA / "ctmrg2", tmp_path, dirs_exist_ok=True)
    study, whole, resumed = Study("ising", observables="energy", method="forward", **CELL), [], []
    (expected,) = scan(study, progress=lambda *_: whole.append(1)).rows
    (row,) = scan(study, tmp_path / "run.csv", progress=lambda *_: resumed.append(1)).rows
    assert row["energy"] == close(expected["energy"], rel=1e-10) and len(resumed) < len(whole)
    assert "cell=3x3" in row["settings"].split()


def test_two_runs_of_one_point_do_not_share_a_saved_pass(tmp_path):
    """The spontaneous magnetization takes a run of its own, without the field."""
    names = ["magnetization", "spontaneous_magnetization"]
    study = Study("ising", beta=0.3, h=0.1, shape="inf^2", scheme="ctmrg", observables=names)
    (row,) = scan(study, tmp_path / "scan.csv").rows
    assert row["magnetization"] > 0.1 and abs(row["spontaneous_magnetization"]) < 1e-9
