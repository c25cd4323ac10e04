"""Derivatives where a weight is zero, or nearly so, are right or flagged."""

import pytest
import torch
from helpers import close, flagged

from torchtrg import ATRG, HOTRG, TRG, observables
from torchtrg.models import Ising, SpinModel, TensorModel


class OneWay(SpinModel):
    """At p = 0 the links along time are triangular, so that there is no gauge of least norm."""

    def link_weight(self, direction):
        weight = self.p.new_ones(2, 2)
        weight[0, 0] = 1.5
        if direction:
            weight[0, 1] = self.p
        return weight


class Dimers(TensorModel):
    """Monomers of weight m, and dimers of weight 1 along space and w along time."""

    def site_tensor(self):
        tensor = self.m.new_zeros(2, 2, 2, 2)
        tensor[1, 0, 0, 0] = tensor[0, 1, 0, 0] = tensor[0, 0, 1, 0] = 1
        tensor[0, 0, 0, 0], tensor[0, 0, 0, 1] = self.m, self.w
        return tensor


class IsingTensor(TensorModel):
    """In the basis of characters, where half the entries vanish without a field."""

    def site_tensor(self):
        cosh, sinh = self.beta.cosh().sqrt(), self.beta.sinh().sqrt()
        half = torch.stack([torch.stack([cosh, sinh]), torch.stack([cosh, -sinh])])
        field = torch.stack([self.h, -self.h]).mul(self.beta).exp()
        return torch.einsum("s,sa,sb,sc,sd->abcd", field, *[half] * 4)


def second(model, scheme, name, **options):
    """On 4 x 4, where the values below are those of enumeration."""
    return observables(model, scheme, (4, 4), f"d2_{name}", **options)[f"d2_{name}"].item()


@pytest.mark.parametrize("p", [0.0, 1e-8, 1e-6])
def test_a_triangular_link(p):
    assert second(OneWay(p=p), HOTRG(16), "p") == close(-0.1274233, rel=2e-6)


@pytest.mark.parametrize("method", ["forward", "finite_difference"])
@pytest.mark.sampled(2)
def test_a_triangular_link_by_the_other_methods(method):
    assert second(OneWay(p=0.0), HOTRG(16), "p", method=method) == close(-0.1274233, rel=2e-6)


def test_dimers_that_do_not_occur_yet():
    assert second(Dimers(m=1.0, w=0.0), HOTRG(16), "w") == close(0.04123282, rel=1e-7)


@pytest.mark.parametrize("kind", [TRG, ATRG])
@pytest.mark.parametrize("w", [0.0, 1e-12])
@pytest.mark.sampled(2)
def test_a_split_that_loses_the_derivative_is_flagged(kind, w):
    with flagged("vanishing_weight"):
        second(Dimers(m=1.0, w=w), kind(16), "w")


def test_a_small_ring_whose_z_is_zero_is_no_cut_graph():
    assert second(Dimers(m=0.0, w=1.0), HOTRG(16), "m") == close(29 / 17, rel=1e-12)


@pytest.mark.parametrize(("kind", "beta"), [(HOTRG, 0.6), (TRG, 0.3)])
@pytest.mark.sampled(2)
def test_entries_that_vanish_by_symmetry_are_not_flagged(kind, beta):
    found, expected = (
        observables(model, kind(12), (16, 16), "susceptibility")["susceptibility"]
        for model in (IsingTensor(beta=beta, h=0.0), Ising(beta))
    )
    assert found.item() == close(expected, rel=1e-3)
