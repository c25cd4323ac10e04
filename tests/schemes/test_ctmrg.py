"""CTMRG against exact solutions, strips and Monte Carlo."""

import math

import pytest
import torch
from helpers import BETA_C, PLANE, SPACE, assert_matches, close, flagged, leaf, rand
from random_models import infinite_outcomes, strip_ln_z
from reference import hard_cases, infinite_values

from torchtrg import CTMRG, HOTRG, TRG, correlator, critical, observables
from torchtrg.exact import kaufman, onsager
from torchtrg.models import O2, Clock, Ising, Phi4, Potts, SixVertex, SpinModel
from torchtrg.studies.exact_values import exact_value


def exact(beta, name):
    row = {"model": "ising", "beta": beta, "h": 0, "shape": "infxinf", "settings": ""}
    return exact_value(row, name)


def hard_squares(activity):
    """A particle makes its forward links 1, and needs its backward links 0."""
    tensor = torch.zeros(2, 2, 2, 2, dtype=torch.float64)
    tensor[:, 0, :, 0] = 1
    particle = torch.zeros_like(tensor)
    particle[0, 1, 0, 1] = 1
    return tensor + activity * particle


@pytest.mark.parametrize("beta", [0.1, BETA_C - 0.03, BETA_C + 0.03, 1.0])
@pytest.mark.sampled(2)
def test_ising_off_its_transition_is_exact(beta):
    limits = {
        "ln_z": 1e-13,
        "energy": 1e-10,
        "specific_heat": 1e-8,
        "spontaneous_magnetization": 1e-9,
    }
    found = observables(Ising(beta), CTMRG(32), PLANE, [*limits, "correlation_length"])
    for name, limit in limits.items():
        assert found[name].item() == close(exact(beta, name), abs=limit), name
    length = exact(beta, "correlation_length")
    assert found["correlation_length"].item() == close(length, rel=2e-3 if beta < BETA_C else 2e-2)


@pytest.mark.parametrize(("beta", "direction"), [(0.4, 0), (0.5, 1), (-0.4, 1), (-0.5, 0)])
def test_ising_correlators(beta, direction):
    known = infinite_values("ising", beta=abs(beta), dim=2)
    for name in ("spontaneous_magnetization", "correlation_length"):
        assert exact(abs(beta), name) == close(known[name], rel=1e-9)
    found = correlator(Ising(beta), CTMRG(32), PLANE, [10, 0, 1], direction=direction)
    expected = [known["correlator_10"], 1, math.copysign(known["correlator_1"], beta)]
    assert found.tolist() == close(expected, abs=1e-10)


def test_at_the_transition_ln_z_is_good_and_the_order_is_flagged():
    scheme = CTMRG(32).following()
    assert scheme(Ising(BETA_C), PLANE).item() == close(onsager(BETA_C), abs=3e-9)
    with flagged("drift", match="spontaneous_magnetization"):
        observables(Ising(BETA_C), scheme, PLANE, "spontaneous_magnetization")


@pytest.mark.parametrize("model", [O2(1.2, n_max=2), SixVertex()], ids=["o2", "ice"])
def test_the_correlation_length_of_a_critical_phase_is_flagged(model):
    with flagged("correlation_length"):
        observables(model, CTMRG(12), PLANE, "correlation_length")


def test_o2_with_mu_against_the_worm():
    found = observables(O2(0.9, 0.7), CTMRG(12), PLANE, ["energy", "density"])
    assert_matches(found, infinite_values("o2", beta=0.9, mu=0.7, dim=2), rel=5e-4)


def test_the_density_is_the_slope_of_ln_z_though_the_cuts_are_not_stationary():
    def ln_z(mu):
        return CTMRG(8)(O2(0.9, mu, n_max=4), PLANE)

    assert torch.autograd.gradcheck(ln_z, leaf(0.7), eps=1e-3, atol=3e-6, rtol=0)


def test_o2_below_its_onset_has_no_density_and_no_order():
    model, names = (
        O2(0.5, 0.2, n_max=4),
        ["energy", "density", "number_susceptibility", "magnetization"],
    )
    found = observables(model, CTMRG(16), PLANE, names)
    assert_matches(found, dict.fromkeys(names[1:], 0), rel=0, abs=1e-9)
    assert correlator(model, CTMRG(16), PLANE, [0, 1]).tolist() == close(
        [1, -found["energy"].item() / 2], rel=1e-6
    )


def test_a_plane_never_breaks_a_continuous_symmetry():
    with flagged("spin_waves"):
        found = observables(O2(1.2, n_max=2), CTMRG(8), PLANE, ["magnetization", "susceptibility"])
    assert found["magnetization"] == 0


