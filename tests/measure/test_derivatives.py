import math

import pytest
import torch
from helpers import TRUNCATORS, assert_matches, close, coarse, each, enumerated, flagged, leaf
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp

from torchtrg import ATRG, HOTRG, TRG, observables
from torchtrg.exact import kaufman
from torchtrg.models import O2, Ising, Potts

COUPLINGS = torch.tensor([0.8, 0.3], dtype=torch.float64)


@each(TRUNCATORS)
@pytest.mark.parametrize("mu", [0.0, 0.3], ids=["degenerate", "generic"])
@pytest.mark.sampled(3)
def test_gradcheck_through_a_run(truncator, mu):
    def ln_z(beta):
        return HOTRG(5, truncator)(O2(beta, mu, n_max=1), (4, 4))

    assert torch.autograd.gradcheck(ln_z, leaf(0.8), atol=1e-7, rtol=1e-6)
    assert torch.autograd.gradgradcheck(ln_z, leaf(0.8), atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("scheme", [TRG(7), ATRG(7)], ids=lambda s: type(s).__name__)
def test_the_cheaper_schemes_under_gradgradcheck_and_hessian(scheme):
    def ln_z(couplings):
        return scheme(O2(*couplings, n_max=1), (2, 2))

    assert torch.autograd.gradgradcheck(
        ln_z, COUPLINGS.clone().requires_grad_(), atol=1e-7, rtol=1e-6
    )
    expected = torch.autograd.functional.hessian(ln_z, COUPLINGS)
    torch.testing.assert_close(hessian(ln_z)(COUPLINGS), expected, rtol=1e-9, atol=0)


def test_every_transform_gives_the_same_mixed_derivatives():
    def ln_z(couplings):
        return HOTRG(5)(O2(*couplings, n_max=1), (4, 4))

    assert torch.autograd.gradgradcheck(
        ln_z, COUPLINGS.clone().requires_grad_(), atol=1e-7, rtol=1e-6
    )
    first = torch.autograd.functional.jacobian(ln_z, COUPLINGS)
    second = torch.autograd.functional.hessian(ln_z, COUPLINGS)
    assert second.abs().min() > 0.01
    ones = torch.ones_like(COUPLINGS)
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(ln_z(forward_ad.make_dual(COUPLINGS, ones))).tangent
    torch.testing.assert_close([dual, jvp(ln_z, (COUPLINGS,), (ones,))[1]], [first.sum()] * 2)
    torch.testing.assert_close([grad(ln_z)(COUPLINGS), jacfwd(ln_z)(COUPLINGS)], [first] * 2)
    for transform in (
        hessian(ln_z),
        jacfwd(jacfwd(ln_z)),
        jacrev(jacfwd(ln_z)),
        jacrev(jacrev(ln_z)),
    ):
        torch.testing.assert_close(transform(COUPLINGS), second, rtol=1e-9, atol=0)


def test_an_outer_transform_in_the_field_is_not_lost(always_blocked):
    def ln_z(beta, h):
        return HOTRG(6, derivative_order=3)(Ising(beta, h), (4, 4))

    beta, h = torch.tensor([0.3, 0.0], dtype=torch.float64)
    expected = observables(Ising(0.3), HOTRG(6), (4, 4), "susceptibility")["susceptibility"] * 0.3
    for outer in (grad, jacfwd):
        inner = jacfwd(lambda h: jvp(lambda b: ln_z(b, h), (beta,), (beta,))[0])
        assert outer(inner)(h).item() == close(expected, rel=1e-10)


def test_vmap_over_couplings_raises():
    with pytest.raises(RuntimeError, match="vmap"):
        torch.func.vmap(lambda beta: HOTRG(4)(Ising(beta), (4, 4)))(COUPLINGS)


def nth_derivative(function, x, n):
    x = leaf(x)
    value = function(x)
    for _ in range(n):
        (value,) = torch.autograd.grad(value, x, create_graph=True)
    return value.item()


@pytest.mark.parametrize("make", [HOTRG, TRG, ATRG])
@pytest.mark.sampled(2)
def test_fourth_order_on_request_and_an_error_beyond(make):
    def ln_z(beta, order=4):
        return make(3, derivative_order=order)(Ising(beta), (4, 4) if make is HOTRG else (2, 2))

    step = 1e-3
    second = [nth_derivative(ln_z, 0.4 + k * step, 2) for k in (-1, 0, 1)]
    assert nth_derivative(ln_z, 0.4, 4) == close(
        (second[0] - 2 * second[1] + second[2]) / step**2, rel=1e-3
    )
    with pytest.raises(RuntimeError, match="derivative_order=3"):
        nth_derivative(lambda beta: ln_z(beta, 2), 0.4, 3)
    with pytest.raises(RuntimeError, match="derivative_order=2"):
        jacfwd(jacfwd(lambda beta: ln_z(beta, 1)))(COUPLINGS[1])


@pytest.mark.parametrize("scheme", [HOTRG(3), TRG(3), ATRG(3)], ids=lambda s: type(s).__name__)
@pytest.mark.parametrize("model", [O2(0.9, 0.4, n_max=2), Ising(0.42)], ids=str)
@pytest.mark.sampled(3)
def test_the_methods_agree(scheme, model):
    shape = (4, 4) if isinstance(scheme, HOTRG) else (2, 2)
    names = ["energy", "specific_heat", "density" if "mu" in model.couplings else "susceptibility"]
    backprop = observables(model, scheme, shape, names)
    assert_matches(
        observables(model, scheme, shape, names, method="forward"), backprop, rel=1e-10, abs=1e-13
    )
    differences = observables(model, scheme, shape, names, method="finite_difference")
    assert_matches(differences, backprop, rel=1e-5, abs=1e-9)


def test_finite_differences_stay_on_one_side_of_a_change_of_rank():
    model, shape, names = Ising(0.4), (8, 8), ["energy", "specific_heat"]
    discarded = HOTRG(16, tolerance=1e-2).run(model, shape).record.discarded
    scheme = HOTRG(16, tolerance=discarded / 2 * (1 + 1e-9))  # on the brink of keeping more
    down, up = (scheme.run(Ising(beta), shape).record for beta in (0.39999, 0.40001))
    assert [step.ranks for step in down] != [step.ranks for step in up]
    found = observables(model, scheme, shape, names, method="finite_difference")
    assert_matches(found, observables(model, scheme, shape, names), rel=1e-6)


def test_impurities_are_exact_at_full_rank_and_miss_the_frames_otherwise():
    model, names = Ising(0.4), ["energy", "specific_heat"]
    assert_matches(
        observables(model, HOTRG(16), (4, 4), names, method="impurity"),
        observables(model, HOTRG(16), (4, 4), names),
        rel=1e-12,
    )
    found = observables(model, HOTRG(16), (128, 128), names, method="impurity")
    assert found["energy"].item() == close(-1.10607920374579, rel=1e-4)
    assert 0.03 < abs(found["specific_heat"] / 0.861698356830764 - 1) < 0.25


def test_second_derivatives_keep_their_digits_on_a_huge_lattice():
    found = observables(Ising(0.6), HOTRG([16] * 12 + [6]), (2**30, 2**30), "specific_heat")
    assert found["specific_heat"].item() == close(0.313445358126167, rel=5e-6)


@coarse
@pytest.mark.allows("heavy_cut")
@pytest.mark.parametrize("beta", [1e-6, 1e-3, 0.1, 2, 10, 50])
@pytest.mark.sampled(3)
def test_every_observable_is_finite_and_sane(beta):
    ising = observables(Ising(beta), HOTRG(8), (64, 64))
    assert ising["ln_z"].item() == close(kaufman(beta, (64, 64)), rel=1e-8)
    if beta < 0.01:
        assert_matches(ising, {"energy": -2 * beta, "specific_heat": 2 * beta**2}, rel=1e-5)
        assert ising["susceptibility"].item() == close(beta * (1 + 4 * beta), rel=1e-4)
    if beta > 5:
        assert_matches(ising, {"energy": -2, "susceptibility": 4096 * beta}, rel=1e-10)
    o2 = observables(O2(beta, 0.1, n_max=6), HOTRG(7), (16, 16))
    assert all(map(math.isfinite, o2.values()))
    assert -2.1 < o2["energy"] < 0


@pytest.mark.parametrize("model", [Ising(0.0), O2(0.0), Potts(0.0, q=3)], ids=str)
def test_infinite_temperature_has_a_value_and_refuses_derivatives(model):
    states = getattr(model, "q", 1)
    assert HOTRG(4)(model, (8, 8)).item() == close(math.log(states), abs=1e-14)
    with pytest.raises(ValueError, match="beta = 1e-6"):
        observables(model, HOTRG(4), (8, 8), "energy")


def test_entropy_and_free_energy_follow_their_definitions():
    found = observables(O2(0.7, 0.4, n_max=2), HOTRG(6), (4, 4))
    assert found["free_energy"].item() == close(-found["ln_z"] / 0.7, rel=1e-14)
    entropy = found["ln_z"] + 0.7 * found["energy"] - 0.4 * found["density"]
    assert found["entropy"].item() == close(entropy, rel=1e-14)


@pytest.mark.parametrize("h", [0.0, 0.2])
def test_binder_cumulant_against_enumeration(h):
    spins = torch.tensor([1.0, -1.0], dtype=torch.float64)

    def z(source):
        return enumerated(
            [torch.exp(0.4 * spins.outer(spins))] * 2, torch.exp(source * spins), (2, 4)
        )

    m0, m2, m4 = (nth_derivative(z, 0.4 * h, n) for n in (0, 2, 4))
    found = observables(Ising(0.4, h), HOTRG(16), (2, 4), "binder")
    assert found["binder"].item() == close(1 - m4 * m0 / (3 * m2**2), rel=1e-11)


@pytest.mark.long
def test_binder_cumulant_at_the_transition():
    """0.61069 is the universal value (Salas and Sokal, J. Stat. Phys. 98, 551)."""
    found = observables(Ising(0.4406867935), HOTRG(12), (32, 32), "binder")
    assert found["binder"].item() == close(0.61069, rel=3e-3)


@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_observables_stay_in_the_graph_of_a_parameter(method):
    model = Ising(torch.nn.Parameter(torch.tensor(0.4, dtype=torch.float64)))
    observables(model, HOTRG(6), (8, 8), "specific_heat", method=method)["specific_heat"].backward()
    up, down = (
        observables(Ising(b), HOTRG(6), (8, 8))["specific_heat"] for b in (0.40001, 0.39999)
    )
    assert model.beta.grad.item() == close((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_observables_work_with_gradients_switched_off(mode, method):
    with mode():
        energy = observables(Ising(0.44), HOTRG(16), (4, 4), "energy", method=method)["energy"]
    assert energy.item() == close(-1.56284702810384, rel=1e-12)


def test_a_near_crossing_is_reported():
    with flagged("crossing", match="specific_heat is 1.587.*but 1.607"):
        observables(Ising(0.45), HOTRG(16), (256, 256), "specific_heat")
