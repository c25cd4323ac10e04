"""Studies and their files, from Python."""

import codecs
import csv
import decimal
import errno
import io
import json
import math
import os
import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, coarse, flagged
from reference import DATA

import torchtrg
from torchtrg import HOTRG, observables
from torchtrg.models import O2, Ising
from torchtrg.studies import Results, Study, compare, estimate, plot, read_results, scan
from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.files import checkpoint
from torchtrg.studies.files.locks import exclusively

TOML = """model = "o2"
beta = 0.9
mu = "-0.2:0.4:3"
shape = "4x4"
bond-dim = [3, 5]
observables = ["density"]
"""


def small(**changes):
    settings = {
        "beta": 0.9,
        "mu": "-0.2:0.4:3",
        "shape": "4x4",
        "bond_dim": [3, 5],
        "observables": "density",
    }
    return Study("o2", **settings | changes)


def table(results):
    return [
        {n: v for n, v in row.items() if n not in ("seconds", "versions")} for row in results.rows
    ]


@pytest.fixture(scope="module")
def finished():
    return scan(small())


def test_lists_and_ranges():
    study = Study(
        "potts",
        beta="0:1:11, -2",
        q=[2, 3],
        shape="4x4, 2^3X2x2",
        scheme="hotrg",
        truncator="Xie,ISQ",
    )
    assert study.axes["beta"] == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, -2]
    assert study.axes["shape"] == [(4, 4), (8, 2, 2)]
    assert len(study) == len(list(study)) == 12 * 2 * 2 * 2
    assert small(mu="0:1i:3").axes["mu"] == [0, 0.5j, 1j]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bond_dimm": 4}, "did you mean 'bond_dim'"),
        ({"beta": None}, "needs a value for beta"),
        ({"beta": "0:1"}, "not a range"),
        ({"beta": "nan"}, "not a finite number"),
        ({"shape": "4 by 4"}, "not a lattice shape"),
        ({"scheme": "trg", "shape": "4x8"}, "square lattice"),
        ({"scheme": "trg", "truncator": "xie"}, "only the scheme hotrg"),
        ({"device": "cuda:99"}, "no device"),
        ({"beta": "0:1:1000000000000"}, "1,000,000 points"),
        ({"beta": "0:1:2000", "mu": "0:1:2000"}, "1,000,000 points"),
    ],
)
def test_a_bad_study_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        small(**changes)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
@pytest.mark.sampled(2)
def test_results_keep_every_digit(name, tmp_path):
    results = scan(small(), tmp_path / name)
    assert read_results(tmp_path / name) == results
    assert (
        results.rows[-1]["density"]
        == observables(O2(0.9, 0.4), HOTRG(5), (4, 4), "density")["density"]
    )
    frame = (
        pd.read_csv(tmp_path / name)
        if name.endswith("csv")
        else pd.DataFrame(json.loads((tmp_path / name).read_text())["rows"])
    )
    assert frame["density"].tolist() == pytest.approx(
        [row["density"] for row in results.rows], rel=1e-13
    )
    assert frame["mu"].tolist() == [-0.2, -0.2, 0.1, 0.1, 0.4, 0.4]


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
@pytest.mark.sampled(2)
def test_a_scan_resumes_and_grows(name, finished, tmp_path):
    first = scan(small(bond_dim=5), tmp_path / name)
    second = scan(small(), tmp_path / name)
    assert second.rows[1::2] == first.rows
    assert table(second) == table(finished)


