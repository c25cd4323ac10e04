"""Studies and commands that run to an accuracy, and the error bars of `estimate`."""

import json
import re
import shutil

import pytest
from command_line import torchtrg
from helpers import flagged
from reference import DATA

from torchtrg.measure.accuracy.trials import Trials
from torchtrg.studies import Study, compare, estimate, plot, read_results, scan
from torchtrg.studies.exact_values import exact_value

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def to_four_digits(**settings):
    usual = {"beta": "0.3,0.5", "shape": "8x8,inf^2", "observables": "energy", "rtol": 1e-4}
    return Study("ising", **usual | settings)


def test_run_prints_the_digits_that_mean_something():
    result = torchtrg("run ising -T 2.5 --shape inf^2 --rtol 1e-8")
    value, places, digits = re.search(r"\nenergy +(-1\.(\d+))\((\d+)\)", result.stdout).groups()
    assert abs(float(value) + 1.10607920374579) <= int(digits) / 10 ** len(places) < 1e-8
    assert re.search(r"converged +True", result.stdout) and not result.stderr


def test_run_gives_json_and_takes_a_scheme():
    command = "run ising --beta 0.3 --shape 8x8 --observables ln_z --rtol 1e-4 --json"
    row = json.loads(torchtrg(f"{command} --truncator isq").stdout)
    assert (row["scheme"], row["truncator"], row["converged"]) == ("hotrg", "isq", True)
    assert abs(row["ln_z"] - exact_value(row, "ln_z")) < row["ln_z_uncertainty"] < 1e-4


def test_ctrl_c_prints_the_best_so_far_and_stops_a_scan(monkeypatch):
    with_run = Trials.with_run

    def interrupted(self, *arguments):
        if len(self.finished) == 2:
            raise KeyboardInterrupt
        return with_run(self, *arguments)

    monkeypatch.setattr(Trials, "with_run", interrupted)
    options = "ising --beta 0.4 --shape 16x16 --observables ln_z --rtol 1e-12"
    result = torchtrg(f"run {options}", status=130)
    assert re.search(r"ln_z +0\.879\d+\(\d+\)", result.stdout) and "interrupted" in result.stderr
    torchtrg(f"scan {options} --out scan.csv", status=130)
    assert not read_results("scan.csv").rows


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
@pytest.mark.sampled(2)
def test_a_scan_to_an_accuracy_resumes_and_is_drawn(name):
    first = scan(to_four_digits(), name)
    assert read_results(name) == first == estimate(first)
    assert {row["scheme"] for row in first.rows} >= {"trg", "ctmrg"}
    more = scan(to_four_digits(beta="0.3,0.4,0.5"), name)
    assert len(more.rows) == 6 and all(row in more.rows for row in first.rows)
    for row in more.rows:
        assert abs(row["energy"] - exact_value(row, "energy")) < row["energy_uncertainty"] < 2e-4
        assert row["converged"] is True
    assert plot(name, "figure.svg")[0].exists()
    with pytest.raises(ValueError, match="comes from other settings"):
        scan(to_four_digits(rtol=1e-6), name)


def test_a_point_that_fails_is_kept_and_tried_again():
    study = to_four_digits(beta="0,0.3", shape="4x4", observables="free_energy")
    assert len(scan(study, "scan.csv").failed) == len(read_results("scan.csv").failed) == 1
    assert len(scan(study, "scan.csv").rows) == 2
    assert plot("scan.csv", "figure.svg")[0].exists()


def test_a_scan_to_an_accuracy_of_format_2_still_opens_and_extends():
    old = read_results(shutil.copy(DATA / "format2" / "target.csv", "."))
    with flagged("outdated", match=r"4 of 6 rows predate.*error bars \(rows 3-6\)"):
        new = scan(to_four_digits(beta="0.2,0.3,0.5"), "target.csv")
    assert len(old.rows) == 4 and all(row in new.rows for row in old.rows)
    assert new.columns == old.columns and {row["format"] for row in new.rows} == {2}


@pytest.mark.parametrize("name", ["target.csv", "target.json"])
def test_a_scan_to_an_accuracy_of_format_3_still_opens_and_extends(name):
    old = read_results(shutil.copy(DATA / "format3" / name, "."))
    new = scan(to_four_digits(beta="0.2,0.3,0.5"), name)
    assert len(old.rows) == 4 and all(row in new.rows for row in old.rows)
    assert all(row["checked_by"].startswith("HOTRG(") for row in new.rows)


def test_a_file_of_format_1_keeps_its_format_as_it_grows():
    old = read_results(shutil.copy(DATA / "format1" / "scan.csv", "."))
    settings = {"mu": "-0.2:0.4:3", "shape": "4x4", "bond_dim": "3,5,7", "observables": "density"}
    with flagged("outdated"):
        new = scan(Study("o2", beta=0.9, **settings), "scan.csv")
    assert new == read_results("scan.csv") and new.columns == old.columns
    assert all(row in new.rows for row in old.rows) and {row["format"] for row in new.rows} == {1}
    assert all(row["density_uncertainty"] > 0 for row in estimate(new).rows)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bond_dim": 8}, "leave bond_dim out"),
        ({"scheme": "trg,hotrg", "shape": "8x8"}, "one scheme"),
        ({"rtol": "1%"}, "not a number"),
        ({"rtol": 2}, "rtol must"),
        ({"max_seconds": -1}, "max_seconds must"),
    ],
)
def test_settings_that_contradict_a_target_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        to_four_digits(**settings)


def test_a_comparison_takes_no_target():
    with pytest.raises(ValueError, match="leave rtol"):
        compare(to_four_digits())


def test_run_names_the_second_method_and_a_cut_that_the_user_fixed():
    shown = torchtrg(
        "run o2 --beta 1 --set n_max=1 --shape 2x2 --observables energy --rtol 1e-4"
    ).stdout
    assert "HOTRG(" in shown and "as cut by n_max=1" in shown


def test_more_time_computes_again_only_what_has_not_converged():
    settings = {"beta": 0.3, "shape": "2x2,8x8", "observables": "energy", "rtol": 1e-3}
    first = scan(Study("ising", max_seconds=50, **settings), "more.csv")
    first.rows[1]["converged"] = False
    first.save("more.csv")
    kept, again = scan(Study("ising", max_seconds=60, **settings), "more.csv").rows
    assert kept["seconds"] == first.rows[0]["seconds"] and again["converged"]
    with pytest.raises(ValueError, match=r"it has max_seconds=60\.0, not max_seconds=50\.0\)"):
        scan(Study("ising", max_seconds=50, **settings), "more.csv")
