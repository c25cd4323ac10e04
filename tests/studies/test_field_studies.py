"""The field theories and the other lattices, on the command line and in files."""

import json
import math

import pytest
from command_line import torchtrg
from helpers import close

from torchtrg import HOTRG, observables
from torchtrg.models import GrossNeveu, Ising, TensorModel
from torchtrg.studies import Study, plot, read_results, scan
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.files import checkpoint


@pytest.mark.parametrize(
    ("command", "name", "value"),
    [
        ("gross_neveu --mass 0.1 --mu 0.3 --g2 0.5 --shape 3x2", "condensate", 0.705272),
        (
            "gauge_higgs --beta 3 --kappa 0.5 --theta 2.5 --shape 2x8",
            "topological_charge",
            0.00422316,
        ),
        (
            "zn_gauge --beta 0.811324092 --shape inf^3 --rtol 1e-2 --observables ln_z",
            "ln_z",
            1.05433,
        ),
        ("o3 --beta 1 --mu 0.5 --shape 2x2 --observables density", "density", 0.23279511),
    ],
)
def test_run(command, name, value):
    assert json.loads(torchtrg(f"run {command} --json").stdout)[name] == close(value, rel=5e-6)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
def test_a_scan_over_lattices_extends_and_is_drawn(name, tmp_path):
    settings = {"beta": [0.2, 0.3], "shape": "2x2", "observables": "energy"}
    first = scan(Study("ising", lattice="Square", **settings), path := tmp_path / name)
    results = scan(Study("ising", lattice="square,honeycomb", **settings), path)
    assert read_results(path).rows == results.rows and results.rows[::2] == first.rows
    honeycomb = observables(Ising(0.3, lattice="honeycomb"), HOTRG(16), (2, 2), "energy")
    assert results.rows[-1]["energy"] == close(honeycomb["energy"], rel=1e-12)
    assert [exact_value(row, "energy") is None for row in results.rows] == [False, True] * 2
    assert all(figure.exists() for figure in plot(path, tmp_path / "figure.png"))


@pytest.mark.parametrize(
    ("model", "settings"),
    [("gross_neveu", {"mass": 0.3, "mu": 0.4}), ("ising", {"beta": 0.3, "lattice": "honeycomb"})],
)
def test_a_checkpoint_keeps_the_boundary_and_the_cell(model, settings, tmp_path, monkeypatch):
    def interrupt(done, _):
        if done > 0.4:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    study = Study(model, shape="4x4", observables="ln_z", method="forward", **settings)
    with pytest.raises(KeyboardInterrupt):
        scan(study, tmp_path / "a.csv", progress=interrupt)
    assert list(tmp_path.glob("*.checkpoint"))
    assert scan(study, tmp_path / "a.csv").rows[0]["ln_z"] == scan(study).rows[0]["ln_z"]


def test_a_users_mass_or_theta_brings_no_observable_unasked():
    class Own(TensorModel):
        def site_tensor(self):
            return (self.mass * self.theta).exp().view(1, 1)

    model = Own(mass=2, theta=math.e)
    assert list(observables(model, HOTRG(1), (2,))) == ["ln_z"]
    assert observables(model, HOTRG(1), (2,), "condensate")["condensate"].item() == close(
        math.e, 1e-12
    )
    assert "condensate" in observables(GrossNeveu(1), HOTRG(4), (1, 1))
