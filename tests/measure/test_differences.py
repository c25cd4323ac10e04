"""Finite differences where a shift changes the states of a link, or their basis."""

import pytest
import torch
from helpers import assert_matches

from torchtrg import HOTRG, observables
from torchtrg.models import O2, O3, Ising, Potts, SpinModel


class Chiral(SpinModel):
    """A spin of 1, whose coupling dm breaks both the flip of the spins and the mirrors."""

    def link_weight(self, direction):
        spin = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)
        odd = spin.outer(spin**2)
        return torch.exp(self.beta * spin.outer(spin) + self.dm * (odd - odd.T))

    def symmetry(self):
        return [2, 1, 0]


@pytest.mark.parametrize(
    ("model", "name", "shape"),
    [
        (O3(0.5), "mu", (4, 4)),
        (Chiral(beta=0.4, dm=0.0), "dm", (4, 2)),
        (Chiral(beta=0.4, dm=0.0), "dm", (16, 16)),
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_a_shift_that_splits_a_multiplet_or_breaks_a_symmetry(model, name, shape):
    names = [f"d_{name}", f"d2_{name}"]
    found = observables(model, HOTRG(8), shape, names, method="finite_difference")
    assert_matches(found, observables(model, HOTRG(8), shape, names), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("model", [Ising(0.0), Potts(0.0, q=3), O2(0.0)], ids=str)
def test_a_link_that_gains_states_is_refused(model):
    with pytest.raises(ValueError, match="number of states on a link changes with beta"):
        observables(model, HOTRG(8), (4, 4), "d_beta", method="finite_difference")
