"""The triangular and the honeycomb lattice."""

import itertools
import math

import pytest
import torch
from helpers import PLANE, assert_matches, close, leaf

from torchtrg import ATRG, CTMRG, HOTRG, TRG, correlator, critical, observables
from torchtrg.models import Clock, Ising, Phi4, Potts, SpinModel

each_lattice = pytest.mark.parametrize("lattice", ["triangular", "honeycomb"])
BETA_C = {"triangular": math.log(3) / 4, "honeycomb": math.log(2 + math.sqrt(3)) / 2}


class Chiral(SpinModel):
    def __init__(self, beta, h=0, **options):
        super().__init__(beta=beta, h=h, **options)

    def link_weight(self, direction):
        energies = torch.arange(9, dtype=torch.float64).view(3, 3).add(direction).square().sin()
        return torch.exp(self.beta * energies)

    def site_weight(self):
        return torch.exp(self.beta * self.h * torch.arange(3))


def enumerated(model, shape):
    """ln Z per spin. In a honeycomb's cell the links lead from its first spin to second ones."""
    site, *links = model.weight_tensors()
    count = model.sites_per_cell * math.prod(shape)
    spins = torch.tensor(list(itertools.product(range(len(site)), repeat=count)))
    first, second = (spins.view(-1, model.sites_per_cell, *shape)[:, n] for n in (0, -1))
    r, u = second.roll(-1, 1), second.roll(-1, 2)
    third = links[2][first, second] if model.sites_per_cell == 2 else links[2][r, u]
    weights = site[spins].prod(1) * (links[0][first, r] * links[1][first, u] * third).flatten(
        1
    ).prod(1)
    return weights.sum().log() / count + model.log_offset()


@each_lattice
@pytest.mark.parametrize(
    ("make", "beta", "h", "shape"),
    [
        (Ising, 0.3, 0.0, (3, 2)),
        (Ising, -2.0, 0.0, (2, 3)),
        (Ising, -5.0, 3.0, (2, 2)),
        (lambda *x, **o: Ising(*x, anisotropy=[1, 0.5, -0.8], **o), 0.4, 0.2, (4, 2)),
        (lambda *x, **o: Potts(*x, q=3, **o), 0.8, 0.0, (2, 2)),
        (lambda *x, **o: Clock(*x, q=4, **o), -0.8, 0.0, (2, 2)),
        (lambda *x, **o: Phi4(*x, lam=1, points=12, **o), 0.2, 0.1, (2, 1)),
        (Chiral, 0.7, 0.3, (2, 2)),
    ],
)
@pytest.mark.sampled(3)
def test_small_lattices_to_second_order(lattice, make, beta, h, shape):
    given = leaf(beta), leaf(h)
    z = enumerated(make(*given, lattice=lattice), shape)
    by_beta, by_h = torch.autograd.grad(z, given, create_graph=True)
    expected = {"ln_z": z, "energy": -by_beta, "magnetization": by_h / beta}
    expected["specific_heat"] = beta**2 * torch.autograd.grad(by_beta, given[0])[0]
    for scheme in [HOTRG(256), *[ATRG(256)] * (3 not in shape)]:
        for names in (list(expected), ["energy"]):
            found = observables(make(beta, h, lattice=lattice), scheme, shape, names)
            assert_matches(found, {name: expected[name] for name in names}, rel=1e-7, abs=1e-10)


def test_a_honeycombs_weights_and_moments_count_two_spins_a_cell():
    spins = torch.tensor(list(itertools.product([1.0, -1], repeat=8)), dtype=torch.float64)
    a, b = spins.view(-1, 2, 2, 2).unbind(1)
    weights = (0.5 * (a * (b + b.roll(1, 1) + b.roll(1, 2))).sum((1, 2))).exp()
    second, fourth = (weights @ spins.sum(1) ** n / weights.sum() for n in (2, 4))
    expected = {"ln_z": weights.sum().log() / 8, "binder": 1 - fourth / (3 * second**2)}
    found = observables(Ising(0.5, lattice="honeycomb"), HOTRG(16), (2, 2), [*expected])
    assert_matches(found, expected, rel=1e-10)


@pytest.mark.parametrize(("lattice", "neighbours"), [("triangular", 6), ("honeycomb", 3)])
def test_a_free_field(lattice, neighbours):
    beta, k = 1.2 / neighbours, math.pi * torch.arange(2, dtype=torch.float64)
    x, y = k[:, None], k
    if lattice == "triangular":
        modes = 1 - beta * (x.cos() + y.cos() + (x - y).cos())
    else:
        modes = (1 - (beta / 2 * (1 + (1j * x).exp() + (1j * y).exp()).abs()) ** 2).sqrt()
    found = HOTRG(16)(Phi4(beta, lam=0, lattice=lattice, states=16), (2, 2))
    assert found.item() == close((math.pi / modes).log().mean() / 2, abs=1e-7)


@pytest.mark.parametrize(
    ("lattice", "exact"), [("triangular", -3.202532486607908), ("honeycomb", -1.556707467816387)]
)
@pytest.mark.sampled(2)
def test_the_critical_free_energy(lattice, exact):
    found = observables(Ising(BETA_C[lattice], lattice=lattice), CTMRG(24), PLANE, "free_energy")
    assert found["free_energy"].item() == close(exact, abs=1e-7)


@each_lattice
@pytest.mark.sampled(2)
def test_the_transition(lattice):
    found = critical(Ising(0.4, lattice=lattice), TRG(10), (0.2, 0.8), width=1e-3)
    assert found.value == close(BETA_C[lattice], abs=1.5e-3)


@pytest.mark.parametrize("beta", [-6, -30])
@pytest.mark.sampled(2)
def test_wanniers_entropy(beta):
    found = observables(Ising(beta, lattice="triangular"), CTMRG(20), PLANE, ["entropy", "energy"])
    assert found["entropy"].item() == close(0.323066, abs=5e-5)
    assert found["energy"].item() == close(1, abs=1e-4)


@pytest.mark.parametrize("beta", [0.2, -0.5])
def test_the_correlator_of_neighbours_is_the_energy(beta):
    model = Ising(beta, lattice="triangular")
    energy = observables(model, CTMRG(16), PLANE, "energy")["energy"]
    assert correlator(model, CTMRG(16), PLANE, [1]).item() == close(-energy / 3, rel=1e-7)


def test_the_spontaneous_magnetization():
    """Potts, Phys. Rev. 88, 352."""
    x, model = math.exp(-4 * 0.35), Ising(0.35, lattice="triangular")
    found = observables(model, CTMRG(12), PLANE, "spontaneous_magnetization")
    expected = (1 - 16 * x**3 / ((1 + 3 * x) * (1 - x) ** 3)) ** (1 / 8)
    assert found["spontaneous_magnetization"].item() == close(expected, rel=1e-8)


def test_bad_lattices_are_refused():
    for options, words in [
        ({"lattice": "triangle"}, "did you mean 'triangular'"),
        ({"lattice": "honeycomb", "dim": 3}, "2 dimensions, not 3"),
        ({"lattice": "triangular", "anisotropy": [1, 2]}, "each of the 3 directions"),
    ]:
        with pytest.raises(ValueError, match=words):
            Ising(0.3, **options)
