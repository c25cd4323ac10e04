import math

import pytest
from helpers import BETA_C, HUGE, assert_matches, close, contracted, rand
from reference import cases

from torchtrg import ATRG, TRG, observables
from torchtrg.models import Ising
from torchtrg.tensors.site import Site

CRITICAL = 0.9296953983416102


@pytest.mark.long
def test_trg_at_the_critical_point_with_and_without_bond_weights():
    assert TRG(24)(Ising(BETA_C), HUGE).item() == close(CRITICAL, rel=6e-8)
    errors = [
        abs(TRG(16, exponent=k)(Ising(BETA_C), HUGE).item() - CRITICAL) for k in (-0.5, -0.3, 0)
    ]
    assert errors[0] < errors[1] < errors[2] < 5e-6


@pytest.mark.parametrize(
    "case", [c for c in cases("Onsager") if c.couplings["beta"] in (0.01, 0.3, 0.5, 1.5)], ids=str
)
@pytest.mark.sampled(3)
def test_trg_against_onsager(case):
    found = observables(case.model(), TRG([24] * 12 + [8]), case.shape, list(case.values))
    assert_matches(found, case.values, rel=1e-5)


@pytest.mark.parametrize(
    ("scheme", "shape"),
    [(TRG(64), (2, 2)), (TRG(8), (1, 1)), (ATRG(100), (2, 2)), (ATRG(100), (1, 1, 2))],
)
def test_any_tensor_at_full_rank(scheme, shape):
    tensor = rand(*[2] * (2 * len(shape) - 2), 3, 3)
    assert scheme(tensor, shape).item() == close(
        contracted(tensor, shape).log() / math.prod(shape), rel=1e-11
    )


def test_atrg_against_onsager():
    case = cases("Onsager")[3]
    found = observables(case.model(), ATRG(16), (256, 256), list(case.values))
    for name, tolerance in {"ln_z": 1e-6, "energy": 5e-5, "specific_heat": 1e-3}.items():
        assert found[name].item() == close(case.values[name], rel=tolerance)


@pytest.mark.parametrize(
    ("dim", "temperature", "bond_dim", "published", "tolerance"),
    [(3, 4.5115232, 16, -3.5093, 1e-3), (4, 6.65035, 8, -4.9401, 1.6e-3)],
)
@pytest.mark.sampled(2)
def test_atrg_near_published_free_energies(
    dim, temperature, bond_dim, published, tolerance, monkeypatch
):
    monkeypatch.setattr(Site, "whole", None)  # the site tensor must never be formed
    ln_z = ATRG(bond_dim)(Ising(1 / temperature, dim=dim), (32,) * dim)
    assert -temperature * ln_z.item() == close(published, rel=tolerance)


def test_derivatives_through_partial_decompositions_match_finite_differences():
    model, names = Ising(0.2, dim=3), ["energy", "specific_heat"]
    found = observables(model, ATRG(8), (8, 8, 8), names)
    differences = observables(model, ATRG(8), (8, 8, 8), names, method="finite_difference")
    assert_matches(found, differences, rel=1e-5)


@pytest.mark.parametrize(
    ("scheme", "shape"),
    [(TRG, (8, 16)), (TRG, (12, 12)), (TRG, (4, 4, 4)), (ATRG, (8, 6)), (ATRG, (8,))],
)
def test_a_shape_out_of_reach_is_refused(scheme, shape):
    with pytest.raises(ValueError, match="use HOTRG"):
        scheme(8)(Ising(0.4, dim=len(shape)), shape)
