"""Errors that are the same at every bond dimension, and so show in no drift."""

import math
from math import inf

import pytest
import torch
from helpers import PLANE, SPACE, close, flagged, frozen_triangles

from torchtrg import (
    CTMRG,
    HOTRG,
    TRG,
    BoundaryPEPS,
    ClusterExpansion,
    converge,
    correlator,
    observables,
)
from torchtrg.models import O2, O3, Clock, ComplexPhi4, GrossNeveu, Ising, Phi4, Potts, SpinModel

ORDER = "spontaneous_magnetization"
WANNIER = 0.3230659472


def assert_holds(found, name, truth, most):
    assert abs(found[name] - truth) <= found.uncertainty[name] < most, found


def yang(beta):
    return (1 - math.sinh(2 * beta) ** -4) ** 0.125


@pytest.mark.parametrize(("beta", "q"), [(2.0, 8), (3.5, 12)])
def test_the_order_of_a_critical_phase_is_flagged(beta, q):
    with flagged("weak_order"):
        observables(Clock(beta, q=q), CTMRG(24), PLANE, [ORDER])


def test_such_an_order_gets_no_bar_and_the_other_observables_keep_theirs(out_of_time_beyond):
    out_of_time_beyond(16)
    with flagged("weak_order"):
        found = converge(Clock(2.0, q=8), PLANE, [ORDER, "ln_z"], rtol=0.1)
    assert not found.converged
    assert found.uncertainty[ORDER] == inf and found.uncertainty["ln_z"] < 1e-2


def test_a_true_order_near_the_transition_is_believed():
    found = observables(Ising(0.443), CTMRG(24), PLANE, [ORDER])
    assert found[ORDER] == close(yang(0.443), abs=1e-6)


@pytest.mark.long
def test_the_order_that_blocking_makes_is_flagged():
    with flagged("weak_order"):
        observables(Ising(0.4406868), HOTRG(16), PLANE, [ORDER])


@pytest.mark.parametrize(("scheme", "beta"), [(CTMRG(24), 0.438), (HOTRG(6), 0.4)], ids=str)
def test_single_precision_induces_no_order(scheme, beta):
    found = observables(Ising(beta).float(), scheme, PLANE, [ORDER])
    assert found[ORDER].dtype == torch.float32 and abs(found[ORDER]) < 1e-6


@pytest.mark.parametrize("anisotropy", [[1, 0, 1], [0, 1, 1]], ids=str)
@pytest.mark.sampled(2)
def test_uncoupled_planes_have_no_order_above_their_transition(anisotropy):
    model = Ising(0.435, dim=3, anisotropy=anisotropy)
    found = observables(model, BoundaryPEPS(3), SPACE, [ORDER, "specific_heat"])
    assert abs(found[ORDER]) < 1e-4 and found["specific_heat"] == close(1.841, abs=2e-4)


@pytest.mark.allows("two_phases")  # the symmetric start ends as the sum of both orders
@pytest.mark.parametrize("anisotropy", [[1, 1, 0], [1, 1e-9, 1]], ids=str)
@pytest.mark.sampled(2)
def test_uncoupled_planes_have_their_order_below_their_transition(anisotropy):
    found = observables(Ising(0.461, dim=3, anisotropy=anisotropy), BoundaryPEPS(2), SPACE, [ORDER])
    assert found[ORDER] == close(yang(0.461), abs=1e-5)


@pytest.mark.allows("two_phases")
def test_a_boundary_state_that_has_nothing_to_hold_keeps_the_error_of_its_environment():
    model = Ising(0.44315, dim=3, anisotropy=[0, 1, 0.8486])
    assert_holds(converge(model, SPACE, ["energy"], rtol=1e-3), "energy", -1.070763827, most=1e-3)


def test_a_second_derivative_without_loss_has_only_half_the_digits():
    found = converge(Ising(2.005913, anisotropy=[1, 0.008852]), (8, 8), ["specific_heat"])
    assert_holds(found, "specific_heat", 0.07464298900678, most=1e-5)


def test_weakly_coupled_planes_are_certified_no_order():
    found = converge(Ising(0.438, dim=3, anisotropy=[1, 1e-4, 1]), SPACE, [ORDER], rtol=0.1)
    assert_holds(found, ORDER, 0, most=1e-2)


def test_correlations_keep_their_direction_whichever_way_the_layers_are_stacked():
    model = Ising(0.2, dim=3, anisotropy=[1, 0, 1])
    along, across = (correlator(model, BoundaryPEPS(2), SPACE, [1], direction=d) for d in (0, 1))
    assert along == close(correlator(Ising(0.2), CTMRG(16), PLANE, [1]).item(), abs=1e-6)
    assert abs(across) < 1e-6