@pytest.mark.parametrize(
    "case", [c for c in hard_cases() if "energy" in c.values and c.couplings["h"]], ids=str
)
@pytest.mark.sampled(3)
def test_repulsion_in_a_field_against_blocking(case):
    names = ["ln_z", "energy"]
    expected = observables(case.model(), HOTRG(15), (256, 256), names)
    found = observables(case.model(), CTMRG(16), PLANE, names)
    # The torus adds the logarithm of the number of ordered states, over its volume.
    assert_matches(found, expected, rel=1e-4 if case.name == "clock" else 1e-5)


def test_the_other_hard_cases():
    assert CTMRG(16)(Ising(-0.5, 4), PLANE).item() == close(1.428508, abs=6e-7)
    assert CTMRG(16)(hard_squares(-0.1), PLANE).item() == close(-0.149004, abs=6e-7)
    # The series at low temperature: single spins turned, and pairs of them.
    x = math.exp(-2.5)
    series = 5 + 19 * x**4 + 2 * 19 * x**6 + 2 * 19 * 18 * x**7
    assert CTMRG(24)(Potts(2.5, q=20), PLANE).item() == close(series, abs=1e-5)


def test_hard_squares_in_any_gauge_against_baxter():
    tensor = hard_squares((mu := leaf(0.0)).exp())
    for axis, gauge in zip((0, 2), torch.eye(2) + 3 * rand(2, 2, 2), strict=True):
        for end, matrix in enumerate((gauge, gauge.inverse().T), start=axis):
            tensor = (tensor.movedim(end, -1) @ matrix).movedim(-1, end)
    ln_z = CTMRG(16)(tensor, PLANE)
    assert ln_z.exp().item() == close(1.5030480824753323, rel=1e-12)
    assert torch.autograd.grad(ln_z, mu)[0].item() == close(0.22657081546, abs=1e-10)


@pytest.mark.parametrize("signs", [(-1, -1), (1, -1), (-1, 1)])
@pytest.mark.sampled(2)
def test_an_order_that_doubles_the_cell(signs):
    names = ["ln_z", "specific_heat", "correlation_length"]
    found = observables(Ising(0.55, anisotropy=signs), CTMRG(12), PLANE, names)
    assert_matches(found, {name: exact(0.55, name) for name in names[:2]}, rel=1e-9)
    assert found["correlation_length"].item() == close(exact(0.55, names[2]), rel=2e-2)


def test_complex_couplings_continue_onsager():
    beta = torch.tensor(0.3 + 0.1j, dtype=torch.complex128)
    k = 2 * math.pi * (torch.arange(200, dtype=torch.float64) + 0.5) / 200

    def ln_z(b):
        return (
            (2 * ((2 * b).cosh() ** 2 - (2 * b).sinh() * (k.cos() + k.cos()[:, None])).sqrt())
            .log()
            .mean()
        )

    ring = torch.exp(2j * math.pi * torch.arange(16, dtype=torch.float64) / 16)
    values = torch.stack([ln_z(beta + 0.01 * point) for point in ring])
    first, second = ((values / (0.01 * ring) ** n).mean() * n for n in (1, 2))
    expected = {"ln_z": ln_z(beta), "energy": -first, "specific_heat": beta**2 * second}
    assert_matches(observables(Ising(beta), CTMRG(16), PLANE, list(expected)), expected, rel=2e-7)


def test_on_a_line_of_zeros_the_two_phases_are_flagged():
    with flagged("two_phases"):
        observables(Ising(0.3, 1j), CTMRG(8), PLANE, "magnetization")


@pytest.mark.long
def test_a_tensor_without_any_symmetry_has_the_derivatives_of_its_value():
    tensor, direction = rand(2, 2, 2, 3, 3) - 0.1

    def ln_z(x):
        return CTMRG(12)(tensor + x * direction, PLANE)

    assert ln_z(0).item() == close(TRG(24)(tensor, PLANE), abs=1e-9)
    assert torch.autograd.gradcheck(ln_z, leaf(0.0), eps=1e-4, atol=1e-8, rtol=0)
    assert torch.autograd.gradgradcheck(ln_z, leaf(0.0), eps=1e-4, atol=1e-7, rtol=0)


def test_no_random_model_is_silently_wrong():
    outcomes = [outcome for seed in range(40) for outcome in infinite_outcomes(seed)]
    assert len(outcomes) >= 15
    assert [str(o) for o in outcomes if o.is_silently_wrong or o.flag] == []


