"""Long runs against known values."""

import pytest
from helpers import BETA_C, HUGE, PLANE, SPACE, assert_matches, close, flagged
from reference import cases, infinite_values

from torchtrg import CTMRG, HOTRG, TRG, BoundaryPEPS, observables
from torchtrg.models import O2, Ising, Potts
from torchtrg.studies import Study, estimate, scan

pytestmark = pytest.mark.long
BETA_C_3D = 0.221654626


def test_hotrg_at_the_critical_point():
    ln_z = HOTRG([32] * 22 + [16])(Ising(BETA_C), HUGE)
    assert ln_z.item() == close(0.9296953983416102, rel=3.5e-8)


def test_trg_against_onsager_near_the_transition():
    (case,) = (c for c in cases("Onsager") if c.couplings["beta"] == 0.4)
    found = observables(case.model(), TRG([24] * 12 + [8]), case.shape, list(case.values))
    assert_matches(found, case.values, rel=1e-5)


def test_the_o2_slab_against_the_worm():
    found = observables(O2(0.44, 0.4, dim=3), CTMRG(16), (*PLANE, 4), ["energy", "density"])
    assert_matches(found, infinite_values("o2", beta=0.44, mu=0.4, dim=3), rel=5e-3)


def test_ising_at_its_transition_has_a_good_ln_z_and_a_flagged_order():
    scheme, model = BoundaryPEPS(3).following(), Ising(BETA_C_3D, dim=3)
    assert 0 < infinite_values("ising", beta=BETA_C_3D, dim=3)["ln_z"] - scheme(model, SPACE) < 3e-6
    with flagged("weak_order"):
        observables(model, scheme, SPACE, "spontaneous_magnetization")


def test_the_stable_side_of_a_first_order_transition_from_either_neighbour():
    """Monte Carlo puts that of the three-state Potts model at beta = 0.550565."""
    scheme = BoundaryPEPS(3).following()
    for beta in (0.553, 0.548, 0.553):
        found = observables(Potts(beta, q=3, dim=3), scheme, SPACE, "spontaneous_magnetization")
        order = found["spontaneous_magnetization"] - 1 / 3
        assert order > 0.3 if beta > 0.550565 else abs(order) < 1e-3


def test_the_helicity_modulus_against_spin_waves():
    """1 - (1 - 1/V) / (4 beta), to first order in the temperature."""
    found = observables(O2(5.0), TRG(45), (8, 8), "helicity_modulus")
    assert found["helicity_modulus"].item() == close(1 - 63 / 64 / 20, rel=7e-3)


def test_the_binder_cumulant_of_trg_deep_in_the_ordered_phase():
    found = observables(Ising(0.6), TRG(4), (1024, 1024), "binder")
    assert found["binder"].item() == close(2 / 3, abs=1e-6)


def test_a_second_truncator_shows_up_a_steady_error():
    """Below its onset the density is zero, but each truncator leaves a little at every D."""
    settings = {"beta": 0.5, "mu": 0.05, "shape": "32x32", "bond_dim": "7,9,11"}
    results = scan(Study("o2", truncator="superq,oblique", observables="density", **settings))
    for row in estimate(results).rows:
        assert abs(row["density"]) <= row["density_uncertainty"] < 5e-3
