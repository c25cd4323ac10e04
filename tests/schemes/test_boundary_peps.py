"""BoundaryPEPS against series, Monte Carlo and exact limits. The longer runs are benchmarks."""

import math

import pytest
import torch
from helpers import PLANE, SPACE, assert_matches, close, flagged, rand
from reference import infinite_values

from torchtrg import CTMRG, BoundaryPEPS, correlator, observables
from torchtrg.exact import onsager
from torchtrg.models import O2, Clock, Ising, Phi4, SpinModel

BETA_C = 0.221654626


def test_ising_above_its_transition_against_the_series():
    known = infinite_values("ising", beta=0.2, dim=3)
    found = observables(Ising(0.2, dim=3), BoundaryPEPS(3), SPACE, list(known))
    assert 0 < known["ln_z"] - found["ln_z"] < 1e-7
    assert found["energy"].item() == close(known["energy"], rel=3e-5)
    assert found["specific_heat"].item() == close(known["specific_heat"], rel=1e-3)


@pytest.mark.parametrize("beta", [0.24, 0.25])
def test_the_spontaneous_magnetization(beta):
    known = infinite_values("ising", beta=beta, dim=3)
    assert_matches(
        observables(Ising(beta, dim=3), BoundaryPEPS(2), SPACE, list(known)), known, rel=3e-4
    )


@pytest.mark.long
def test_o2_below_its_onset_has_no_density():
    found = observables(O2(0.35, 0.3, dim=3), BoundaryPEPS(3), SPACE, ["energy", "density"])
    assert_matches(found, infinite_values("o2", beta=0.35, mu=0.3, dim=3), rel=5e-4, abs=1e-6)


@pytest.mark.long
def test_o2_above_its_onset_is_close_and_flagged_with_two_states():
    with flagged("small_bond"):
        found = observables(O2(0.45, 0.5, dim=3), BoundaryPEPS(2), SPACE, ["energy", "density"])
    assert_matches(found, infinite_values("o2", beta=0.45, mu=0.5, dim=3), rel=3e-2)


@pytest.mark.parametrize(("anisotropy", "error"), [((1, 1, 0), 1e-13), ((0, 1, 1), 2e-6)])
def test_decoupled_planes_give_onsager(anisotropy, error):
    found = BoundaryPEPS(2)(Ising(0.3, dim=3, anisotropy=anisotropy), SPACE)
    assert found.item() == close(onsager(0.3), abs=error)


def test_any_direction_may_be_time():
    names = ["ln_z", "energy", "spontaneous_magnetization"]
    first, second = (
        observables(Ising(0.32, dim=3, anisotropy=factors), BoundaryPEPS(2), SPACE, names)
        for factors in ((1, 1, 0.5), (0.5, 1, 1))
    )
    assert_matches(first, second, rel=2e-5)


@pytest.mark.long
def test_the_clock_of_four_states_is_two_ising_models():
    names = ["ln_z", "energy", "spontaneous_magnetization"]
    clock = observables(Clock(0.6, q=4, dim=3), BoundaryPEPS(3), SPACE, names)
    ising = observables(Ising(0.3, dim=3), BoundaryPEPS(2), SPACE, names)
    assert_matches(clock, ising | {"ln_z": 2 * ising["ln_z"]}, rel=1e-5)


def test_the_free_field():
    k = 2 * math.pi * torch.arange(40, dtype=torch.float64) / 40
    modes = 1 - 0.2 * (k.cos() + k.cos()[:, None] + k.cos()[:, None, None])
    model = Phi4(0.2, lam=0, dim=3)
    assert BoundaryPEPS(2)(model, SPACE).item() == close(
        (math.pi / modes).log().mean() / 2, abs=2e-5
    )
    expected = [((r * k).cos() / modes).mean().item() / 2 for r in (0, 1, 2)]
    assert correlator(model, BoundaryPEPS(2), SPACE, [0, 1, 2]).tolist() == close(
        expected, abs=1e-4
    )


