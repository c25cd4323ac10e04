"""What a notebook shows, and figures that go on into a paper."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import BETA_C, close
from matplotlib.figure import Figure

from torchtrg import HOTRG, converge, notebook, observables, spectrum
from torchtrg.exact import kaufman
from torchtrg.models import O2, Ising, Potts, SpinModel
from torchtrg.studies import Study, plot, read_results, scan

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
CELL = """
class Mine(SpinModel):
    def __init__(self, Kappa):
        super().__init__(Kappa=Kappa)

    def link_weight(self, direction):
        return torch.exp(self.Kappa * ({} * torch.eye(2, dtype=torch.float64) - 1))
"""


def from_a_cell(factor=2):
    exec(
        CELL.format(factor),
        names := {"__name__": "__main__", "torch": torch, "SpinModel": SpinModel},
    )
    return names["Mine"]


def ising(out=None, **settings):
    settings = {"shape": "2x2", "bond_dim": 4, "observables": "energy"} | settings
    return scan(Study("ising", **settings), out)


def abscissas(axes):
    return [container[0].get_xdata().tolist() for container in axes.containers]


def test_a_model_shows_all_its_arguments():
    assert "q=5" in repr(Potts(1, q=5)) and "'honeycomb'" in repr(Ising(1, lattice="honeycomb"))
    shown = repr(O2([1, 2], n_max=2, anisotropy=[1, 0.5]))
    assert all(part in shown for part in ("beta=[1, 2]", "n_max=2", "anisotropy=[1, 0.5]"))


def test_results_show_as_tables_with_their_bars():
    found = converge(Ising(0.3), (2, 2), ["energy"])
    (written,) = found.written()
    assert written.endswith(")") and written in repr(found) and written in found._repr_html_()
    assert "<th>energy</th>" in observables(Ising(0.3), HOTRG(4), (2, 2))._repr_html_()
    assert "<th>spins</th>" in spectrum(Ising(BETA_C), HOTRG(4), 2)._repr_html_()
    results = ising(temperature="2,3", bond_dim=None, rtol=1e-3)
    results.rows[0]["message"] = "<script>"
    assert all(part in results._repr_html_() for part in ("<th>T</th>", ")</td>", "&lt;script&gt;"))


def test_a_long_call_shows_one_bar_in_a_notebook_and_then_removes_it(monkeypatch):
    outputs = []

    def display(content, raw, display_id):
        outputs.append(shown := [content])
        return SimpleNamespace(update=lambda content, raw: shown.append(content))

    kernel = SimpleNamespace(kernel=None)
    ipython = SimpleNamespace(get_ipython=lambda: kernel, display=SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    HOTRG(4)(Ising(0.3), (2, 2))
    assert not outputs
    monkeypatch.setattr(notebook, "_QUIET_SECONDS", 0)
    converge(Ising([0.2, 0.3]), (2, 2), ["energy"])
    ((first, *_, last),) = outputs
    assert "<progress" in first["text/html"] and not last["text/html"]


def test_a_study_takes_a_class_and_notices_when_it_has_changed():
    settings = {"Kappa": "0.2,0.3", "shape": "4x4", "observables": "ln_z,d_Kappa"}
    results = scan(Study(from_a_cell(), **settings), "mine.csv")
    assert results.rows[1]["ln_z"] == close(kaufman(0.3, (4, 4)), rel=1e-12)
    assert len(scan(Study(from_a_cell(), **settings), "mine.csv").rows) == 2
    with pytest.raises(ValueError, match="other settings"):
        scan(Study(from_a_cell(3), **settings), "mine.csv")
    axes = plot("mine.csv").axes[1]
    assert axes.get_xlabel() == "Kappa" and "Kappa" in axes.get_ylabel()


def test_results_convert_to_pandas_if_it_is_there(monkeypatch):
    results = ising(beta="0.2,0.3")
    assert results.to_pandas()["beta"].tolist() == [0.2, 0.3]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results.to_pandas()


def test_a_plot_is_a_figure_or_goes_on_the_users_axes():
    results = ising(beta="0.2,0.3")
    assert plot(results)._repr_png_().startswith(b"\x89PNG")
    axes = (figure := Figure()).add_subplot()
    assert plot(results, axes=axes) is figure and abscissas(axes) == [[0.2, 0.3]]
    with pytest.raises(ValueError, match="one for each"):
        plot(results, axes=[axes, axes])


def test_the_size_of_a_lattice_is_its_side_also_across_files():
    ising("small.csv", beta=0.3, shape="2x2")
    ising("large.json", beta=0.3, shape="4x4", bond_dim=16)
    (axes,) = plot(["small.csv", Path("large.json")], x="L").axes
    assert axes.get_xlabel() == "$L$" and abscissas(axes) == [[2, 4]]
    (axes,) = plot(ising(beta=0.3, shape="2x2,4x2,2x1,4x1"), x="L").axes
    assert sorted(map(len, abscissas(axes))) != [4]


def test_two_files_of_the_same_points_are_told_apart_by_name():
    ising("plain.csv", beta="0.2,0.3")
    ising("weak.csv", beta="0.2,0.3", anisotropy="1,0.5")
    (axes,) = plot(["plain.csv", "weak.csv"]).axes
    assert {"plain", "weak"} <= {text.get_text() for text in axes.get_legend().get_texts()}


def test_a_scan_in_the_temperature_is_drawn_against_it():
    ising("hot.csv", temperature="2:3:7")
    (axes,) = plot(read_results("hot.csv")).axes
    assert axes.get_xlabel() == "$T$" and abscissas(axes)[0][::3] == close([2, 2.5, 3], rel=1e-12)
    assert plot(ising(beta="0.25,0.5")).axes[0].get_xlabel() == r"$\beta$"


def test_random_weights_are_named_as_the_cause():
    class Glass(SpinModel):
        def link_weight(self, direction):
            return torch.exp(self.beta * torch.randn(2, 2, dtype=torch.float64))

    for names in (["ln_z"], ["energy"]):
        with pytest.raises(ValueError, match="random"):
            observables(Glass(beta=0.3), HOTRG(4), (2, 2), names)


def test_a_figure_says_what_was_typed_and_what_is_drawn():
    (axes,) = plot(ising(temperature="2.25,3", shape="2x2,4x4"), x="L", log="y").axes
    assert axes.get_legend_handles_labels()[1][-2:] == ["$T$ = 2.25", "$T$ = 3"]
    assert axes.get_ylabel().endswith("absolute")
    (axes,) = plot(ising(beta="0.2,0.3", observables="ln_z"), log="y").axes
    assert "absolute" not in axes.get_ylabel()
    (axes,) = plot(ising(beta=[0.2 + 0.1j, 0.3 + 0.1j])).axes
    assert axes.get_xlabel().startswith("Re ") and abscissas(axes)[0] == [0.2, 0.3]


def test_two_plots_on_one_axes_keep_their_labels():
    axes = Figure().add_subplot()
    for label, h in (("weak", 0.1), ("strong", 1)):
        plot(ising(beta="0.2,0.3", h=h), axes=axes, labels=[label])
    assert [text.get_text() for text in axes.get_legend().texts] == ["weak", "strong"]


def test_sides_from_numpy_are_one_lattice():
    sides = np.array([4, 4])
    for shape in (sides, tuple(sides), [sides]):
        assert Study("ising", beta=0.3, shape=shape).axes["shape"] == [(4, 4)]
