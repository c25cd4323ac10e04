"""No result depends on the gauge of its input, or on the signs of its couplings."""

import math

import pytest
import torch
from helpers import BETA_C, TRUNCATORS, assert_matches, close, coarse, each, flagged, leaf, rand
from random_models import transfer_matrix_ln_z
from reference import hard_cases

from torchtrg import ATRG, HOTRG, TRG, SuperQ, observables, with_charges
from torchtrg.exact import kaufman
from torchtrg.models import O2, Clock, Ising, Potts, SpinModel
from torchtrg.truncators import two_sided

each_scheme = pytest.mark.parametrize("kind", [HOTRG, TRG, ATRG])
SPINS = torch.tensor([1.0, -1.0], dtype=torch.float64)


def regauged(tensor, *gauges):
    for nu, gauge in enumerate(gauges):
        tensor = tensor.to(gauge.dtype)
        for axis, matrix in enumerate((gauge.T, gauge.inverse()), start=2 * nu):
            tensor = (tensor.movedim(axis, -1) @ matrix).movedim(-1, axis)
    return tensor


def hard_squares(activity):
    tensor = torch.zeros(2, 2, 2, 2, dtype=torch.float64)
    tensor[:, 0, :, 0], tensor[0, 1, 0, 1] = 1, activity
    return tensor


@pytest.mark.parametrize(
    "case", [c for c in hard_cases() if c.couplings["beta"] < 0], ids=lambda c: f"{c.name},{c}"
)
@pytest.mark.parametrize(("kind", "tolerance"), [(HOTRG, 1e-6), (TRG, 1e-6), (ATRG, 1e-4)])
@pytest.mark.sampled(2)
def test_repulsion_in_a_field(case, kind, tolerance):
    tolerance *= 100 if case.name == "clock" else 1  # five states, which 16 hold less well
    found = observables(case.model(), kind(16), case.shape, list(case.values))
    assert_matches(found, case.values, rel=tolerance)


@each(TRUNCATORS)
@pytest.mark.sampled(3)
def test_every_truncator_with_weights_of_either_sign(truncator):
    scheme = HOTRG(16, truncator)
    assert scheme(Ising(-3, h=4), (8, 8)).item() == close(6.40759088, abs=1e-8)
    scheme = HOTRG([16] * 5 + [8], truncator)
    assert scheme(Ising(-0.5, h=4), (32, 32)).item() == close(1.428508, abs=1e-6)
    assert scheme(hard_squares(-0.1), (16, 16)).item() == close(-0.149004, abs=1e-6)


@pytest.mark.parametrize(
    "model", [Ising(-1, h=-3), Potts(-2, h=-4, q=3), Clock(-1, h=3, q=5)], ids=str
)
@pytest.mark.sampled(2)
def test_an_ordered_antiferromagnet_has_a_positive_z_on_which_the_schemes_agree(model):
    assert HOTRG(16)(model, (256, 256)).item() == close(TRG(24)(model, (256, 256)), rel=1e-4)


def test_repulsion_in_three_dimensions():
    """The staggered state gives 3, and every second spin can flip with the weight e^-2."""
    model = Ising(-1, h=5, dim=3)
    found = HOTRG(6)(model, (8, 8, 8)).item()
    assert found == close(ATRG(12)(model, (8, 8, 8)), abs=5e-4)
    assert 3 + math.log1p(math.exp(-2)) / 2 < found < 3.07
    exact = transfer_matrix_ln_z([-SPINS.outer(SPINS)] * 3, -5 * SPINS, (2, 4, 8))
    assert HOTRG(6)(model, (2, 4, 8)).item() == close(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("beta", "h", "factors"), [(-30, 4, (1, 1)), (-20, 2.02, (1, 0.01)), (-2, 1, (1, -0.6))]
)
def test_weights_that_span_more_than_the_digits_of_a_float(beta, h, factors):
    links = [beta * j * SPINS.outer(SPINS) for j in factors]
    exact = transfer_matrix_ln_z(links, beta * h * SPINS, (8, 8))
    assert HOTRG(16)(Ising(beta, h, anisotropy=factors), (8, 8)).item() == close(exact, abs=1e-6)


def test_weights_beyond_the_range_of_a_float_are_refused_only_where_they_matter():
    with pytest.raises(OverflowError, match="repulsion"):
        HOTRG(4)(Ising(-200, h=3), (8, 8))
    found = observables(Ising(-200, h=5), HOTRG(4), (8, 8), ["ln_z", "energy", "magnetization"])
    assert_matches(found, {"ln_z": 600, "energy": 3, "magnetization": -1}, rel=1e-12)
    assert HOTRG(4)(Ising(200, h=3), (8, 8)).item() == close(1000, rel=1e-14)


def test_a_potential_that_tames_a_huge_link_weight():
    class Gaussian(SpinModel):
        NODES = torch.linspace(-15, 15, 61, dtype=torch.float64)

        def link_weight(self, direction):
            return torch.exp(self.beta * self.NODES.outer(self.NODES))

        def site_weight(self):
            return 0.5 * torch.exp(-(self.NODES**2))

    momenta = 2 * math.pi / 16 * torch.arange(16, dtype=torch.float64)
    exact = (math.pi / (1 - 0.4 * momenta.cos())).log().mean() / 2
    assert HOTRG(4)(Gaussian(beta=0.4, dim=1), (16,)).item() == close(exact, rel=1e-12)


