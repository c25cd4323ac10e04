import cmath
import math

import numpy as np
import pytest
import torch
from helpers import assert_matches, close, contracted, enumerated, flagged, leaf, rand
from random_models import transfer_matrix_ln_z
from scipy.integrate import quad

from torchtrg import ATRG, HOTRG, TRG, observables
from torchtrg.models import O2, Clock, Ising, Phi4, Potts, SixVertex, SpinModel
from torchtrg.models.shared.bessel import scaled_bessel


def angles(q):
    return 2 * math.pi / q * torch.arange(q, dtype=torch.float64)


def by_enumeration(weights, beta, h, shape):
    """ln Z, energy, specific heat and susceptibility of weights(beta, h) = (links, site)."""
    b, f = leaf(beta), leaf(h)
    z = enumerated(*weights(b, f), shape).log() / math.prod(shape)
    d_beta, d_h = torch.autograd.grad(z, (b, f), create_graph=True)
    return {
        "ln_z": z,
        "energy": -d_beta,
        "specific_heat": beta**2 * torch.autograd.grad(d_beta, b, retain_graph=True)[0],
        "susceptibility": torch.autograd.grad(d_h, f)[0] / beta,
    }


@pytest.mark.parametrize(("beta", "h"), [(0.6, 0.0), (-0.5, 0.3)])
@pytest.mark.parametrize(("q", "shape"), [(3, (2, 4)), (4, (3, 2)), (5, (5,)), (3, (2, 2, 2))])
@pytest.mark.parametrize("kind", [Potts, Clock])
@pytest.mark.sampled(2)
def test_potts_and_clock_against_enumeration(kind, q, shape, beta, h):
    alignment = torch.eye(q).double() if kind is Potts else (angles(q)[:, None] - angles(q)).cos()
    factors = [1.0, 0.7, 1.2][: len(shape)]

    def weights(beta, h):
        return [(beta * j * alignment).exp() for j in factors], (beta * h * alignment[0]).exp()

    model = kind(beta, h, len(shape), q=q, anisotropy=factors)
    assert not model().is_complex()
    assert_matches(
        observables(model, HOTRG(32), shape), by_enumeration(weights, beta, h, shape), rel=1e-10
    )


class Lopsided(SpinModel):
    """A link that is neither symmetric nor positive."""

    LINK = torch.tensor([[1.0, 0.3, -0.2], [0.6, 0.9, 0.1], [0.2, 0.4, 1.1]], dtype=torch.float64)

    def __init__(self, beta, h=0, dim=2):
        super().__init__(beta=beta, h=h, dim=dim)

    def link_weight(self, direction):
        return self.LINK + self.beta**2 * self.LINK.roll(direction, 0).T

    def site_weight(self):
        return torch.exp(self.beta * self.h * torch.arange(3))


class Chiral(Lopsided):
    """Z_3 symmetric, with a degenerate link spectrum at h = 0 that h splits."""

    def link_weight(self, direction):
        return torch.exp(self.beta * torch.cos(angles(3)[:, None] - angles(3) + self.h))

    def site_weight(self):
        return torch.ones(3, dtype=torch.float64)

    def symmetry(self):
        return [1, 2, 0]


@pytest.mark.parametrize(("kind", "h"), [(Lopsided, 0.2), (Chiral, 0.0), (Chiral, 0.3)])
@pytest.mark.parametrize("scheme", [HOTRG(32), ATRG(81)], ids=["hotrg", "atrg"])
@pytest.mark.sampled(3)
def test_a_users_model_against_enumeration(kind, h, scheme):
    def weights(beta, h):
        model = kind(beta, h)
        return [model.link_weight(0), model.link_weight(1)], model.site_weight()

    found = observables(kind(0.5, h), scheme, (2, 2))
    assert_matches(found, by_enumeration(weights, 0.5, h, (2, 2)), rel=1e-9)


