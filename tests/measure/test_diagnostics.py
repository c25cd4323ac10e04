"""A wrong number is flagged, and a good one is not."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_matches, close, flagged, leaf
from random_models import draw, exact, outcomes
from reference import hard_cases

from torchtrg import ATRG, HOTRG, TRG, Truncator, observables, spectrum
from torchtrg.models import O2, Clock, Ising, Phi4, Potts, SpinModel
from torchtrg.tensors.site import bare_site

each_scheme = pytest.mark.parametrize("kind", [HOTRG, TRG, ATRG])


def messages(caught):
    return " ".join(str(warning.message) for warning in caught)


def test_no_random_model_is_silently_wrong():
    runs = [outcome for seed in range(30) for outcome in outcomes(seed)]
    assert [str(run) for run in runs if run.is_silently_wrong] == []
    assert len({run.case.seed for run in runs if run.flag}) <= 3


@pytest.mark.parametrize("seed", range(0, 200, 7))
def test_the_bounds_hold_for_the_exact_values(seed):
    case = draw(seed)
    (ln_z, energy), (low, high) = exact(case), case.model.ln_z_bounds(case.shape, 16)
    assert -math.inf < low - 1e-12 <= ln_z <= high + 1e-12 < math.inf
    low, high = case.model.derivative_range("beta", 1, math.prod(case.shape))
    assert low - 1e-9 <= -energy <= high + 1e-9 < math.inf


def test_the_bounds_of_a_bare_tensor():
    tensor = torch.rand(2, 2, 3, 3, dtype=torch.float64)
    for shape in [(1, 1), (2, 3), (4, 4)]:
        low, high = bare_site(tensor).ln_z_bounds(shape)
        assert -math.inf < low < HOTRG(81)(tensor, shape) < high < math.inf


@each_scheme
def test_a_multiplet_larger_than_the_bond_dimension(kind):
    with flagged("multiplet", "bounds", match="bond dimension to 20") as caught:
        kind(16)(Potts(2.5, q=20), (64, 64))
    assert "make it at least 5.000" in messages(caught)
    assert caught[0].filename == __file__
    assert kind(20)(Potts(2.5, q=20), (64, 64)).item() == close(5.0016 + math.log(20) / 4096, 2e-4)


def test_a_multiplet_that_weighs_little_is_not_flagged_but_a_spectrum_needs_it():
    assert HOTRG(16)(Potts(0.3, q=20), (64, 64)).item() == close(3.0304191, abs=1e-5)
    with flagged("multiplet"):
        spectrum(Potts(2.5, q=20), HOTRG(16), 8)


class Second(Truncator):
    """Keeps the wrong states."""

    def frames(self, tensor):
        return {mode: torch.eye(len(tensor.space(mode))).double()[:, -1:] for mode in tensor.limits}


def test_a_bad_truncation_breaks_the_bounds():
    with flagged("heavy_cut", "bounds", "range", match="energy came out as"):
        observables(Ising(0.3, 1.0), HOTRG(1, Second()), (8, 8), ["energy", "magnetization"])


def test_a_lattice_that_frustrates_a_strong_order():
    with flagged("cancellation"):
        HOTRG(16)(Ising(-8), (3, 3))


@each_scheme
@pytest.mark.parametrize(("beta", "dtype"), [(1e-9, torch.float64), (1e-6, torch.float32)])
@pytest.mark.sampled(2)
def test_the_energy_at_a_very_high_temperature(kind, beta, dtype):
    found = observables(Ising(beta).to(dtype), kind(16), (64, 64), ["energy", "specific_heat"])
    assert_matches(found, {"energy": -2 * beta, "specific_heat": 2 * beta**2}, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "name", "method"),
    [
        (Ising(1e-14), "energy", "backprop"),
        (Ising(1e-9).float(), "energy", "backprop"),
        (Ising(1e-9), "energy", "finite_difference"),
        (Ising(80.0).float(), "specific_heat", "backprop"),
    ],
)
def test_round_off_is_not_passed_off_as_a_result(model, name, method):
    with flagged("round_off"):
        observables(model, ATRG(8), (16, 16), name, method=method)


@pytest.mark.parametrize(
    "model",
    [
        *(Ising(beta, h) for beta, h in [(0.1, 0), (0.44, 0), (3, 0), (0.3, -0.5), (-0.6, 1)]),
        O2(0.3, 0.2, n_max=3),
        O2(1.0, 0.5, n_max=4),
        Potts(0.9, q=3),
        Potts(-1.0, 0.5, q=3),
        Clock(0.8, q=6),
        Phi4(0.5, 0.1, lam=1),
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_an_ordinary_run_is_not_flagged(model, recwarn):
    # Links with more than two states are cut from the first or second step on.
    observables(model, HOTRG(16), (16, 16) if isinstance(model, Ising) else (8, 8))
    assert messages(recwarn) == ""


def test_a_crossing_that_flips_the_sign_of_a_second_derivative_is_flagged():
    model, name = O2(-0.7, 0, 0.3, n_max=4), "number_susceptibility"
    with flagged("crossing", match="is -0.008.*but 0.0001"):
        observables(model, HOTRG(12), (16, 16), name)


@pytest.mark.parametrize(("kind", "beta"), [(HOTRG, 0.46), (HOTRG, 0.6), (TRG, 0.46), (ATRG, 0.6)])
@pytest.mark.sampled(2)
def test_the_binder_cumulant_against_the_transfer_matrix(kind, beta):
    (case,) = (c for c in hard_cases() if "binder" in c.values and c.couplings["beta"] == beta)
    assert_matches(observables(case.model(), kind(10), case.shape, "binder"), case.values, 5e-4)


@pytest.mark.parametrize(
    ("kind", "bond_dim"), [(HOTRG, 7), (HOTRG, 8), (HOTRG, 9), (TRG, 7), (ATRG, 8)]
)
@pytest.mark.long
def test_the_binder_cumulant_near_a_crossing(kind, bond_dim):
    """TRG and ATRG run at the bond dimension from 7 to 9 that has their narrowest gap."""
    found = observables(Ising(0.46), kind(bond_dim), (32, 32), "binder")
    assert found["binder"].item() == close(0.6578, abs=1.5e-3)


@pytest.mark.parametrize("side", [1024, 65536])
@pytest.mark.sampled(2)
def test_the_binder_cumulant_deep_in_the_ordered_phase(side):
    found = observables(Ising(0.6), HOTRG(4), (side, side), "binder")
    assert found["binder"].item() == close(2 / 3, abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "beta"),
    [(HOTRG(4), 0.6), (HOTRG(9), 0.47), (HOTRG(10), 0.47), (TRG(9), 0.47), (ATRG(7), 0.6)],
    ids=lambda x: f"{type(x).__name__}{getattr(x, 'bond_dim', '')}",
)
@pytest.mark.sampled(3)
def test_the_susceptibility_of_the_ordered_phase_is_that_of_yangs_magnetization(scheme, beta):
    found = observables(Ising(beta), scheme, (256, 256), "susceptibility")["susceptibility"]
    assert found.item() == close(beta * 256**2 * (1 - math.sinh(2 * beta) ** -4) ** 0.25, rel=2e-3)


def test_the_binder_cumulant_leaves_the_other_observables_as_they_are():
    alone = observables(Ising(0.46), HOTRG(9), (16, 16), "energy")
    both = observables(Ising(0.46), HOTRG(9), (16, 16), ["binder", "energy"])
    assert list(both) == ["binder", "energy"] and both["energy"] == alone["energy"]


def test_a_fourth_derivative_by_hand_is_flagged_until_the_gaps_are_wide():
    with flagged("narrow_gap", match="min_gap=0.3"):
        HOTRG(9, derivative_order=4)(Ising(0.46, leaf(0.0)), (32, 32))
    run = HOTRG(9, derivative_order=4, min_gap=0.3).run(Ising(0.46, leaf(0.0)), (32, 32))
    assert min(step.gap for step in run.record) >= 0.3


SPINS = torch.tensor([1.0, -1.0], dtype=torch.float64)
PAIRS = SPINS.outer(SPINS)


def model_with(link=lambda m: torch.exp(m.beta * PAIRS), site=lambda m: None, offset=lambda m: 0.0):
    class Mine(SpinModel):
        def link_weight(self, direction):
            return link(self)

        def site_weight(self):
            site_weight = site(self)
            return torch.exp(self.beta * self.h * SPINS) if site_weight is None else site_weight

        def log_offset(self):
            return offset(self)

    return Mine(beta=0.3, h=0.0)


def by_math(model):
    up, down = math.exp(model.beta), math.exp(-model.beta)
    return torch.tensor([[up, down], [down, up]])


CUT = {
    "math": model_with(link=by_math),
    "numpy": model_with(link=lambda m: torch.as_tensor(np.exp(np.asarray(m.beta) * PAIRS.numpy()))),
    "in part": model_with(link=lambda m: torch.exp(m.beta * PAIRS) * math.cosh(m.beta.item())),
    "offset": model_with(offset=lambda m: m.beta.item()),
    "field": model_with(site=lambda m: torch.exp(m.beta * m.h.item() * SPINS)),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("model", CUT.values(), ids=CUT)
@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_a_cut_graph_is_an_error(model, method):
    with pytest.raises(ValueError, match=r"autograd cannot follow.*NumPy"):
        observables(model, HOTRG(4), (4, 4), method=method)


def test_a_cut_graph_still_has_values_and_finite_differences():
    found = observables(CUT["numpy"], HOTRG(16), (4, 4), "energy", method="finite_difference")
    assert_matches(found, observables(Ising(0.3), HOTRG(16), (4, 4), "energy"), rel=1e-9)


def test_a_constant_that_cancels_between_weights_and_offset_is_no_cut():
    model = model_with(
        link=lambda m: torch.exp(m.beta * PAIRS - m.beta.item()), offset=lambda m: 2 * m.beta.item()
    )
    expected = observables(Ising(0.3), HOTRG(8), (4, 4))
    assert_matches(observables(model, HOTRG(8), (4, 4)), expected, rel=1e-11, abs=1e-14)


def test_weights_that_ignore_a_coupling():
    fixed = model_with(link=lambda m: torch.exp(0.3 * PAIRS), site=lambda m: torch.ones(2))
    with pytest.raises(ValueError, match=r"do not depend on self\.beta"):
        observables(fixed, HOTRG(4), (4, 4), "energy")
    with flagged("unused_coupling", match=r"self\.h"):
        observables(model_with(site=lambda m: torch.ones(2)), HOTRG(4), (4, 4), "magnetization")