@pytest.mark.parametrize(("activity", "exact"), [(1, 0.407495101), (-0.1, -0.149004177)])
@pytest.mark.parametrize(("kind", "tolerance"), [(HOTRG, 1e-9), (TRG, 1e-9), (ATRG, 2e-8)])
@pytest.mark.sampled(3)
def test_hard_squares(activity, exact, kind, tolerance):
    tolerance = tolerance if activity > 0 else 5e-7  # all the digits that strips give
    assert kind(16)(hard_squares(activity), (16384, 16384)).item() == close(exact, abs=tolerance)


def test_a_tensor_with_no_gauge_of_least_norm_keeps_its_derivatives():
    """ln Z = z - 5 z^2 / 2 + ... for hard squares of activity z."""
    activity = leaf(0.0)
    (first,) = torch.autograd.grad(
        HOTRG(16)(hard_squares(activity), (4, 4)), activity, create_graph=True
    )
    assert first.item() == close(1, rel=1e-10)
    assert torch.autograd.grad(first, activity)[0].item() == close(-5, rel=1e-8)


@each_scheme
@pytest.mark.parametrize("skew", [math.e, 1e12])
@pytest.mark.sampled(2)
def test_the_critical_ising_tensor_in_a_skewed_gauge(kind, skew):
    gauge = torch.diag(torch.tensor([skew, 1 / skew], dtype=torch.float64))
    tensor, shape = Ising(BETA_C)(), (256, 256)
    found = kind(16)(regauged(tensor, gauge, gauge), shape).item()
    assert found == close(kaufman(BETA_C, shape), abs=3e-6 if kind is ATRG else 6e-7)
    assert found == close(kind(16)(tensor, shape), abs=1e-10)


@coarse
@pytest.mark.parametrize(
    "scheme",
    [*(HOTRG(5, truncator) for truncator in TRUNCATORS.values()), TRG(5), ATRG(5)],
    ids=[*TRUNCATORS, "trg", "atrg"],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.sampled(3)
def test_a_random_gauge_changes_nothing(scheme, dtype):
    for tensor in (Ising(0.42, 0.1)(), rand(3, 3, 3, 3)):
        gauges = torch.randn(2, len(tensor), len(tensor), dtype=dtype)
        found = scheme(regauged(tensor, *gauges), (32, 32))
        assert found.item() == close(scheme(tensor, (32, 32)), rel=1e-11)


@each_scheme
def test_a_gauge_that_moves_with_the_coupling_changes_no_derivative(kind):
    start, drift = torch.randn(2, 2, 2, dtype=torch.float64)

    def derivatives(skew):
        beta = leaf(-0.4)
        gauge = torch.eye(2) + skew * (start + beta**2 * drift)
        tensor = regauged(Ising(beta, 2.0)(), gauge, gauge.T)
        (first,) = torch.autograd.grad(kind(4)(tensor, (16, 16)), beta, create_graph=True)
        return [first.item(), torch.autograd.grad(first, beta)[0].item()]

    assert derivatives(0.5) == pytest.approx(derivatives(0.0), rel=1e-7)


@coarse
def test_charges_survive_the_gauge(always_blocked):
    tensor = O2(0.9, 0.4, n_max=2)()
    gauge = torch.diag(torch.tensor([9.0, 0.2, 1.0, 3.0, 0.1], dtype=torch.float64))
    site = with_charges(regauged(tensor, gauge, gauge), [-2, -1, 0, 1, 2])
    assert HOTRG(7)(site, (8, 8)).item() == close(HOTRG(7)(tensor, (8, 8)), rel=1e-11)


@each_scheme
@pytest.mark.parametrize("method", ["forward", "finite_difference"])
@pytest.mark.sampled(3)
def test_the_methods_agree_through_the_gauge_and_two_sided_cuts(kind, method):
    model, names = Ising(-0.5, h=4), ["energy", "specific_heat"]
    expected = observables(model, kind(4), (8, 8), names)
    assert kind is TRG or any(step.two_sided for step in expected.record)
    found = observables(model, kind(4), (8, 8), names, method=method)
    assert_matches(found, expected, rel=1e-9 if method == "forward" else 1e-5)


@each(TRUNCATORS)
def test_frozen_projectors_give_the_energy(truncator):
    found = observables(Ising(-1, 3.9), HOTRG(8, truncator), (8, 8), "energy", method="impurity")
    assert found["energy"].item() == close(1.937201797, rel=2e-4)


def test_the_record_names_two_sided_cuts_and_superq_keeps_those_it_can_do():
    assert "two-sided" in str(HOTRG(8).run(hard_squares(-0.1), (64, 64)).record)
    for model in (Ising(0.44), O2(1.0, 0.5)):
        assert not any(step.two_sided for step in HOTRG(16, SuperQ()).run(model, (64, 64)).record)


@pytest.mark.parametrize("model", [hard_squares(-0.1), O2(1.0, 0.5)], ids=["needed", "not"])
def test_the_quick_bound_on_a_links_loss_changes_no_decision(model, monkeypatch):
    records = []
    for large in (0, 10**6):
        monkeypatch.setattr(two_sided, "BOUND_FROM", large)
        records.append([step.two_sided for step in HOTRG(12).run(model, (64, 64)).record])
    assert records[0] == records[1]


def test_a_gauge_that_has_cost_the_input_its_digits_is_flagged():
    gauge = torch.tensor([[1, 1], [1, 1.002]], dtype=torch.float64)
    with flagged("skewed_gauge"):
        HOTRG(8)(regauged(Ising(0.4)(), gauge, gauge), (16, 16))