class AshkinTeller(Lopsided):
    """The field is along neither axis of the square that the four states form."""

    def link_weight(self, direction):
        cosines = (angles(4)[:, None] - angles(4)).cos()
        return torch.exp(self.beta * (2 * cosines + cosines**2))

    def site_weight(self):
        return torch.exp(self.beta * self.h * self.h.new_tensor([1, 1, -1, -1]))

    def symmetry(self):
        return [1, 2, 3, 0]


@pytest.mark.parametrize("h", [0.0, 0.2])
def test_a_symmetry_that_the_field_breaks_leaves_the_results_real(h):
    def weights(beta, h):
        model = AshkinTeller(beta, h)
        return [model.link_weight(0)] * 2, model.site_weight()

    found = observables(AshkinTeller(0.3, h), HOTRG(16), (2, 2))
    assert not any(value.is_complex() for value in found.values())
    assert_matches(found, by_enumeration(weights, 0.3, h, (2, 2)), rel=1e-9)


def test_a_weight_that_follows_a_tensor_outside_the_couplings(always_blocked):
    field = leaf(0.0)

    class Closure(Ising):
        def site_weight(self):
            return torch.stack([field.exp(), (-field).exp()])

    (first,) = torch.autograd.grad(HOTRG(16)(Closure(0.44), (4, 4)), field, create_graph=True)
    assert torch.autograd.grad(first, field)[0].item() == close(5.34881195904006 / 0.44, rel=1e-11)


def test_potts_and_clock_reduce_to_ising():
    ising = HOTRG(8)(Ising(0.4), (64, 64)).item()
    assert HOTRG(8)(Potts(0.8, q=2), (64, 64)).item() == close(ising + 0.8, rel=1e-13)
    assert TRG(20)(Clock(0.6, q=4), (256, 256)).item() == close(2 * 0.790559070951263, rel=1e-5)


def test_the_critical_potts_model():
    assert TRG(20)(Potts(math.log(1 + 3**0.5), q=3), (1024, 1024)).item() == close(2.0702, abs=5e-5)


def test_ice():
    assert TRG(24)(SixVertex(), (1024, 1024)).item() == close(1.5 * math.log(4 / 3), rel=1e-4)


def test_six_vertex_against_a_count_of_arrows():
    z = 0.0
    for arrows in np.ndindex(*[2] * 12):
        right, up = np.reshape(arrows, (2, 2, 3))
        left, down = np.roll(right, 1, 0), np.roll(up, 1, 1)
        if (left + down == right + up).all():
            z += np.where(left != right, 1.3, np.where(left == down, 0.7, 1.1)).prod()
    assert HOTRG(16)(SixVertex(0.7, 1.1, 1.3), (2, 3)).item() == close(math.log(z) / 6, rel=1e-13)


@pytest.mark.parametrize("shape", [(16,), (2, 4), (2, 2, 1)])
@pytest.mark.sampled(2)
def test_phi4_without_interaction_is_gaussian(shape):
    momenta = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape))
    hopping = sum(map(np.cos, momenta))
    exact = {
        "ln_z": np.log(np.pi / (1 - 0.1 * hopping)).mean() / 2,
        "energy": -(hopping / (1 - 0.1 * hopping)).mean() / 2,
        "susceptibility": 0.1 / (2 - 0.2 * len(shape)),
    }
    found = observables(Phi4(0.1, lam=0, dim=len(shape)), HOTRG(20), shape, list(exact))
    assert_matches(found, exact, rel=1e-9)


def test_phi4_against_gauss_legendre_quadrature():
    nodes, measure = (torch.from_numpy(2.8 * x) for x in np.polynomial.legendre.leggauss(80))

    def ln_z(beta):
        site = measure * torch.exp(-(nodes**2) - 1.1 * (nodes**2 - 1) ** 2 + beta * 0.2 * nodes)
        step = site[:, None] * torch.exp(
            2 * beta * nodes.outer(nodes)
        )  # 2x2 is a ring of double links
        return torch.linalg.matrix_power(step, 4).trace().log() / 4

    beta = leaf(0.6)
    exact = {"ln_z": ln_z(beta), "energy": -torch.autograd.grad(ln_z(beta), beta)[0]}
    assert_matches(
        observables(Phi4(0.6, 0.2, lam=1.1), HOTRG(16), (2, 2), list(exact)), exact, rel=1e-11
    )


