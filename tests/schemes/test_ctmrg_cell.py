"""CTMRG on orders with a period above two."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import PLANE, assert_matches, close, flagged, leaf

from torchtrg import CTMRG, correlator, observables
from torchtrg.models import Ising, SpinModel


class Chiral(SpinModel):
    """A clock whose spin prefers to advance by `steps[nu]` states along each direction.

    Counting each spin from that pattern makes it the ferromagnet, which has no steps.
    """

    def __init__(self, beta, q, steps, h=0):
        super().__init__(beta=beta, h=h, dim=len(steps))
        self.angles = 2 * math.pi / q * torch.arange(q, dtype=torch.float64)
        self.turns = [2 * math.pi / q * step for step in steps]

    def link_weight(self, direction):
        cosines = (self.angles - self.angles[:, None] - self.turns[direction]).cos()
        return torch.exp(self.beta * (1, 0.8, 0.3)[direction] * cosines)

    def site_weight(self):
        return torch.exp(self.beta * self.h * self.angles.cos())

    def spin_values(self):
        return torch.stack([self.angles.cos(), self.angles.sin()], 1)


class Ferrimagnet(SpinModel):
    """Ising spins, of which the field sees every third column reversed. A spiral counts those."""

    def __init__(self, beta, h=0):
        super().__init__(beta=beta, h=h)
        self.spins = torch.tensor([1.0, -1.0], dtype=torch.float64)

    def link_weight(self, direction):
        spiral = (4 * torch.eye(3, dtype=torch.float64).roll(1 - direction, 1)).exp()
        return torch.kron(spiral, torch.exp(self.beta * torch.outer(self.spins, self.spins)))

    def site_weight(self):
        return torch.exp(self.beta * self.h * torch.cat([self.spins, self.spins, -self.spins]))


def hard_hexagons(activity):
    """A site shows its particle to the left and below, and forbids two to the right and above."""
    empty, particle = torch.zeros(2, 2, 2, 2, 2, dtype=torch.float64)
    empty[0, 0, 0, 0] = empty[0, 1, 0, 0] = empty[0, 0, 0, 1] = particle[1, 0, 1, 0] = 1
    return empty + activity * particle


def baxter(x):
    """ln z and ln Z per site of the ordered hard hexagons, for a parameter x between 0 and 1."""

    def ln_product(period, *offsets):
        powers = period * torch.arange(1, 200)
        return sum(torch.log1p(-(x ** (powers - offset))).sum() for offset in offsets)

    g, h = -ln_product(5, 4, 1), -ln_product(5, 3, 2)
    rest = ln_product(5, 0, 0) + ln_product(3, 2, 1) - ln_product(3, 0, 0)
    return 5 * (g - h) - x.log(), 3 * g - 2 * h + rest - x.log() / 3


def slope(y, x):
    return torch.autograd.grad(y, x, create_graph=True)[0]


def triangular_strip(beta, h, width):
    spins = np.array(list(itertools.product((1.0, -1.0), repeat=width)))
    beside = np.roll(spins, 1, 1)
    within = (spins * beside + h * spins).sum(1)
    matrix = np.exp(beta * (spins @ (spins + beside).T + within))
    return math.log(np.abs(np.linalg.eigvals(matrix)).max()) / width


def cell_of(run):
    return run.solution.search.branches[0].now.work.last.environment.cell


# At 0.15, which is z = 13.2, belief propagation sees no order.
@pytest.mark.parametrize(
    ("x", "size", "error"), [(0.02, 12, 1e-9), pytest.param(0.15, 16, 1e-6, marks=pytest.mark.long)]
)
def test_hard_hexagons_and_two_derivatives_against_baxter(x, size, error):
    ln_activity, expected = baxter(x := leaf(x))
    found = CTMRG(size, cell=(3, 3))(hard_hexagons((mu := leaf(ln_activity.item())).exp()), PLANE)
    for tolerance in (1e-4 * error, 1e-2 * error, error):
        assert found.item() == close(expected.item(), abs=tolerance)
        if tolerance < error:
            found, expected = slope(found, mu), slope(expected, x) / slope(ln_activity, x)


def test_the_triangular_antiferromagnet_in_a_field_against_a_strip():
    names = ["ln_z", "magnetization", "susceptibility"]
    found = observables(Ising(-2, h=-3, lattice="triangular"), CTMRG(8, cell=(3, 3)), PLANE, names)
    low, middle, high = (triangular_strip(-2, -3 + step, 9) for step in (-1e-3, 0, 1e-3))
    assert found["ln_z"].item() == close(middle, abs=2e-10)  # width 12 moves it by half that
    assert found["magnetization"].item() == close((high - low) / 2e-3 / -2, abs=1e-9)
    assert found["susceptibility"].item() == close((high - 2 * middle + low) / 1e-6 / -2, rel=1e-3)


@pytest.mark.long
def test_an_order_in_a_field_too_weak_to_end_the_liquid_of_single_triangles():
    found = CTMRG(8, cell=(3, 3))(Ising(-2, h=-1, lattice="triangular"), PLANE)
    assert found.item() == close(triangular_strip(-2, -1, 9), abs=5e-5)  # the strip is that far off


@pytest.mark.parametrize(
    ("q", "steps", "cell"),
    [
        pytest.param(3, (1, 0), (3, 1), marks=pytest.mark.long),
        (4, (2, 1), (2, 4)),
        pytest.param(3, (0, 1), (2, 3), marks=pytest.mark.long),
        pytest.param(3, (1, 1), (3, 3), marks=pytest.mark.long),
    ],
)
def test_a_spiral_has_the_observables_of_its_ferromagnet(q, steps, cell):
    spiral, ferromagnet = Chiral(1.6, q, steps), Chiral(1.6, q, (0, 0))
    scheme, plain = CTMRG(8, cell=cell).following(), CTMRG(8).following()
    names, distances = ["ln_z", "energy", "specific_heat"], [0, 1, 2, 5]
    expected = observables(ferromagnet, plain, PLANE, names)
    assert_matches(observables(spiral, scheme, PLANE, names), expected, rel=1e-7)
    for direction, turn in enumerate(spiral.turns):
        found = correlator(spiral, scheme, PLANE, distances, direction=direction)
        aligned = correlator(ferromagnet, plain, PLANE, distances, direction=direction)
        waves = (turn * torch.tensor(distances, dtype=torch.float64)).cos()
        assert found.tolist() == close((aligned * waves).tolist(), abs=1e-8)


@pytest.mark.long
def test_the_order_parameter_and_correlation_length_of_a_spiral():
    names = ["correlation_length", "spontaneous_magnetization"]
    found = observables(Chiral(1.0, 3, (1, 1)), CTMRG(24, cell=(3, 3)), PLANE, names)
    expected = observables(Chiral(1.0, 3, (0, 0)), CTMRG(24), PLANE, names)
    assert found[names[0]].item() == close(expected[names[0]], rel=1e-2)
    assert abs(found[names[1]]) < 1e-9 < 0.5 < expected[names[1]]


def test_the_spontaneous_magnetization_of_a_ferrimagnet_against_yang():
    found = observables(
        Ferrimagnet(0.6), CTMRG(12, cell=(3, 1)), PLANE, "spontaneous_magnetization"
    )
    expected = (1 - math.sinh(1.2) ** -4) ** (1 / 8) / 3
    assert found["spontaneous_magnetization"].item() == close(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("beta", "steps", "shape"),
    [
        (1.6 + 0.1j, (1, 0), PLANE),
        pytest.param(1.6, (0, 1, 0), (2, *PLANE), marks=pytest.mark.long),
    ],
)
def test_a_spiral_with_complex_weights_or_in_a_slab(beta, steps, shape):
    expected = CTMRG(6)(Chiral(beta, 3, [0] * len(steps)), shape)
    assert CTMRG(6, cell=(3, 1))(Chiral(beta, 3, steps), shape).item() == close(expected, abs=1e-9)


@pytest.mark.parametrize(("model", "sites"), [(Chiral(1.6, 3, (1, 0)), 3), (Ising(-0.6), 2)])
def test_a_cell_that_is_larger_than_needed_or_of_no_use_changes_nothing(model, sites):
    run = CTMRG(8, cell=(6, 1)).run(model, PLANE)
    assert run.ln_z.item() == close(CTMRG(8, cell=(sites, 1))(model, PLANE), abs=1e-13)
    assert cell_of(run).sites == sites and not run.solution.competitors()


def test_a_cell_that_does_not_fit_is_flagged_and_its_solution_is_not_taken_over():
    model = Chiral(1.6, 3, (1, 0))
    for cell, remedy in ((1, 3), r"does not fit cell=\(1, 3\)"), (None, r"as in cell=\(3, 3\)"):
        with flagged("not_converged", match=remedy):
            wrong = CTMRG(4, cell=cell, max_sweeps=20).run(model, PLANE)
    found = CTMRG(4, cell=(3, 1), max_sweeps=20).run(model, PLANE, start=wrong.solution)
    assert found.ln_z.item() == close(CTMRG(4)(Chiral(1.6, 3, (0, 0)), PLANE), abs=1e-10)


@pytest.mark.long
def test_a_start_from_a_neighbour_gives_the_same():
    scheme = CTMRG(24, cell=(3, 3))
    near, model = (Ising(beta, h=-5, lattice="triangular") for beta in (-1.5, -1.501))
    cold = scheme.run(model, PLANE)
    warm = scheme.run(model, PLANE, start=scheme.run(near, PLANE).solution)
    assert warm.ln_z.item() == close(cold.ln_z, abs=1e-12)


@pytest.mark.parametrize("cell", [3, "3x3", (3,), (3, 3, 3), (0, 3), (3, 1.5), (3, 1000)], ids=str)
def test_a_bad_cell_is_refused(cell):
    with pytest.raises(ValueError, match="cell must be"):
        CTMRG(8, cell=cell)
