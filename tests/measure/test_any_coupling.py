"""The observables d_NAME and d2_NAME."""

import math
from pathlib import Path

import matplotlib
import pytest
import torch
from command_line import torchtrg
from helpers import PLANE, assert_matches, close, enumerated, flagged

from torchtrg import CTMRG, HOTRG, converge, observables
from torchtrg.models import O2, GaugeHiggs, GrossNeveu, Ising, Phi4, SixVertex
from torchtrg.studies import Results, estimate, plot, read_results

SOURCE = """
import torch
from torchtrg.models import SpinModel

SPINS = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)

class BlumeCapel(SpinModel):
    def __init__(self, J, Delta=0, h=0):
        super().__init__(J=J, Delta=Delta, h=h)

    def link_weight(self, direction):
        return torch.exp(self.J * torch.outer(SPINS, SPINS))

    def site_weight(self):
        return torch.exp(self.h * SPINS - self.Delta * SPINS**2)
"""
exec(SOURCE, defined := {})
BlumeCapel = defined["BlumeCapel"]


def by_enumeration(model, name, shape):
    def ln_z(value):
        moved = model.with_couplings(**{name: value})
        z = enumerated([moved.link_weight(0)] * 2, moved.site_weight(), shape)
        return z.log() / math.prod(shape)

    first = torch.func.grad(ln_z)
    at = model.couplings[name]
    return {f"d_{name}": first(at), f"d2_{name}": torch.func.grad(first)(at)}


@pytest.mark.parametrize("method", ["backprop", "forward", "finite_difference"])
@pytest.mark.parametrize("name", ["J", "Delta", "h"])
def test_a_users_couplings_against_enumeration(name, method):
    model = BlumeCapel(0.4, 0.3, 0.1)
    expected = by_enumeration(model, name, (2, 3))
    found = observables(model, HOTRG(27), (2, 3), list(expected), method=method)
    assert_matches(found, expected, rel=1e-6 if method == "finite_difference" else 1e-11)


@pytest.mark.parametrize(
    "model",
    [
        Phi4(0.3, 0.1, lam=0.7),
        O2(0.5, 0.2, 0.1, n_max=2),
        Ising(0.3 + 0.1j, 0.2),
        SixVertex(0.8, 1.1, 1.3),
        GaugeHiggs(1.5, 0.4, 2.0, n_max=2),
        GrossNeveu(0.3, 0.4, 0.5),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("method", ["backprop", "forward"])
@pytest.mark.sampled(3)
def test_every_coupling_of_the_built_in_models_against_differences_of_ln_z(model, method):
    scheme, shape, step = HOTRG(64), (2, 1), 1e-3
    for name, value in model.couplings.items():
        moved = (model.with_couplings(**{name: value + k * step}) for k in (-1, 0, 1))
        down, here, up = (scheme(each, shape) for each in moved)
        expected = {
            f"d_{name}": (up - down) / (2 * step),
            f"d2_{name}": (up - 2 * here + down) / step**2,
        }
        found = observables(model, scheme, shape, list(expected), method=method)
        assert_matches(found, expected, rel=1e-4, abs=1e-7)


def test_error_bars_and_the_kink_in_the_field():
    model = BlumeCapel(0.4, 0.3)
    found = converge(model, (2, 4), ["d_Delta"], rtol=1e-8)
    truth = by_enumeration(model, "Delta", (2, 4))["d_Delta"]
    assert abs(found["d_Delta"] - truth) <= found.uncertainty["d_Delta"] < 1e-8
    # Without vacancies it is the Ising model, whose magnetization Yang found.
    ordered = observables(BlumeCapel(0.6, -30), CTMRG(8), PLANE, ["d_h", "d2_h"])
    assert ordered["d_h"].item() == close((1 - math.sinh(1.2) ** -4) ** 0.125, rel=1e-8)
    with flagged("spin_waves"):
        observables(O2(1.2, n_max=2), CTMRG(8), PLANE, ["d2_h"])


@pytest.mark.parametrize("file", ["scan.csv", "scan.json"])
def test_a_scan_is_resumed_estimated_and_drawn(file, in_scratch_folder):
    Path("model.py").write_text(SOURCE)
    given = "model.py --set J=0.4 --shape 2x2 -D 9,10 --observables d_delta,D2_Delta --out"
    torchtrg(f"scan {given} {file} --set Delta=0.3")
    torchtrg(f"scan {given} {file} --set Delta=0.3,0.5")
    results = read_results(file)
    assert results.observables == ["d_delta", "d2_delta"] and len(results.rows) == 4
    row, truth = estimate(results).rows[0], by_enumeration(BlumeCapel(0.4, 0.3), "Delta", (2, 2))
    assert abs(row["d_delta"] - truth["d_Delta"]) <= row["d_delta_uncertainty"] < 1e-12
    Results([row | {"d_note": "mine"} for row in results.rows]).save(file)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert "\u2202" in plot(file, "figure.svg")[0].read_text(encoding="utf-8")


def test_a_coupling_that_the_model_lacks_is_named():
    with pytest.raises(ValueError, match=r"d_mu needs the coupling mu.*d2_beta"):
        observables(Ising(0.3), HOTRG(4), (2, 2), ["d_mu"])
    with pytest.raises(ValueError, match="unknown observable 'd3_beta'"):
        observables(Ising(0.3), HOTRG(4), (2, 2), ["d3_beta"])
