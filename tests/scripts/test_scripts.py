import importlib
import re
import shutil

import pytest
import torch
from click.testing import CliRunner
from helpers import ROOT, close
from reference import DATA
from scipy.optimize import minimize_scalar

from torchtrg import HOTRG
from torchtrg.exact import kaufman
from torchtrg.models import Ising


@pytest.fixture
def script(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        name, *arguments = command.split()
        result = CliRunner().invoke(
            importlib.import_module(name).main, arguments, catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return result.output

    return run


def last(name, output):
    return float(re.findall(rf"{name} (\S+)", output)[-1])


def test_trained_frames_cut_the_error(script):
    assert last("gain", script("train_frames --shape 64x64 --steps 6")) > 3


def test_training_resumes_where_it_stopped(script):
    command = "train_frames --shape 16x16 --bond-dim 4"
    straight = script(f"{command} --steps 4")
    early = script(f"{command} --steps 2 --state state.pt", status=3)
    assert "Not converged: the loss was still falling" in early
    resumed = script(f"{command} --steps 4 --state state.pt")
    assert resumed.splitlines() == straight.splitlines()[2:]
    assert "choose another file" in script(f"{command} --beta 0.3 --state state.pt", status=1)


def test_a_training_state_of_format_1_still_resumes(script, tmp_path):
    shutil.copy(DATA / "format1" / "frames.pt", tmp_path)
    output = script("train_frames --shape 8x8 --bond-dim 3 --steps 3 --state frames.pt")
    assert output.startswith("step   3")
    assert last("loss", output) < 0


def test_a_truncated_training_state_is_one_line(script, tmp_path):
    whole = (DATA / "format1" / "frames.pt").read_bytes()
    for length in (0, 10, len(whole) // 2, len(whole) - 5):
        (tmp_path / "frames.pt").write_bytes(whole[:length])
        output = script("train_frames --shape 8x8 --bond-dim 3 --state frames.pt", status=1)
        assert (
            output
            == "Error: frames.pt is damaged, or is no training state; delete it to start anew\n"
        )


@pytest.mark.parametrize("name", ["train_frames", "fit_couplings", "find_peak"])
def test_the_help_names_its_values(script, name):
    assert "<LAMBDA>" not in script(f"{name} --help")


def test_a_fit_to_impossible_values_says_so(script):
    command = "fit_couplings --shape 2x2 --bond-dim 3 --steps 2 --measured 1 0.3"
    assert "Not converged" in script(command, status=3)


@pytest.mark.long
def test_the_fit_recovers_the_couplings(script):
    output = script("fit_couplings --shape 2x4 --bond-dim 5 --steps 5")
    assert (last("beta", output), last("mu", output)) == (
        close(0.9, abs=1e-7),
        close(0.5, abs=1e-7),
    )


def test_the_peak_is_kaufmans(script):
    def specific_heat(beta):
        beta = torch.tensor(beta, dtype=torch.float64)
        return (
            beta**2 * torch.autograd.functional.hessian(lambda b: kaufman(b, (4, 4)), beta)
        ).item()

    exact = minimize_scalar(lambda beta: -specific_heat(beta), (0.38, 0.42)).x
    assert last("beta", script("find_peak --shape 4x4 --steps 3")) == close(exact, abs=1e-6)


def test_the_figures_of_the_paper_are_drawn(script, tmp_path):
    assert script("paper_figures --tensors 1 --sweeps 1").count("| 30x30x30x30 |") == 2
    assert (tmp_path / "random_tensors.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("dim", [2, 3])
def test_the_benchmarks_baseline_computes_what_the_library_does(script, dim):
    from benchmarks.baseline import ln_z

    model = Ising(0.2, dim=dim)
    assert ln_z(model(), 2, 16 if dim == 2 else 4) == close(
        HOTRG(16)(model, (2,) * dim), rel=1e-12 if dim == 2 else 1e-2
    )
    assert "--device" in script("benchmark --help")
