"""Infinite lattices in studies, files and commands."""

import json
import math
import shutil

import pytest
from click.testing import CliRunner
from helpers import close
from reference import DATA, infinite_values

from torchtrg.cli import main
from torchtrg.studies import Study, compare, plot, read_results, scan, values
from torchtrg.studies.files import checkpoint

inf = math.inf
LONG_RUNS = {
    "ctmrg": {"beta": -0.46, "shape": "inf^2", "bond_dim": 6},
    "boundary_peps": {"beta": 0.25, "shape": "inf^3", "bond_dim": 2},
    "hotrg": {"beta": 0.35, "shape": "infx4", "bond_dim": 4},
}


def long_run(scheme):
    return Study(
        "ising", scheme=scheme, observables="energy", method="forward", **LONG_RUNS[scheme]
    )


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("inf^3", (inf,) * 3),
        ("Inf x INF x 4", (inf, inf, 4)),
        ("\u221e\u00d72^3", (inf, 8)),
        ("inf", (inf,)),
        ([inf, 4], (inf, 4)),
    ],
)
def test_shapes(text, shape):
    assert values.shapes(text) == [shape]
    assert values.shape(values.shape_text(shape)) == shape


@pytest.mark.parametrize("text", ["inf^2x4", "inf^9", "inf^0", "-inf", "infxnan"])
def test_bad_shapes(text):
    with pytest.raises(ValueError, match="not a lattice shape"):
        values.shape(text)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
@pytest.mark.sampled(2)
def test_a_scan_is_written_read_extended_and_compared_with_exact_values(name, tmp_path):
    def study(beta):
        names = "energy,spontaneous_magnetization,correlation_length"
        return Study("ising", beta=beta, shape="inf^2", scheme="ctmrg", observables=names)

    first = scan(study("0.3,0.6"), path := tmp_path / name)
    assert read_results(path) == first
    results = compare(study("0.3,0.6,0.61"), path)
    assert [row["seconds"] for row in results.rows[:2]] == [row["seconds"] for row in first.rows]
    for row in results.rows:
        assert (row["shape"], row["message"]) == ("infxinf", None)
        assert max(row["energy_error"], row["spontaneous_magnetization_error"]) < 1e-10
        assert row["correlation_length_error"] < 0.02
        assert row["discarded"] < 1e-15
    assert plot(path, tmp_path / "figure.png")[0].stat().st_size > 10_000


def test_a_plot_against_the_size_takes_the_infinite_lattice(tmp_path):
    results = scan(
        Study("ising", beta=0.3, shape="4x4,8x8,inf^2", bond_dim=4, observables="energy")
    )
    assert plot(results, tmp_path / "figure.png")[0].stat().st_size > 10_000


@pytest.mark.parametrize("scheme", LONG_RUNS)
@pytest.mark.sampled(2)
def test_an_interrupted_point_goes_on_from_its_last_step(scheme, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    whole, resumed = [], []
    (expected,) = scan(long_run(scheme), progress=lambda *_: whole.append(1)).rows

    def stop_at_the_third_step(*_):
        if len(resumed) == 2:
            raise KeyboardInterrupt
        resumed.append(1)

    with pytest.raises(KeyboardInterrupt):
        scan(long_run(scheme), tmp_path / "run.csv", progress=stop_at_the_third_step)
    resumed.clear()
    (row,) = scan(
        long_run(scheme), tmp_path / "run.csv", progress=lambda *_: resumed.append(1)
    ).rows
    assert len(resumed) == len(whole) - 3
    assert row["energy"] == close(expected["energy"], rel=1e-12)


@pytest.mark.parametrize("scheme", LONG_RUNS)
@pytest.mark.allows("outdated")
@pytest.mark.sampled(2)
def test_a_checkpoint_of_format_3_still_resumes(scheme, tmp_path):
    shutil.copytree(DATA / "format3", tmp_path, dirs_exist_ok=True)
    whole, resumed = [], []
    (expected,) = scan(long_run(scheme), progress=lambda *_: whole.append(1)).rows
    (row,) = scan(
        long_run(scheme), tmp_path / "run.csv", progress=lambda *_: resumed.append(1)
    ).rows
    assert len(resumed) < len(whole)
    assert row["energy"] == close(expected["energy"], rel=1e-7)


def test_options_go_to_the_schemes_that_take_them():
    study = Study("ising", beta=0.2, shape="inf^3", scheme="boundary_peps", environment_dim=10)
    scheme = study.problem(next(iter(study))).scheme
    assert (scheme.bond_dim, scheme.environment_dim) == (3, 10)
    with pytest.raises(ValueError, match="only the scheme ctmrg takes link_dim"):
        Study("ising", beta=0.2, shape="inf^3", link_dim=10)
    for cell in ("3", "3x0", "three", "infx3"):
        with pytest.raises(ValueError, match="cell must be"):
            Study("ising", beta=0.2, shape="inf^2", scheme="ctmrg", cell=cell)
    with pytest.raises(ValueError, match="correlation_length needs CTMRG"):
        Study("ising", beta=0.2, shape="inf^2", scheme="hotrg", observables="correlation_length")
    with pytest.raises(ValueError, match=r"not \(inf, 4\); use HOTRG"):
        Study("ising", beta=0.2, shape="infx4", scheme="trg")


def test_the_commands():
    def printed(command):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    known = infinite_values("ising", beta=0.5, dim=2)
    found = json.loads(printed("correlator ising --beta 0.5 --shape inf^2 --distances 1,10 --json"))
    assert found["correlator"] == close([known["correlator_1"], known["correlator_10"]], abs=1e-9)
    run = (
        "run ising --beta 0.5 --shape inf^2 --scheme ctmrg --observables spontaneous_magnetization"
    )
    assert "0.9113193778" in printed(run)
    assert "residual" in printed(f"{run} --record")
    assert json.loads(printed(f"{run} --json"))["record"][-1]["converged"]