@pytest.mark.parametrize("x", [0.0, 1e-6, 0.3, -4.0, 50.0, 800.0])
def test_bessel_functions_and_their_derivatives(x):
    argument, orders = leaf(x), [0, 1, -2, 5]
    for place, n in enumerate(orders):
        value = scaled_bessel(orders, argument)[0][place]
        for k in range(6):

            def integrand(t, k=k, n=n):
                return math.exp(x * math.cos(t) - abs(x)) * math.cos(t) ** k * math.cos(n * t)

            integral, _ = quad(integrand, 0, math.pi, epsabs=1e-13, points=[0.05, 0.2])
            assert value.item() == close(integral / math.pi, rel=1e-12, abs=1e-15)
            (value,) = torch.autograd.grad(value, argument, create_graph=True)


@pytest.mark.parametrize(("beta", "mu"), [(1.0, 0.0), (0.5, 4.0), (800.0, 0.2), (-2.0, 0.5)])
def test_the_currents_of_o2_follow_mu(beta, mu):
    """One site that is its own neighbour has Z = exp(beta cosh mu)."""
    found = observables(O2(beta, mu, dim=1), HOTRG(4), (1,), ["ln_z", "density"])
    exact = {"ln_z": beta * math.cosh(mu), "density": beta * math.sinh(mu)}
    assert_matches(found, exact, rel=1e-11, abs=1e-13)


def test_o2_stays_small_in_high_dimensions_and_says_when_that_hurts():
    assert O2(0.45, 0.5, dim=3)().numel() < 2e6
    assert O2(0.3, 0.5, dim=4)().numel() < 1e6
    with flagged("link_cut"):
        O2(20.0, dim=3)()


def o2_by_angles(beta, mu, twist=0.0):
    """2x2, on a grid of angles that is exact to round-off."""
    difference = angles(18)[:, None] - angles(18)
    links = [torch.exp(beta * torch.cos(difference + shift)) for shift in (twist / 2, -1j * mu)]
    return enumerated(
        [link.to(torch.complex128) for link in links], torch.ones(18).double() / 18, (2, 2)
    )


@pytest.mark.parametrize("method", ["backprop", "forward", "finite_difference"])
@pytest.mark.parametrize(("beta", "mu"), [(0.7, 0.4j), (0.5 + 0.3j, 0.2)])
@pytest.mark.sampled(3)
def test_complex_o2(beta, mu, method):
    def z(beta, mu):
        return cmath.log(o2_by_angles(beta, mu).item()) / 4

    exact = {
        "ln_z": z(beta, mu),
        "energy": (z(beta - 1e-5, mu) - z(beta + 1e-5, mu)) / 2e-5,
        "density": (z(beta, mu + 1e-5) - z(beta, mu - 1e-5)) / 2e-5,
    }
    assert_matches(
        observables(O2(beta, mu), HOTRG(24), (2, 2), list(exact), method=method), exact, rel=1e-8
    )


@pytest.mark.parametrize("scheme", [HOTRG(16), TRG(16), ATRG(64)], ids=lambda s: type(s).__name__)
@pytest.mark.sampled(2)
def test_complex_beta_against_enumeration(scheme):
    spins, beta = torch.tensor([1.0, -1.0], dtype=torch.float64), 0.3 + 0.2j
    shape = (2, 2) if isinstance(scheme, TRG) else (2, 4)

    def z(beta):
        return enumerated(
            [torch.exp(beta * spins.outer(spins))] * 2, torch.exp(beta * 0.1 * spins), shape
        )

    found, volume = observables(Ising(beta, 0.1), scheme, shape), math.prod(shape)
    assert (found["ln_z"] * volume).exp().item() == close(z(beta), rel=1e-12)
    ours, theirs = leaf(beta, torch.complex128), leaf(beta, torch.complex128)
    scheme(Ising(ours, 0.1), shape).real.backward()
    (z(theirs).abs().log() / volume).backward()
    assert ours.grad.item() == close(theirs.grad, rel=1e-11)
    assert found["energy"].item() == close(-theirs.grad.conj(), rel=1e-11)


