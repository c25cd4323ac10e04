import math

import pytest
import torch
from helpers import BETA_C, close, flagged, leaf
from reference import cases

from torchtrg import ATRG, HOTRG, TRG, Trainable, critical, spectrum
from torchtrg.exact import kaufman, onsager
from torchtrg.models import O2, Clock, Ising, Potts, SixVertex


@pytest.mark.parametrize("case", cases("Kaufman") + cases("Onsager"), ids=str)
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


def test_the_conformal_data_of_the_ising_model():
    found = spectrum(Ising(BETA_C), HOTRG(32), 64)
    assert found.central_charge.item() == close(0.5, rel=1e-3)
    assert found.scaling_dimensions[1].item() == close(1 / 8, rel=1e-3)
    assert found.scaling_dimensions[2].item() == close(1, rel=1e-3)
    assert found.gu_wen.item() == close(1.7635955, rel=1e-3)


@pytest.mark.parametrize("scheme", [HOTRG(16), TRG(16), ATRG(16)], ids=lambda s: type(s).__name__)
def test_the_mass_gap_of_the_disordered_ising_model(scheme):
    found = spectrum(Ising(0.3), scheme, 16)
    assert found.mass_gap.item() == close(-0.6 - math.log(math.tanh(0.3)), rel=5e-3)
    assert found.correlation_length == 1 / found.mass_gap


def test_a_gap_that_cannot_be_resolved_is_an_error():
    with pytest.raises(ArithmeticError, match="smaller size"):
        _ = spectrum(Ising(0.1), HOTRG(6), 1024).mass_gap
    ordered = spectrum(Ising(0.8), HOTRG(6), 256)
    assert ordered.gu_wen.item() == close(2, rel=1e-10)
    with pytest.raises(ArithmeticError, match="degenerate"):
        _ = ordered.correlation_length
    with pytest.raises(ValueError, match="two dimensions only"):
        _ = spectrum(Ising(0.2, dim=3), HOTRG(4), 2).central_charge


@pytest.mark.parametrize(
    ("model", "scheme", "exact", "tolerance"),
    [(Ising(0.4), TRG(20), BETA_C, 1e-5), (Potts(1.0, q=3), TRG(12), math.log(1 + 3**0.5), 5e-3)],
)
def test_a_transition_is_bracketed(model, scheme, exact, tolerance):
    between = exact - 3 * tolerance, exact + 4 * tolerance
    found = critical(model, scheme, between, width=tolerance)
    assert found.high - found.low <= tolerance
    assert found.value == close(exact, abs=tolerance)


def test_an_interval_without_a_transition_is_an_error():
    with pytest.raises(ValueError, match="both disordered"):
        critical(Ising(0.4), HOTRG(4), (0.1, 0.2))


@pytest.mark.parametrize(
    ("model", "coupling", "message"),
    [
        (O2(1.0), "beta", "continuous symmetry"),
        (O2(1.0, h=0.1), "h", "continuous symmetry"),
        (SixVertex(), "c", "continuous symmetry"),
        (Ising(0.4, dim=1), "beta", "a chain has no"),
    ],
)
def test_no_bracket_is_given_where_no_symmetry_can_break(model, coupling, message):
    with pytest.raises(ValueError, match=message):
        critical(model, HOTRG(8, symmetry=False), (0, 3), coupling=coupling)


def test_a_bracket_inside_a_critical_phase_is_flagged():
    """The six-state clock model is critical from beta = 1.1 to 1.4, and has no transition there."""
    with flagged("critical_phase"):
        critical(Clock(1.0, q=6), HOTRG(16), (1.25, 1.5), width=0.04)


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