def test_a_start_from_far_away_leads_to_the_stable_phase():
    far = BoundaryPEPS(2).run(Ising(0.3, h=0.1, dim=3), SPACE).solution
    model = Ising(0.24, h=0.001, dim=3)
    warm, cold = (BoundaryPEPS(2).run(model, SPACE, start=start).ln_z for start in (far, None))
    assert warm == close(cold, abs=1e-7)


def test_a_susceptibility_that_stands_still_as_the_first_steps_become_exact():
    class AshkinTeller(SpinModel):
        def link_weight(self, direction):
            s, t = (torch.outer(x, x) for x in self.beta.new_tensor([[1, 1, -1, -1], [1, -1] * 2]))
            return torch.exp(self.beta * (s + t + s * t / 2))

        def site_weight(self):
            return torch.exp(self.beta * self.h * self.beta.new_tensor([1, 1, -1, -1]))

    found = converge(AshkinTeller(beta=0.33313596, h=0), (8, 8), ["susceptibility"], rtol=1e-2)
    assert_holds(found, "susceptibility", 14.349002, 0.15)  # by the whole transfer matrix


def test_frustration_does_not_freeze_the_boundary_of_a_bare_tensor():
    assert CTMRG(16)(frozen_triangles(), PLANE) == close(WANNIER, abs=1e-4)
    found = converge(frozen_triangles(), PLANE, rtol=2e-3)
    assert found.converged
    assert_holds(found, "ln_z", WANNIER, 1e-3)


def test_a_wrong_fixed_point_is_refuted_by_the_second_method():
    class Frozen(CTMRG):
        def prepare(self, model, shape):
            tensors, *rest = super().prepare(model, shape)
            return {"site": tensors["site"]}, *rest

    with flagged("rtol_not_met", match="disagrees"):
        found = converge(frozen_triangles(), PLANE, scheme=Frozen, rtol=1e-3, max_seconds=20)
    assert not found.converged and found.checked_by is None and found.stop == "disagreement"
    assert found["ln_z"] == 0 and found.uncertainty["ln_z"] > WANNIER


def test_an_order_of_period_three_gets_a_larger_cell():
    found = converge(Ising(-2, h=-3, lattice="triangular"), PLANE, ["ln_z"], rtol=1e-5)
    assert found.converged and found.best.scheme.cell == (3, 3)
    assert_holds(found, "ln_z", 4.000006380046086, 1e-11)  # a strip of width 12


def test_the_cut_of_a_link_is_in_the_bar_and_is_refined():
    found = converge(O3(4), (2, 2), ["specific_heat"], rtol=0.1)
    assert found.converged and found.best.model.link_scale > 1
    assert_holds(found, "specific_heat", 0.7683325, 0.077)
    assert found.budget["specific_heat"]["link"] == close(found.uncertainty["specific_heat"], 1e-6)
    found = converge(Phi4(0.49, lam=0), (2, 2), ["energy"], rtol=1e-3)
    assert_holds(found, "energy", -12.373737, 0.013)


def test_a_single_run_flags_a_link_that_matters():
    with flagged("link_cut", match="specific_heat.*l_max"):
        observables(O3(4), TRG(8), (2, 2), ["specific_heat"])


def test_a_cut_that_the_user_fixed_is_named():
    found = converge(O2(1.0, n_max=1), (2, 2), ["energy"])
    assert found.converged and found.fixed_cut == "n_max=1" and "cut by n_max=1" in str(found)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.6, 1.0])
def test_the_bar_of_a_correlation_length_holds_its_extrapolation(beta):
    dual = -math.log(math.tanh(beta)) / 2
    rate = 2 * (dual - beta) if beta < dual else 4 * (beta - dual)
    found = converge(Ising(beta), PLANE, ["correlation_length"], rtol=0.03)
    assert_holds(found, "correlation_length", 1 / rate, 0.03 / rate)


def test_a_length_that_no_line_extrapolates_is_flagged():
    model = Potts(math.log(1 + 10**0.5) - 2e-4, q=10)  # the length is about 10.5
    with flagged("correlation_length"):
        observables(model, CTMRG(32), PLANE, ["correlation_length"])


def test_the_response_of_a_sum_over_ordered_states_is_flagged_for_any_field():
    class Magnet(SpinModel):
        def link_weight(self, direction):
            spins = self.b.new_tensor([1, -1])
            return torch.exp(0.5 * spins.outer(spins))

        def site_weight(self):
            return torch.exp(self.b * self.b.new_tensor([1, -1]))

    with flagged("ordered_susceptibility"):
        observables(Magnet(b=0.0), HOTRG(4), PLANE, ["d2_b"])


