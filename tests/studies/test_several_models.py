"""Several models in one study, exact values, figures, and files that others have edited."""

import re
import shutil

import pytest
from helpers import close
from reference import DATA

from torchtrg import HOTRG, observables
from torchtrg.models import O2, Clock
from torchtrg.studies import Results, Study, compare, estimate, plot, read_results, scan
from torchtrg.studies.exact_values import exact_value


def clocks(**settings):
    usual = {"q": "3,5", "beta": "0.5,0.7", "mu": 0.2, "n_max": 2, "shape": "2x2", "bond_dim": 25}
    return Study("clock, XY", observables="energy,density", **usual | settings)


def thirds(**settings):
    return Study("ising", beta="0:1:4", shape="2x2", observables="ln_z", **settings)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
def test_each_model_takes_the_arguments_and_observables_that_it_has(name, tmp_path):
    first = scan(clocks(), path := tmp_path / name)
    assert len(first.rows) == len(clocks()) == 6
    for row in first.rows:
        is_clock = row["model"] == "clock"
        model = Clock(row["beta"], q=row["q"]) if is_clock else O2(row["beta"], 0.2, n_max=2)
        assert row["energy"] == close(
            observables(model, HOTRG(25), (2, 2), "energy")["energy"], rel=1e-12
        )
        assert (row["mu"] is None, row["density"] is None, row["q"] is None) == (
            is_clock,
            is_clock,
            not is_clock,
        )
    assert read_results(path) == first
    more = scan(clocks(q="3,4,5", bond_dim="25,26"), path)
    assert all(row in more.rows for row in first.rows)
    assert len(estimate(more).rows) == 8
    assert plot(more, tmp_path / "figure.svg")[0].read_text().startswith("<?xml")


@pytest.mark.parametrize("name", ["models.csv", "models.json"])
@pytest.mark.allows("outdated")
def test_results_of_format_2_still_open_and_extend(name, tmp_path):
    old = read_results(shutil.copy(DATA / "format2" / name, tmp_path))
    new = scan(clocks(beta="0.5,0.7,0.9"), tmp_path / name)
    assert [row["format"] for row in old.rows] == [2] * 6
    assert all(row in new.rows for row in old.rows)
    assert len(new.rows) == 9


def test_a_study_file_takes_several_models(tmp_path):
    (tmp_path / "study.toml").write_text(
        'model = ["ising", "potts"]\nq = 3\nT = 2\nshape = "2x2"\n'
    )
    points = list(Study.from_toml(tmp_path / "study.toml"))
    assert [(p["model"], p["beta"], p["q"]) for p in points] == [
        ("ising", 0.5, None),
        ("potts", 0.5, 3),
    ]
    with pytest.raises(ValueError, match="potts needs a value for q"):
        Study("ising,potts", beta=1, shape="2x2")
    with pytest.raises(ValueError, match="density needs the coupling mu"):
        Study("ising,potts", beta=1, q=3, shape="2x2", observables="density")


@pytest.mark.parametrize(
    ("models", "settings"),
    [
        ("ising,potts,clock", {"q": 2, "shape": "2x4,5,inf", "beta": "0.7,-0.4"}),
        ("clock", {"q": 4, "shape": "2x2,3", "beta": "0.9,-0.9"}),
        (
            "ising",
            {
                "shape": "7,inf",
                "beta": "0.7,-0.4",
                "h": "0,0.3",
                "observables": "susceptibility,entropy",
            },
        ),
    ],
)
def test_compare_knows_the_models_that_are_ising_in_disguise(models, settings):
    study = Study(models, **{"observables": "ln_z,specific_heat"} | settings)
    for row in compare(study).rows:
        assert max(row[f"{name}_error"] for name in study.observables) < 1e-10


def test_nothing_exact_is_claimed_for_a_frustrated_lattice_and_lieb_is_known():
    (row,) = scan(Study("ising", beta=-0.3, shape="3x2", observables="ln_z")).rows
    assert exact_value(row, "ln_z") is None
    (row,) = compare(Study("six_vertex", shape="inf^2", scheme="ctmrg", bond_dim=8)).rows
    assert row["ln_z_error"] < 3e-4