class Layered(SpinModel):
    """Ising spins in a field that the links carry."""

    def __init__(self, beta, h):
        super().__init__(beta=beta, h=h, dim=3)

    def link_weight(self, direction):
        s = torch.tensor([1.0, -1.0], dtype=torch.float64)
        return torch.exp(self.beta * (torch.outer(s, s) + self.h * (s + s[:, None]) / 6))


@pytest.mark.parametrize("h", [0, -0.01])
@pytest.mark.sampled(2)
def test_a_users_model(h):
    names = ["ln_z", "magnetization", "susceptibility"]
    expected = observables(Ising(0.3, h, dim=3), BoundaryPEPS(2), SPACE, names)
    assert_matches(observables(Layered(0.3, h), BoundaryPEPS(2), SPACE, names), expected, rel=1e-5)
    assert math.copysign(1, h) * expected["magnetization"] > 0.9


@pytest.mark.long
def test_a_point_starts_from_its_neighbour():
    scheme, model = BoundaryPEPS(3).following(), Ising(0.301, dim=3)
    scheme(Ising(0.3, dim=3), SPACE)
    warm, cold = scheme.run(model, SPACE), BoundaryPEPS(3).run(model, SPACE)
    assert warm.ln_z.item() == close(cold.ln_z, abs=1e-10)
    assert {step.ranks[0] for step in warm.record if step.phase == 0} == {3}


@pytest.mark.allows("weak_order")
@pytest.mark.long
def test_a_neighbour_without_order_does_not_hold_a_point_on_its_saddle():
    scheme = BoundaryPEPS(2).following()
    found = [
        observables(Ising(b, dim=3), scheme, SPACE, "magnetization") for b in (0.22, 0.2209, 0.22)
    ]
    assert [0.1 < each["magnetization"] < 0.2 for each in found] == [False, True, False]


def test_the_correlation_length_of_a_plane_and_where_it_is_too_long():
    model = Ising(0.15, dim=3, anisotropy=(1, 1, 0))
    expected = observables(Ising(0.15), CTMRG(12), PLANE, "correlation_length")
    assert_matches(
        observables(model, BoundaryPEPS(2), SPACE, "correlation_length"), expected, rel=1e-2
    )
    with flagged("correlation_length"):
        observables(Ising(0.2, dim=3), BoundaryPEPS(2), SPACE, "correlation_length")


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.sampled(2)
def test_a_small_environment_is_flagged_and_never_exploited(size):
    with flagged("small_environment"):
        found = BoundaryPEPS(3, environment_dim=size)(Ising(BETA_C, dim=3), SPACE)
    assert found < infinite_values("ising", beta=BETA_C, dim=3)["ln_z"]


def test_a_run_that_is_cut_short_says_so():
    with flagged("not_converged"):
        BoundaryPEPS(2, max_iterations=2)(Ising(0.21, dim=3), SPACE)


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (Ising(-0.2, dim=3), SPACE, "direction 0 .* use ClusterExpansion"),
        (Ising(0.2, dim=3, anisotropy=(1, 1, -1)), SPACE, "direction 2 .* use ClusterExpansion"),
        (Ising(0.2, 0.1j, dim=3), SPACE, "site weight .* use ClusterExpansion"),
        (O2(0.3, 0.2j, dim=3), SPACE, "direction 2 .* use ClusterExpansion"),
        (O2(-0.3, dim=3), SPACE, "use ClusterExpansion"),
        (rand(*[2] * 6), SPACE, "model of spins.* use ClusterExpansion"),
        (Ising(0.2, dim=3), (*PLANE, 4), "use CTMRG"),
        (Ising(0.1, dim=4), (math.inf,) * 4, "use ClusterExpansion"),
    ],
)
def test_anything_else_is_refused_with_a_scheme_that_can_do_it(model, shape, message):
    with pytest.raises(ValueError, match=message):
        BoundaryPEPS(2)(model, shape)


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="would fit"):
        BoundaryPEPS(16)(Ising(0.2, dim=3), SPACE)