@pytest.mark.parametrize("kind", [O2, O3])
def test_a_rotor_with_an_uncoupled_direction_is_a_bundle_of_chains(kind):
    bundle = observables(kind(0.7, anisotropy=[0, 1]), HOTRG(8), (2, 6), ["specific_heat"])
    chain = observables(kind(0.7, dim=1), HOTRG(8), (6,), ["specific_heat"])
    assert bundle["specific_heat"] == close(chain["specific_heat"], rel=1e-6)


def test_an_order_that_fades_with_the_bond_is_flagged():
    """The correlation length keeps the uncoupled direction within the layers."""
    model = Ising(0.438, dim=3, anisotropy=[0, 1, 1])
    with flagged("weak_order"):
        observables(model, BoundaryPEPS(3), SPACE, [ORDER, "correlation_length"])


def test_two_runs_that_drop_much_and_agree_earn_no_short_bar():
    """The states that D = 9 adds to D = 6 do not reach around the strip."""
    found = converge(Potts(1.2, q=5), (3, inf), ["energy"], rtol=1e-8)
    assert found["energy"] == close(-1.49494279, abs=1e-8) and found.converged


@pytest.mark.long
def test_an_observable_with_a_run_of_its_own_has_the_loss_of_that_run():
    binder = observables(Ising(0.46), TRG(7), (8, 8), ["binder", "ln_z"]).losses
    assert binder["binder"] > 1.5 * binder["ln_z"]
    found = converge(Ising(0.46), (8, 8), ["binder"], rtol=1e-3)
    assert_holds(found, "binder", 0.634206917, most=1e-3)


def test_a_correlator_that_a_small_environment_cuts_short_is_flagged():
    with flagged("drift"):
        correlator(Clock(0.8, q=4), CTMRG(24), PLANE, [100])


def test_a_second_method_that_frustration_defeats_is_replaced():
    found = converge(Ising(-1.2), (5, inf), ["ln_z"], rtol=1e-4)
    assert found.converged and found["ln_z"] == close(1.9564546, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "shape", "name", "rtol", "truth"),
    [
        (ComplexPhi4(6.0, lam=0, mu=0.9), (4, 6), "ln_z", 1e-3, -1.7223992),
        (GrossNeveu(-0.8), (32, 32), "condensate", 1e-2, 0.5504561),
    ],
)
@pytest.mark.sampled(2)
def test_a_plateau_at_a_heavy_loss_earns_no_short_bar(model, shape, name, rtol, truth):
    """Both stay the same from D = 6 to 9. The truths are sums over the momenta."""
    found = converge(model, shape, [name], rtol=rtol)
    assert_holds(found, name, truth, most=2 * rtol)


@pytest.mark.parametrize(
    ("model", "layers", "rtol", "truth"),
    [
        # By a separate CTMRG program with 36 states, on the whole column of three spins.
        (Ising(0.248, dim=3), 3, 1e-3, -1.7241054),
        (Ising(0.44025, dim=3, anisotropy=[1, 1, 0]), 2, 3e-2, -1.406090),  # Onsager
    ],
)
def test_a_slab_whose_links_are_whole_keeps_the_error_of_its_environment(
    model, layers, rtol, truth
):
    found = converge(model, (inf, inf, layers), ["energy"], rtol=rtol)
    assert_holds(found, "energy", truth, rtol * abs(truth))


def test_a_slab_with_a_fixed_link_gets_the_usual_error_of_its_loss():
    model = Ising(0.25, dim=3, anisotropy=[1, 1, 0.75])
    found = converge(model, (inf, inf, 4), ["energy"], rtol=0.1, scheme=CTMRG(8, link_dim=5))
    assert_holds(found, "energy", -1.1006, 0.1)  # Wolff Monte Carlo, to 0.002


def test_a_cut_that_drops_most_of_the_weight_leaves_no_bar():
    with flagged("heavy_cut", "no_error_bar"):
        found = converge(Ising(3.0, anisotropy=[1, 1e-3]), (64, 64), ["ln_z"], max_seconds=0.5)
    assert found.uncertainty["ln_z"] == inf


def test_dimers_have_a_cluster_expansion(capfd):
    """Beichl and Sullivan, J. Comput. Phys. 149, 128, have 0.4466(6) for the cubic lattice."""
    occupied = torch.cartesian_prod(*[torch.arange(2)] * 6).sum(1).view((2,) * 6)
    assert ClusterExpansion(6)((occupied == 1).double(), SPACE).item() == close(0.4466, abs=3e-3)
    assert capfd.readouterr() == ("", "")