def test_a_figure_states_its_system_and_marks_flagged_points(tmp_path):
    import matplotlib

    results = scan(
        Study("ising", temperature="2:3:3", shape="4x4", bond_dim="3,4", observables="energy")
    )
    results = Results(
        [row | {"message": "doubtful"} if row["beta"] == 0.5 else row for row in results.rows]
    )
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        (path,) = plot(results, tmp_path / "a.SVG", x="T", log="xy")
    text = re.sub(r"\s", "", path.read_text(encoding="utf-8"))
    assert path.name == "a.SVG"
    assert all(
        words in text
        for words in ("Ising,$4\\times4$", "HOTRG,SuperQ,$D$=3to4", "flagged", "exact")
    )


def test_windows_1252_and_title_rows_survive_a_resume(tmp_path):
    scan(thirds(), path := tmp_path / "scan.csv")
    title = "Température \u2013 by bond dim\n\n"
    path.write_bytes((title + path.read_text()).encode("cp1252"))
    assert len(scan(thirds(bond_dim="16,17"), path).rows) == len(read_results(path).rows) == 8
    assert path.read_text(encoding="utf-8").startswith(f"{title}model,")


def test_numbers_that_a_spreadsheet_has_cut_are_named_as_such(tmp_path):
    scan(thirds(), path := tmp_path / "scan.csv")
    path.write_text(cut := path.read_text().replace("0.6666666666666666", "0.666666667"))
    with pytest.raises(ValueError, match=r"beta = 0\.666666667 where .* a spreadsheet"):
        scan(thirds(), path)
    assert path.read_text() == cut


def test_an_interrupted_json_scan_can_be_read_and_plotted(tmp_path):
    def stop_after_two(done, _):
        if done >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan(thirds(), path := tmp_path / "scan.json", progress=stop_after_two)
    assert [row["beta"] for row in read_results(path).rows] == [0]
    assert plot(path, tmp_path / "figure.pdf")[0].read_bytes().startswith(b"%PDF")
    assert len(scan(thirds(), path).rows) == 4


def test_a_workbook_is_named_as_such(tmp_path):
    (path := tmp_path / "scan.xlsx").write_bytes(b"PK\x03\x04\x14\x00")
    with pytest.raises(ValueError, match="save it as CSV"):
        read_results(path)


@pytest.mark.parametrize(
    ("column", "rows"), [("beta", [0]), ("beta", [0, 1, 2, 3]), ("q", [3]), ("energy", [1])]
)
@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_an_empty_cell_that_the_model_needs_is_an_error(column, rows, name, tmp_path):
    study = Study("ising,potts", beta=[0.2, 0.3], q=3, shape="2x2", observables="energy")
    results = scan(study, path := tmp_path / name)
    assert read_results(path).rows[0]["q"] is None
    for number in rows:
        results.rows[number][column] = None
    results.save(path)
    place = f"line {rows[0] + 2}" if name == "a.csv" else f"row {rows[0] + 1}"
    with pytest.raises(ValueError, match=f"{place}: column {column} is empty"):
        read_results(path)


def test_retyped_and_pasted_text_is_read_as_it_was_meant(tmp_path):
    study, path = tmp_path / "a.toml", tmp_path / "a.csv"
    study.write_text('model\xa0=\xa0"ising"\nbeta = [0.2, 0.3]\nshape = "2x2"', encoding="utf-8")
    results = scan(Study.from_toml(study))
    results.rows[0] |= {"scheme": "hotrg.", "message": "two\nlines"}
    results.save(path)
    rows = read_results(path).rows
    assert [(row["scheme"], row["message"]) for row in rows] == [
        ("hotrg", "two\nlines"),
        ("hotrg", None),
    ]
    for name in ("status", "format", "settings"):
        Results([results.rows[1] | {name: None}]).save(path)
        with pytest.raises(ValueError, match=f"line 2: column {name} is empty"):
            read_results(path)