@pytest.mark.parametrize("seed", [148, 1613, 1753])
def test_a_gauge_with_signs_leads_to_no_false_fixed_point(seed):
    (outcome,) = infinite_outcomes(seed)
    assert outcome.flag is None and max(outcome.errors) < 1


@pytest.mark.long
def test_the_stable_side_of_a_first_order_transition_from_either_neighbour():
    """Baxter's energies of the ten-state Potts model are -0.9682 and -1.6643 at the transition."""
    transition, scheme = math.log(1 + math.sqrt(10)), CTMRG(24).following()
    for shift in (-0.002, 0.002, -0.002):
        model = Potts(transition + shift, q=10)
        found = observables(model, scheme, PLANE, ["energy", "spontaneous_magnetization"])
        assert found["energy"].item() == close(-1.6643 if shift > 0 else -0.9682, abs=0.03)
        assert (found["spontaneous_magnetization"] > 0.8) == (shift > 0)
    with flagged("two_phases"):
        observables(Potts(transition, q=10), scheme, PLANE, "energy")


@pytest.mark.long
def test_a_neighbour_saves_sweeps_but_never_decides_the_phase():
    scheme = CTMRG(32).following()
    runs = [scheme.run(Ising(beta), PLANE) for beta in (0.46, 0.461)]
    assert runs[1].ln_z.item() == close(onsager(0.461), abs=1e-14)
    for beta, h in [(0.42, 0), (0.46, 0), (0.46, -1e-9), (0.46, 1e-9)]:
        found = observables(Ising(beta, h), scheme, PLANE, "magnetization")["magnetization"]
        expected = math.copysign(exact(beta, "spontaneous_magnetization"), h)
        assert found.item() == close(expected, abs=1e-7)


def test_a_neighbour_with_more_symmetry_does_not_impose_it():
    scheme, model = CTMRG(12).following(), Ising(0.5, anisotropy=(1, 1.02))
    scheme(Ising(0.5), PLANE)
    assert scheme(model, PLANE).item() == close(CTMRG(12)(model, PLANE), abs=1e-14)


def test_spontaneous_magnetization_is_that_without_the_field_and_of_the_favoured_state():
    names = ["magnetization", "spontaneous_magnetization"]
    found = observables(Ising(0.6, -0.3), CTMRG(12), PLANE, names)
    assert found[names[0]] < -0.98
    assert found[names[1]].item() == close(exact(0.6, names[1]), abs=1e-10)
    for model in (Potts(1.5, q=7), Clock(1.5, q=4), Phi4(0.8, lam=1)):
        limit = observables(model.with_couplings(h=1e-7), CTMRG(16), PLANE, names[0])[names[0]]
        assert_matches(observables(model, CTMRG(16), PLANE, names[1]), {names[1]: limit}, rel=1e-6)


def test_decoupled_chains_have_their_own_correlation_length():
    found = observables(Ising(0.6, anisotropy=(1, 0)), CTMRG(4), PLANE, "correlation_length")
    assert found["correlation_length"].item() == close(-1 / math.log(math.tanh(0.6)), rel=1e-9)


class Dilute(SpinModel):
    def __init__(self, beta, h=0):
        super().__init__(beta=beta, h=h)
        self.values = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)

    def link_weight(self, direction):
        return torch.exp(self.beta * torch.outer(self.values, self.values))

    def site_weight(self):
        return torch.exp(self.beta * self.h * self.values)


def test_a_users_spin_is_what_the_field_multiplies():
    model, beta = Dilute(0.3), leaf(0.3)
    links = [beta * torch.outer(model.values, model.values)] * 2
    (slope,) = torch.autograd.grad(strip_ln_z(links, 0 * model.values, 9), beta)
    assert correlator(model, CTMRG(12), PLANE, 1).item() == close(slope / 2, rel=1e-4)


@pytest.mark.parametrize("shape", [(*PLANE, 2), (3, *PLANE), (math.inf, 1, math.inf)], ids=str)
def test_a_slab_of_decoupled_planes_or_rings(shape):
    finite = [float(side < math.inf) for side in shape]
    planes = Ising(0.3, dim=3, anisotropy=[1 - factor for factor in finite])
    assert CTMRG(24)(planes, shape).item() == close(onsager(0.3), abs=1e-6)
    rings = Ising(0.3, dim=3, anisotropy=finite)
    exact_ring = math.log((2 * math.cosh(0.3)) ** min(shape) + (2 * math.sinh(0.3)) ** min(shape))
    assert CTMRG(4)(rings, shape).item() == close(exact_ring / min(shape), abs=1e-13)


