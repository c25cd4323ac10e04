import itertools
import math

import numpy as np
import pytest
import torch
from helpers import PLANE, SPACE, assert_matches, close, coarse, flagged, leaf
from reference import hard_cases

from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, critical, observables
from torchtrg.models import GaugeHiggs, ZNGauge

TABLE = hard_cases("field_values.csv")


def series(z, coupling):
    (first,) = torch.autograd.grad(z, coupling, create_graph=True)
    return z, first, torch.autograd.grad(first, coupling, retain_graph=True)[0]


def by_links(beta, q, shape):
    """ln Z per site as the mean over all links but those of a tree, which the gauge fixes."""
    every = [(x, nu) for x in np.ndindex(*shape) for nu in range(len(shape))]
    free = [(x, nu) for x, nu in every if any(x[nu + 1 :]) or x[nu] == shape[nu] - 1]
    digits = np.indices([q] * len(free), dtype=np.int8).reshape(len(free), -1)
    links = np.zeros((len(shape), *shape, digits.shape[1]), dtype=np.int8)
    for (x, nu), values in zip(free, digits, strict=True):
        links[nu, *x] = values
    action = 0
    for mu, nu in itertools.combinations(range(len(shape)), 2):
        flux = links[mu] + np.roll(links[nu], -1, mu) - np.roll(links[mu], -1, nu) - links[nu]
        action += np.cos(2 * np.pi / q * np.arange(q))[flux % q].reshape(-1, len(digits.T)).sum(0)
    return (beta * torch.tensor(action)).exp().mean().log() / math.prod(shape)


@pytest.mark.parametrize(
    ("q", "shape"),
    [
        (2, (2, 2, 2)),
        (2, (3, 1, 2)),
        (2, (1, 1, 1)),
        (2, (1, 2, 4)),
        (3, (2, 1, 2)),
        (4, (1, 3, 1)),
        (2, (4, 4)),
        (5, (3, 2)),
    ],
)
@pytest.mark.parametrize("beta", [0.7, -0.4])
@pytest.mark.sampled(3)
def test_zn_against_the_sum_over_links(q, shape, beta):
    z, first, second = series(by_links(given := leaf(beta), q, shape), given)
    expected = {"ln_z": z, "energy": -first, "specific_heat": beta**2 * second}
    for scheme in [HOTRG(64), *[ATRG(256)] * (3 not in shape)]:
        found = observables(ZNGauge(beta, q, len(shape)), scheme, shape)
        assert_matches(found, expected, rel=1e-9, abs=1e-14)


@coarse
def test_a_large_torus_counts_its_eight_flat_connections():
    """Deep in the ordered phase, Z is their number times the gauge group, over all links."""
    side, beta = 8, 3.0
    expected = 3 * beta - 2 * math.log(2) + 2 * math.log(2) / side**3 + 3 * math.exp(-8 * beta)
    for scheme in (HOTRG(4), ATRG(8)):
        assert scheme(ZNGauge(beta), (side,) * 3).item() == close(expected, abs=1e-9)


@pytest.mark.parametrize("beta", [0.5, 0.9])
def test_an_endless_tube_is_a_long_one(beta):
    endless, long = (HOTRG(8)(ZNGauge(beta), (1, 2, side)) for side in (math.inf, 2**45))
    assert endless.item() == close(long, abs=1e-12)


def test_z2_against_the_dual_series():
    (case,) = (case for case in TABLE if case.name == "zn_gauge")
    found = observables(ZNGauge(**case.couplings), BoundaryPEPS(2), SPACE, [*case.values])
    assert_matches(found, case.values, rel=5e-5)


@coarse
def test_the_transition_of_z2():
    found = critical(ZNGauge(0.7), HOTRG(5), (0.72, 0.8), width=3e-3)
    assert found.value == close(0.76141329, rel=1e-2)


@pytest.mark.parametrize("case", [case for case in TABLE if case.name == "gauge_higgs"], ids=str)
def test_the_tables_sums(case):
    found = observables(GaugeHiggs(**case.couplings), HOTRG(16), case.shape)
    assert_matches(found, case.values, rel=4e-6)


def by_integers(beta, theta, volume):
    """Without a Higgs field, by Simpson's rule over a plaquette's angle."""
    angles = torch.linspace(0, math.pi, 20001, dtype=torch.float64)
    rule = torch.tensor([1, *[4, 2] * 9999, 4, 1], dtype=torch.float64) / 60000
    waves = ((theta / (2 * math.pi) - torch.arange(-30, 31))[:, None] * angles).cos()
    weights = waves @ (rule * (beta * angles.cos()).exp())
    return ((weights / weights.max()) ** volume).sum().log() / volume + weights.max().log()


@pytest.mark.parametrize(
    ("beta", "theta", "shape"),
    [(1, math.pi, (16, 16)), (0, 1, (4, 4)), (10, -7, (4, 4)), (-1, 0.5, (4, 4)), (2, 0, (3, 5))],
)
def test_the_pure_gauge_theory(beta, theta, shape):
    z, first, second = series(
        by_integers(beta, given := leaf(float(theta)), math.prod(shape)), given
    )
    expected = {"ln_z": z, "topological_charge": -first, "topological_susceptibility": -second}
    found = observables(GaugeHiggs(beta, theta=theta), HOTRG(16), shape, [*expected])
    assert_matches(found, expected, rel=1e-8, abs=1e-10)


def test_the_higgs_field_against_the_integral_over_links():
    """A lattice of 1 by 2 has two plaquettes of opposite angle, so theta drops out."""
    angles = 2 * math.pi / 40 * torch.arange(40, dtype=torch.float64)
    beta, kappa = leaf(4.0), leaf(-1.5)
    links = (kappa * angles.cos()).exp()
    plaquettes = (2 * beta * (angles[:, None] - angles).cos()).exp()
    exact = ((links @ plaquettes @ links / 1600) * links.mean() ** 2).log() / 2
    found = HOTRG(64)(GaugeHiggs(beta, kappa), (1, 2))
    for coupling in (beta, kappa):
        torch.testing.assert_close(
            series(found, coupling), series(exact, coupling), rtol=1e-9, atol=0
        )


def test_the_charge_jumps_at_pi_on_the_infinite_plane():
    charges = [
        observables(GaugeHiggs(3, 0.5, theta), scheme, shape, "topological_charge")
        for theta, scheme, shape in [
            (3.1, CTMRG(8), PLANE),
            (2 * math.pi - 3.1, TRG(12), (512, 512)),
        ]
    ]
    below, above = (found["topological_charge"].item() for found in charges)
    assert below == close(-above, rel=1e-4) and below > 0.02


def test_a_tiny_lattice_that_needs_ever_more_integers_is_flagged():
    with flagged("link_cut", match="raise n_max"):
        HOTRG(8)(GaugeHiggs(0.5, theta=2), (1, 2))


def test_other_dimensions_are_refused():
    with pytest.raises(ValueError, match="2 and 3 dimensions only"):
        ZNGauge(1, dim=4)
    with pytest.raises(ValueError, match="2 dimensions only"):
        GaugeHiggs(1, dim=3)