@pytest.mark.parametrize(
    "changes", [{"beta": 0.8}, {"bond_dim": 3}, {"observables": "energy"}, {"dtype": "float32"}]
)
def test_a_file_from_other_settings_is_left_alone(changes, finished, tmp_path):
    finished.save(path := tmp_path / "scan.csv")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        scan(small(**changes), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", ["notes", "a,b\n1,2\n", "a,b\n1,2", '{"a": 1}'])
def test_a_foreign_file_is_left_alone(content, tmp_path):
    (path := tmp_path / "scan.csv").write_text(content)
    with pytest.raises(ValueError, match="not a torchtrg results file"):
        scan(small(), path)
    assert path.read_text() == content


@pytest.mark.parametrize("lost", [1, 2, 3, 40, 130])
def test_a_torn_last_line_is_computed_again(lost, finished, tmp_path):
    finished.save(path := tmp_path / "scan.csv")
    path.write_bytes(path.read_bytes()[:-lost])
    assert table(scan(small(), path)) == table(read_results(path)) == table(finished)


@pytest.mark.parametrize(
    ("name", "writes"), [("scan.csv", 0), ("scan.csv", 7), ("scan.json", 0), ("scan.json", 3)]
)
@pytest.mark.sampled(2)
def test_a_full_disk_loses_nothing(name, writes, finished, tmp_path, monkeypatch):
    budget = iter(range(writes))

    def fsync(_):
        if next(budget, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        scan(small(), tmp_path / name)
    assert table(scan(small(), tmp_path / name)) == table(finished)


def test_a_second_scan_on_one_file_is_turned_away(tmp_path):
    with exclusively(tmp_path / "scan.csv"), pytest.raises(RuntimeError, match="another scan"):
        scan(small(), tmp_path / "scan.csv")


def test_a_failing_point_is_recorded_and_the_scan_goes_on(tmp_path):
    results = scan(
        Study("ising", beta="0,0.3", shape="4x4", observables="energy"), tmp_path / "scan.csv"
    )
    assert [row["status"] for row in results.rows] == ["failed", "ok"]
    assert "singular" in read_results(tmp_path / "scan.csv").failed[0]["message"]


def long_run(**changes):
    return small(
        mu=0.4,
        bond_dim=4,
        shape="6x4",
        observables="specific_heat,density",
        method="forward",
        **changes,
    )


def stop_after(steps):
    def progress(done, total):
        if next(steps, None) is None:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("steps", [2, 6])
@pytest.mark.sampled(2)
def test_a_run_resumes_from_its_last_step_with_its_derivatives(steps, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(KeyboardInterrupt):
        scan(long_run(), tmp_path / "scan.csv", progress=stop_after(iter(range(steps))))
    seen = []
    resumed = scan(long_run(), tmp_path / "scan.csv", progress=lambda done, _: seen.append(done))
    assert seen[0] == (steps + 2) / 10
    assert table(resumed) == table(scan(long_run()))
    assert not list(tmp_path.glob("*.checkpoint"))


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_loading_a_checkpoint_or_a_tensor_runs_no_code(tmp_path):
    trap = Trap(tmp_path / "sprung")
    (sample,) = (DATA / "format1").glob("*.checkpoint")
    with (tmp_path / sample.name).open("wb") as file:
        np.savez(file, index=np.array([trap], dtype=object))
    with pytest.warns(UserWarning, match="damaged"):
        scan(long_run(), tmp_path / "run.csv")
    torch.save(trap, tmp_path / "site.pt")
    (tmp_path / "site.npy").write_bytes(pickle.dumps(trap))
    for name in ("site.pt", "site.npy"):
        with pytest.raises(ValueError, match="objects other than arrays"):
            Study(tmp_path / name, shape="4x4")
    assert not (tmp_path / "sprung").exists()


@pytest.fixture
def as_released(monkeypatch):
    """HOTRG as it was when the samples were written, so that they agree with it to round-off."""
    monkeypatch.setattr(torchtrg.SuperQ, "rebalances", False)
    monkeypatch.setattr(torchtrg.SuperQ, "needs_fixed_order", True)


@coarse
def test_files_of_format_1_still_open(as_released, tmp_path):
    finished = scan(small())
    shutil.copytree(DATA / "format1", tmp_path, dirs_exist_ok=True)
    for name in ("scan.csv", "scan.json"):
        old = read_results(tmp_path / name)
        assert [row["density"] for row in old.rows] == pytest.approx(
            [r["density"] for r in finished.rows], rel=1e-10
        )
        with flagged("outdated", match="6 of 6 rows predate"):
            assert scan(small(), tmp_path / name) == old
    seen = []
    with flagged("outdated", match="1 of 1 rows predate"):
        results = scan(long_run(), tmp_path / "run.csv", progress=lambda done, _: seen.append(done))
    (row,) = results.rows
    assert seen[0] > 0.5
    for name, value in observables(
        O2(0.9, 0.4), HOTRG(4), (6, 4), ["specific_heat", "density"]
    ).items():
        assert row[name] == close(value, rel=1e-10)


@pytest.mark.allows("outdated")
def test_a_checkpoint_of_format_2_still_resumes(as_released, tmp_path):
    shutil.copytree(DATA / "format2", tmp_path, dirs_exist_ok=True)
    seen = []
    (row,) = scan(long_run(), tmp_path / "run.csv", progress=lambda done, _: seen.append(done)).rows
    assert seen[0] > 0.5
    assert row["specific_heat"] == close(scan(long_run()).rows[0]["specific_heat"], rel=1e-10)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
@pytest.mark.sampled(2)
def test_outdated_rows_are_computed_again_on_request_and_none_is_lost(name, finished, tmp_path):
    shutil.copy(DATA / "format1" / name, path := tmp_path / name)
    with pytest.raises(KeyboardInterrupt):
        scan(small(), path, recompute=True, progress=lambda done, _: done < 2 or interrupt())
    assert len(read_results(path).rows) == 6
    with flagged("outdated", match="5 of 6 rows predate.*--recompute"):
        scan(small(), path)
    again = scan(small(), path, recompute=True).rows
    assert [row["density"] for row in again] == [row["density"] for row in finished.rows]
    assert scan(small(), path, recompute=True, progress=interrupt) == read_results(path)


def test_an_outdated_row_outlives_a_failure_to_compute_it_again(tmp_path, monkeypatch):
    shutil.copy(DATA / "format1" / "scan.csv", path := tmp_path / "scan.csv")
    before = [row["density"] for row in read_results(path).rows]
    monkeypatch.setattr(HOTRG, "entries", lambda *_: (10**15, 0))
    with flagged("outdated", match="6 of 6 rows predate"):
        scan(small(), path, recompute=True)
    assert [row["density"] for row in read_results(path).rows] == before
    assert "again failed: this run needs" in read_results(path).rows[0]["message"]


def test_an_outdated_checkpoint_is_dropped_on_request(tmp_path):
    shutil.copytree(DATA / "format1", tmp_path, dirs_exist_ok=True)
    (row,) = scan(long_run(), tmp_path / "run.csv", recompute=True).rows
    assert torchtrg.__version__ in row["versions"]


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("digits", ["rounded", "cut"])
def test_a_point_stays_one_however_a_spreadsheet_spells_it(digits, tmp_path):
    def study(bond_dim):
        return Study("ising", beta="0.3:0.5:22", shape="2x4", bond_dim=bond_dim, observables="ln_z")

    def respelled(number):
        mode = decimal.ROUND_HALF_UP if digits == "rounded" else decimal.ROUND_DOWN
        return str(decimal.Context(15, mode).create_decimal(number[0]))

    first = scan(study(2), path := tmp_path / "scan.csv")
    path.write_text(
        re.sub(r"\d\.\d{15,}", respelled, path.read_text()).replace("ising", "ISING", 1)
    )
    assert read_results(path).rows[1]["beta"] != first.rows[1]["beta"]
    rounded = path.read_text()
    grown = scan(study("2,3"), path)
    assert [row["seconds"] for row in grown.rows[::2]] == [
        close(row["seconds"], rel=1e-13) for row in first.rows
    ]
    # Rows of both spellings in one file, as after pasting
    path.write_text(rounded + "".join(path.read_text().splitlines(keepends=True)[2::2]))
    for results in (grown, read_results(path)):
        assert [row["model"] for row in estimate(results).rows] == ["ising"] * 22


def test_a_single_run_has_an_error_bar_only_if_it_lost_nothing():
    def bar(**settings):
        (row,) = estimate(scan(Study("ising", observables="ln_z", scheme="trg", **settings))).rows
        return row["discarded"], row["ln_z_uncertainty"]

    assert bar(beta=0.4, shape="4x4")[1] < 1e-12
    discarded, uncertainty = bar(beta=0.15, shape="64x64")
    assert discarded < 1e-13 and uncertainty is None


def test_a_diagnostic_reaches_the_results_file_and_leaves_no_error_bar(tmp_path):
    study = Study("potts", beta=2.5, q=20, shape="64x64", bond_dim="8,16", observables="ln_z")
    scan(study, tmp_path / "scan.csv")
    (row,) = estimate(read_results(tmp_path / "scan.csv")).rows
    assert "raise the bond dimension to 20" in row["message"]
    assert row["ln_z_uncertainty"] is None


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("64^2", (64, 64)),
        (" 16^3 ", (16, 16, 16)),
        ("3^5", (3,) * 5),
        ("8^1", (8,)),
        ("2^3", (8,)),
        ("10^6", (10**6,)),
        ("4^2x4", (16, 4)),
    ],
)
def test_a_lone_power_is_a_lattice(text, shape):
    assert small(shape=text).axes["shape"] == [shape]


def test_a_newer_format_is_named(finished, tmp_path):
    Results([row | {"format": 4} for row in finished.rows]).save(tmp_path / "scan.csv")
    with pytest.raises(ValueError, match="upgrade"):
        read_results(tmp_path / "scan.csv")


def as_a_spreadsheet(text):
    def cell(value):
        try:
            return f"{float(value):.15G}".replace(".", ",")
        except ValueError:
            return value

    buffer = io.StringIO()
    csv.writer(buffer, delimiter=";").writerows(
        map(cell, row) for row in csv.reader(text.splitlines())
    )
    return buffer.getvalue().encode()


ENCODINGS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16_unmarked": lambda text: text.encode("utf-16-be"),
    "upper_case": lambda text: text.upper().encode(),
    "empty_rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
SAVES = ENCODINGS | {
    "spreadsheet": as_a_spreadsheet,
    "commas": lambda text: (text + ",,,,\n").encode(),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_results_as_people_save_them(save, finished, tmp_path):
    finished.save(path := tmp_path / "scan.csv")
    path.write_bytes(save(path.read_text()))
    for found in (read_results(path), scan(small(), path, progress=stop_after(iter([])))):
        for name in ("mu", "bond_dim", "density"):
            assert [row[name] for row in found.rows] == pytest.approx(
                [r[name] for r in finished.rows], rel=1e-14
            )


@pytest.mark.parametrize("save", ENCODINGS.values(), ids=ENCODINGS)
def test_studies_as_people_save_them(save, tmp_path):
    (tmp_path / "study.toml").write_bytes(save(TOML))
    assert list(Study.from_toml(tmp_path / "study.toml")) == list(small())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9", "0,9", "not TOML.*line 2"),
        ("0.9", '"0,9"', "decimal comma"),
        ("model", "modle", "meant to be 'model'"),
        ("shape", "shpae", "did you mean 'shape'"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(old, new, message, tmp_path):
    (tmp_path / "study.toml").write_text(TOML.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Study.from_toml(tmp_path / "study.toml")


def test_an_added_column_is_carried_along_and_a_bracketed_number_is_refused(finished, tmp_path):
    Results([row | {"remark": "fine"} for row in finished.rows]).save(path := tmp_path / "scan.csv")
    assert [row["remark"] for row in estimate(read_results(path)).rows] == ["fine"] * 3
    path.write_text(path.read_text().replace(",-0.2,", ",(0.2),"))
    with pytest.raises(ValueError, match="line 2: column mu"):
        read_results(path)


def test_a_users_text_stays_text(tmp_path):
    np.save(tmp_path / "=1+1.npy", Ising(0.4)().numpy())
    study = Study(tmp_path / "=1+1.npy", shape="4x4")
    results = scan(study, tmp_path / "scan.csv")
    assert pd.read_csv(tmp_path / "scan.csv")["model"][0] == "'=1+1.npy"
    assert scan(study, tmp_path / "scan.csv") == results


@pytest.mark.long
def test_the_uncertainty_covers_the_exact_values_across_the_transition():
    study = Study(
        "ising",
        beta="0.37:0.52:10",
        shape="16x16",
        bond_dim="5,6,8,10",
        observables="energy,specific_heat",
    )
    rows = estimate(scan(study)).rows
    for name in study.observables:
        errors = np.array([abs(row[name] - exact_value(row, name)) for row in rows])
        stated = np.array([row[f"{name}_uncertainty"] for row in rows])
        assert np.mean(errors <= stated) >= 0.9
        assert np.median(stated) < 20 * np.median(errors)


def test_a_comparison_measures_against_the_exact_value_or_the_best_run():
    rows = compare(
        Study("ising", beta=0.44, shape="16x16", bond_dim="4,8", observables="ln_z")
    ).rows
    assert [row["ln_z_error"] for row in rows] == [
        close(abs(r["ln_z"] / 0.931200184391561 - 1), 1e-8) for r in rows
    ]
    low, best = compare(small(mu=0.4)).rows
    assert (low["density_error"], best["density_error"]) == (
        close(abs(low["density"] / best["density"] - 1), 1e-12),
        None,
    )


def test_a_plot_has_error_bars_and_the_exact_curve(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *a, **k: figures.append(self) or save(self, *a, **k)
    )
    results = scan(
        Study("ising", beta="0.3,0.44", shape="4x4", bond_dim="2,3", observables="energy")
    )
    png, pdf = plot(results, tmp_path / "figure")
    assert png.read_bytes().startswith(b"\x89PNG") and pdf.read_bytes().startswith(b"%PDF")
    (axes,) = figures[0].axes
    assert axes.containers[0].has_yerr
    (exact,) = (line for line in axes.lines if line.get_label() == "exact")
    assert math.isclose(exact.get_ydata()[-1], -1.56284702810384, rel_tol=1e-12)