def test_a_slab_against_blocking_and_its_correlator_against_its_energy():
    model, shape = Ising(0.15, dim=3, anisotropy=[leaf(1.0), 1, 1]), (*PLANE, 3)
    ln_z = CTMRG(16)(model, shape)
    assert ln_z.item() == close(
        HOTRG(8, order=[2, 2, 0, 1])(model.held_constant(), shape), abs=2e-4
    )
    (slope,) = torch.autograd.grad(ln_z, model.anisotropy)
    assert correlator(model, CTMRG(16), shape, [1]).item() == close(slope[0] / 0.15, rel=1e-8)


@pytest.mark.long
def test_critical_finds_the_onset_of_the_magnetization():
    assert critical(Ising(0.4), CTMRG(8), (0.42, 0.46), width=3e-3).value == close(BETA_C, abs=2e-3)


@pytest.mark.parametrize(
    ("model", "scheme", "code"),
    [
        (Ising(0.44), CTMRG(8, max_sweeps=6), "not_converged"),
        (Potts(1.2, q=20), CTMRG(8), "small_environment"),
        (O2(1.0), CTMRG(16, link_dim=3), "link_cut"),
    ],
)
def test_a_doubtful_run_says_so(model, scheme, code):
    with flagged(code):
        scheme(model, PLANE)


def test_memory_does_not_grow_with_the_sweeps():
    def saved(beta):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            record = CTMRG(8).run(Ising(leaf(beta)), PLANE).record
        return sum(sizes), len(record)

    (few, steps), (many, more_steps) = saved(0.35), saved(0.435)
    assert more_steps > 2 * steps
    assert many == few


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CTMRG(8)(Ising(0.3), (8, 8)), "use HOTRG"),
        (lambda: CTMRG(8)(Ising(0.2, dim=3), SPACE), "use BoundaryPEPS"),
        (lambda: CTMRG(8)(Ising(0.2, dim=3), (*PLANE, 10**6)), "use BoundaryPEPS"),
        (lambda: CTMRG(8)(O2(0.3), PLANE, twist=(1, 0)), "no boundary"),
        (lambda: HOTRG(8)(O2(0.3), PLANE, twist=(1, 0)), "no boundary"),
        (lambda: HOTRG(8)(O2(0.3), (-math.inf, 4)), "each side"),
        (lambda: CTMRG(8, derivative_order=3), "two derivatives"),
        (lambda: observables(Ising(0.3), CTMRG(8), PLANE, "binder"), "give the sides a size"),
        (lambda: observables(Ising(0.3), HOTRG(8), PLANE, "correlation_length"), "needs CTMRG"),
        (lambda: observables(Ising(1), HOTRG(8), (8, 8), "spontaneous_magnetization"), "finite"),
        (lambda: correlator(Ising(0.3), HOTRG(8), PLANE, [1]), "needs CTMRG"),
        (lambda: correlator(Ising(0.3), CTMRG(8), PLANE, [-1]), "each distance"),
        (lambda: correlator(Ising(0.3), CTMRG(8), PLANE, [1], direction=2), "0 or 1"),
        (lambda: correlator(SixVertex(), CTMRG(8), PLANE, [1]), "no spin"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="would fit"):
        CTMRG(10**6)(Ising(0.3), PLANE)


def test_blocking_finds_the_magnetization_that_a_vanishing_field_leaves():
    name = "spontaneous_magnetization"
    assert_matches(
        observables(Ising(0.5), HOTRG(11), PLANE, name), {name: exact(0.5, name)}, rel=1e-4
    )
    # ln Z has long settled when a field this weak makes up its mind.
    assert observables(Ising(0.5, -1e-9), HOTRG(8), PLANE, "magnetization")["magnetization"] < -0.91
    with flagged("ordered_susceptibility"):
        observables(Ising(0.6), HOTRG(4), PLANE, "susceptibility")


def test_blocking_takes_a_strip_and_a_chain():
    assert HOTRG(16)(Ising(0.5), (4, math.inf)).item() == close(
        kaufman(0.5, (4, math.inf)), rel=1e-13
    )
    found = observables(Ising(3.0, dim=1), HOTRG(2), (math.inf,), "susceptibility")
    assert found["susceptibility"].item() == close(3 * math.exp(6), rel=1e-9)


@pytest.mark.parametrize(("beta", "size"), [(0.41, 32), (0.46, 48)])
def test_the_lightest_states_settle_before_a_second_derivative(beta, size):
    row = {"model": "ising", "beta": beta, "shape": "infxinf", "settings": ""}
    found = observables(Ising(beta), CTMRG(size), PLANE, ["specific_heat"])
    assert found["specific_heat"].item() == close(exact_value(row, "specific_heat"), abs=5e-10)
