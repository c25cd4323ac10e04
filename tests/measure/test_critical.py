import math

import pytest
import torch
from helpers import BETA_C, close, flagged, leaf
from reference import cases

from torchtrg import HOTRG, TRG, Trainable, critical
from torchtrg.exact import kaufman, onsager
from torchtrg.models import O2, O3, Clock, Ising, Potts, SixVertex


@pytest.mark.parametrize("case", cases("Kaufman") + cases("Onsager"), ids=str)
@pytest.mark.sampled(2)
def test_the_exact_solutions(case):
    beta = leaf(case.couplings["beta"])
    z = kaufman(beta, case.shape)
    (slope,) = torch.autograd.grad(z, beta, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, beta)
    for name, value in {"ln_z": z, "energy": -slope, "specific_heat": beta**2 * curvature}.items():
        assert value.item() == close(case.values[name], rel=1e-10)


def test_onsager_at_the_transition_and_as_the_limit_of_kaufman():
    assert onsager(BETA_C).item() == close(0.9296953983416102, rel=1e-15)
    assert kaufman(0.5, (2**30, 2**30)).item() == close(1.02579281269492, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "scheme", "exact", "tolerance"),
    [
        pytest.param(Ising(0.4), TRG(20), BETA_C, 1e-5, marks=pytest.mark.long),
        (Potts(1.0, q=3), TRG(12), math.log(1 + 3**0.5), 5e-3),
    ],
)
def test_a_transition_is_bracketed(model, scheme, exact, tolerance):
    between = exact - 3 * tolerance, exact + 4 * tolerance
    found = critical(model, scheme, between, width=tolerance)
    assert found.high - found.low <= tolerance
    assert found.value == close(exact, abs=tolerance)
    assert abs(found.value - exact) < found.uncertainty < 30 * tolerance and not found.is_bkt


def test_the_bar_holds_the_shift_that_the_truncation_gives_a_transition():
    found = critical(Ising(0.2, dim=3), HOTRG(4), (0.2, 0.24), width=2e-4)
    assert found.high - found.low < abs(found.value - 0.221655) < found.uncertainty < 0.03


@pytest.mark.allows("heavy_cut", "heavy_cuts")
def test_trained_frames_give_a_transition_no_bar():
    with flagged("no_error_bar"):
        found = critical(Ising(0.4), HOTRG(6, Trainable()), (0.3, 0.6), width=0.01)
    assert found.uncertainty == math.inf


def test_a_transition_that_no_smaller_size_finds_has_no_bar():
    with flagged("no_error_bar"):
        assert critical(Ising(0.4), HOTRG(2), (0.3, 0.6), width=0.01).uncertainty == math.inf


@pytest.mark.parametrize(
    ("bond_dim", "error", "bar"),
    [(18, 0.005, 0.05), pytest.param(36, 0.001, 0.006, marks=pytest.mark.long)],
)
def test_the_bkt_transition_of_o2(bond_dim, error, bar):
    """Hasenbusch, J. Phys. A 38, 5869, has 1.1199(1) by Monte Carlo."""
    found = critical(O2(1.0), TRG(bond_dim), (0.9, 1.4))
    assert found.is_bkt and found.value == close(1.1199, rel=error)
    assert found.low < 1.1199 < found.high and found.uncertainty < bar


@pytest.mark.parametrize(
    ("q", "between", "known", "error"),
    [
        (5, (0.9, 1.075), 1 / 0.940, 0.006),
        (5, (1.075, 1.4), 1 / 0.911, 0.006),
        (6, (0.9, 1.25), 1 / 0.9008, 0.0007),
        (6, (1.25, 1.8), 1 / 0.7014, 0.0022),
    ],
)
@pytest.mark.sampled(2)
def test_both_transitions_of_the_clock_models(q, between, known, error):
    """Monte Carlo: Surungan et al., J. Phys. A 52, 275002; Tomita and Okabe, PRB 65, 184405."""
    found = critical(Clock(1.0, q=q), TRG(20), between)
    assert found.is_bkt and found.uncertainty < 0.03
    assert abs(found.value - known) < math.hypot(found.uncertainty, 2 * error)


def test_the_bkt_transition_of_the_six_vertex_model_is_exact():
    found = critical(SixVertex(1, 0.7), TRG(12), (1, 3), coupling="c")
    assert abs(found.value - 1.7) < found.uncertainty < 1e-2


@pytest.mark.allows("heavy_cuts")
def test_many_states_alone_make_no_bkt_transition():
    found = critical(Potts(1.0, q=5), TRG(10), (1, 1.5), width=0.01)
    assert not found.is_bkt and abs(found.value - math.log(1 + 5**0.5)) < found.uncertainty


def test_an_interval_without_a_transition_is_an_error():
    with pytest.raises(ValueError, match="both disordered"):
        critical(Ising(0.4), HOTRG(4), (0.1, 0.2))


@pytest.mark.parametrize(
    ("model", "coupling", "message"),
    [
        (O2(1.0, mu=0.1), "beta", "onset of density"),
        (O2(1.0, h=0.1), "h", "continuous symmetry"),
        (O3(1.0), "beta", "no BKT transition"),
        (Clock(1.0, q=6), "beta", "two BKT transitions"),
        (Ising(0.4, dim=1), "beta", "a chain has no"),
    ],
)
def test_no_bracket_is_given_where_there_is_not_one_transition(model, coupling, message):
    with pytest.raises(ValueError, match=message):
        critical(model, HOTRG(9, symmetry=False), (0, 3), coupling=coupling)


def test_a_bracket_inside_a_critical_phase_is_flagged():
    """The six-state clock model is critical from beta = 1.11 to 1.43, with no transition there."""
    with flagged("critical_phase"):
        found = critical(Clock(1.0, q=6), HOTRG(16), (1.25, 1.4), width=0.04)
    assert found.uncertainty == math.inf


def test_trainable_frames_start_from_superq_and_stay_below_the_exact_value():
    model, shape, scheme = Ising(0.4), (16, 16), HOTRG(4, Trainable())
    assert scheme(model, shape).item() == close(HOTRG(4)(model, shape), rel=1e-14)
    for _ in range(5):
        for parameter in scheme.parameters():
            parameter.data.normal_(std=1e-3)
        assert scheme(model, shape) < kaufman(0.4, shape)
    restored = HOTRG(4, Trainable())
    restored.load_state_dict(scheme.state_dict())
    assert restored(model, shape) == scheme(model, shape)


@pytest.mark.parametrize(("model", "shape"), [(O2(1.0, 0.5), (8, 8)), (Ising(0.4), (6, 8))])
def test_training_is_refused_where_ln_z_is_no_bound(model, shape):
    with pytest.raises(ValueError, match="could overshoot"):
        HOTRG(4, Trainable())(model, shape)