@pytest.mark.parametrize(("scheme", "tolerance"), [(HOTRG, 1e-6), (TRG, 1e-7), (ATRG, 1e-7)])
@pytest.mark.sampled(3)
def test_complex_beta_on_a_large_lattice_continues_onsager(scheme, tolerance):
    scheme = scheme([12] * 6 + [6])
    beta, k = 0.25 + 0.05j, 2 * np.pi * np.arange(64) / 64

    def z(beta):
        inside = np.cosh(2 * beta) ** 2 - np.sinh(2 * beta) * np.add.outer(np.cos(k), np.cos(k))
        return np.log(2) + np.log(inside).mean() / 2

    found = observables(Ising(beta), scheme, (64, 64), ["ln_z", "specific_heat"])
    assert found["ln_z"].item() == close(z(beta), rel=tolerance)
    curvature = (z(beta + 1e-4) - 2 * z(beta) + z(beta - 1e-4)) / 1e-8
    assert found["specific_heat"].item() == close(beta**2 * curvature, rel=1e-3)


def test_a_twist_and_the_helicity_modulus():
    def z(twist):
        return o2_by_angles(0.8, 0.3, twist).real.log().item() / 4

    model = O2(0.8, 0.3)
    assert HOTRG(24)(model, (2, 2), twist=(0.9, 0)).item() == close(z(0.9), rel=1e-10)
    found = observables(model, HOTRG(24), (2, 2), ["helicity_modulus", "density"])
    assert found["helicity_modulus"].item() == close(
        -4 * 2 * (z(1e-3) - z(0)) / 1e-6 / 0.8, rel=1e-6
    )


@pytest.mark.parametrize("scheme", [HOTRG(13), TRG(13), ATRG(13)], ids=lambda s: type(s).__name__)
def test_the_helicity_modulus_is_the_response_to_mu_in_another_direction(scheme):
    found = observables(
        O2(1.0, n_max=3), scheme, (4, 4), ["helicity_modulus", "number_susceptibility"]
    )
    assert found["helicity_modulus"].item() == close(found["number_susceptibility"], rel=3e-2)


@pytest.mark.parametrize(("scheme", "code"), [(HOTRG(15), "heavy_cuts"), (TRG(15), "stiffness")])
@pytest.mark.sampled(2)
def test_too_few_currents_for_spin_waves_are_flagged(scheme, code):
    """A cold link carries more currents than 15 states hold, and the modulus comes out 12% low."""
    with flagged(code):
        observables(O2(5.0, n_max=10), scheme, (8, 8), "helicity_modulus")


def test_the_helicity_modulus_vanishes_in_the_massive_phase():
    found = observables(O2(0.7, n_max=4), HOTRG(15), (32, 32), "helicity_modulus")
    assert abs(found["helicity_modulus"]) < 1e-3


def test_a_stiffness_that_many_steps_wear_down_is_flagged():
    """It is 0.80 on every large lattice, and comes out as 0.72."""
    with flagged("stiffness"):
        observables(O2(1.5, n_max=4), TRG(16), (256, 256), "helicity_modulus")


@pytest.mark.long
def test_the_helicity_modulus_against_a_transfer_matrix_of_twisted_angles():
    difference, site = angles(13)[:, None] - angles(13), torch.zeros(13, dtype=torch.float64)

    def z(twist):
        links = torch.cos(difference), torch.cos(difference + twist / 4)
        return transfer_matrix_ln_z(links, site, (3, 4)).item()

    found = observables(O2(1.0), HOTRG(48), (4, 3), "helicity_modulus")
    assert found["helicity_modulus"].item() == close(-32 * (z(4e-3) - z(0)) / 4e-3**2, rel=2e-6)


