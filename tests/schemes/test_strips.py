"""The order in which a strip is blocked."""

import math
from itertools import islice

import fermions
import pytest
from helpers import close

from torchtrg import ATRG, HOTRG, observables
from torchtrg.exact import kaufman
from torchtrg.models import GrossNeveu, Ising


@pytest.mark.parametrize("shape", [(64, 5), (math.inf, 5)], ids=str)
def test_the_density_of_free_fermions_on_a_short_time_extent(shape):
    found = observables(GrossNeveu(0.5, 0.8), HOTRG(16), shape, "density")
    assert found["density"].item() == close(0.3308766, abs=2e-4)


@pytest.mark.parametrize("kind", [HOTRG, ATRG])
@pytest.mark.parametrize("shape", [(64, 8), (8, 64)], ids=str)
def test_the_short_side_may_lie_in_either_direction(kind, shape):
    assert kind(16)(Ising(0.44), shape).item() == close(kaufman(0.44, shape), rel=1e-13)


@pytest.mark.parametrize("seed", [59, 139])
def test_the_ring_of_a_strip_keeps_the_states_that_its_powers_need(seed):
    outcomes = list(fermions.outcomes(seed))
    assert "ATRG" in [outcome.scheme for outcome in outcomes]
    assert max(max(outcome.errors) for outcome in outcomes) < 1


@pytest.mark.parametrize("done", range(1, 8))
def test_a_run_that_began_in_the_cyclic_order_goes_on(done):
    """As one does that resumes from the checkpoint of an earlier release."""
    scheme, shape = HOTRG(16), (32, 8)
    state = next(islice(HOTRG(16, order="cyclic").flow(Ising(0.3), shape), done, None)).state
    while not scheme.is_finished(state):
        state = scheme.advance(state)
    assert scheme.ln_z(state).item() == close(kaufman(0.3, shape), rel=1e-6)