@pytest.mark.parametrize("scheme", [HOTRG(16), TRG(32), ATRG(64)], ids=lambda s: type(s).__name__)
def test_an_antiperiodic_ising_boundary(scheme):
    spins = torch.cartesian_prod(*[torch.tensor([1.0, -1.0], dtype=torch.float64)] * 16).view(
        -1, 4, 4
    )
    along, across = spins * spins.roll(1, 1), spins * spins.roll(1, 2)
    along[:, 0] *= -1
    exact = (0.4 * (along + 0.6 * across).sum((1, 2))).logsumexp(0) / 16
    found = scheme(Ising(0.4, anisotropy=[1, 0.6]), (4, 4), twist=(math.pi, 0))
    assert found.item() == close(exact, rel=1e-12)


def test_couplings_as_numbers_tensors_and_parameters():
    beta, mu = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64)), leaf(0.2)
    model = O2(beta, 2 * mu)
    assert [name for name, _ in model.named_parameters()] == ["beta"]
    HOTRG(4)(model, (4, 4)).backward()
    found = observables(O2(0.5, 0.4), HOTRG(4), (4, 4), ["energy", "density"])
    assert (beta.grad.item(), mu.grad.item()) == (
        close(-found["energy"], 1e-12),
        close(2 * found["density"], 1e-12),
    )
    assert Ising(0.4)().dtype == torch.float64
    assert Ising(torch.tensor(0.4))().dtype == Ising(0.4).float()().dtype == torch.float32
    assert Ising(0.4j).to(torch.float32)().dtype == torch.complex64


@pytest.mark.parametrize("model", [Ising(0.4, 0.1), O2(0.7, 0.3, n_max=2)], ids=str)
def test_the_site_tensor_gives_the_same_result_as_its_model(model):
    assert HOTRG(6)(model(), (8, 8)).item() == close(HOTRG(6)(model, (8, 8)), rel=1e-12)


def test_a_complex_tensor_against_its_whole_network():
    tensor = rand(2, 2, 3, 3, dtype=torch.complex128)
    assert (HOTRG(27)(tensor, (3, 4)) * 12).exp().item() == close(
        contracted(tensor, (3, 4)), rel=1e-11
    )


def test_a_derivative_is_refused_where_the_rank_of_a_link_jumps():
    with pytest.raises(ValueError, match="link weight is singular"):
        HOTRG(4)(Ising(leaf(0.0)), (4, 4))
    (slope,) = torch.autograd.grad(HOTRG(4)(Ising(beta := leaf(1e-6)), (4, 4)), beta)
    assert slope.item() == close(2e-6, rel=1e-3)
    # The rank of this link is low at every beta, so nothing jumps.
    assert HOTRG(4)(Phi4(leaf(0.01), lam=1.0), (2, 2)).requires_grad


def test_the_default_spin_is_what_the_field_multiplies():
    assert SpinModel.spin_values(Ising(0.3, 0.2)).tolist() == close([1, -1], rel=1e-12)


def test_phi4_asks_before_it_takes_a_huge_grid():
    with pytest.raises(ValueError, match="pass `points`"):
        Phi4(0.4, lam=1e6)()


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize(
    ("fails_for_constants", "error", "message"),
    [(True, RuntimeError, "a numpy mistake"), (False, ValueError, "autograd cannot follow")],
)
def test_a_cut_graph_is_told_from_other_errors_by_what_fails(
    fails_for_constants, error, message, transformed
):
    class Mine(Ising):
        def site_weight(self):
            if fails_for_constants:
                raise RuntimeError("a numpy mistake")
            try:
                self.beta.numpy()
            except RuntimeError:
                raise RuntimeError("any wording") from None
            return super().site_weight()

    def ln_z(beta):
        return HOTRG(4)(Mine(beta), (2, 2))

    with pytest.raises(error, match=message):
        (torch.func.grad(ln_z) if transformed else ln_z)(leaf(0.3))
