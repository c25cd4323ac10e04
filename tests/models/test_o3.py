import math

import numpy as np
import pytest
import torch
from helpers import PLANE, assert_matches, close, leaf
from reference import hard_cases

from torchtrg import CTMRG, HOTRG, TRG, correlator, observables
from torchtrg.models import O3

TABLE = [case for case in hard_cases("field_values.csv") if case.name == "o3"]


@pytest.mark.parametrize("case", TABLE, ids=str)
@pytest.mark.sampled(2)
def test_the_table(case):
    is_exact = case.shape == (2, 2)
    scheme = HOTRG(16) if is_exact else TRG(25)
    found = observables(O3(**case.couplings), scheme, case.shape, [*case.values])
    assert_matches(found, case.values, rel=3e-8 if is_exact else 3e-3)


def by_angles(beta, mu, h, length):
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(18))
    angles = 2 * math.pi / 24 * torch.arange(24, dtype=torch.float64)
    z, p = (x.flatten() for x in torch.meshgrid(nodes, angles, indexing="ij"))
    r = (1 - z**2).sqrt()
    link = beta * (z[:, None] * z + r[:, None] * r * (p[:, None] - p - 1j * mu).cos())
    step = (link + beta * h * z).exp() * weights.repeat_interleave(24) / 48
    return torch.linalg.matrix_power(step, length).trace().log().real / length


@pytest.mark.parametrize("shape", [(3,), (4,)])
@pytest.mark.parametrize("couplings", [(0.8, 0.5, 0.0), (-0.6, -0.3, 1.2)])
@pytest.mark.sampled(2)
def test_a_chain_against_its_angles_to_second_order(shape, couplings):
    beta, *_ = given = list(map(leaf, couplings))
    z = by_angles(*given, *shape)
    firsts = torch.autograd.grad(z, given, create_graph=True)
    by_beta, by_mu, by_h = (
        torch.autograd.grad(d, x, retain_graph=True)[0] for d, x in zip(firsts, given, strict=True)
    )
    expected = {"ln_z": z, "energy": -firsts[0], "density": firsts[1]}
    expected |= {"magnetization": firsts[2] / beta, "susceptibility": by_h / beta}
    expected |= {"specific_heat": beta**2 * by_beta, "number_susceptibility": by_mu}
    found = observables(O3(*couplings, dim=1), HOTRG(8), shape)
    assert_matches(found, expected, rel=1e-9, abs=1e-12)


def test_three_dimensions_at_high_temperature():
    """Each site has three links and three plaquettes, which add 1e-5. The next order is beta^6."""
    beta = 0.1
    bessels = math.sinh(beta) / beta, math.cosh(beta) / beta - math.sinh(beta) / beta**2
    expected = 3 * math.log(bessels[0]) + 3 * 3 * (bessels[1] / bessels[0]) ** 4
    assert HOTRG(7)(O3(beta, dim=3), (8, 8, 8)).item() == close(expected, abs=1e-5)


def test_the_correlator_of_neighbours_is_the_energy():
    model, scheme = O3(0.5, l_max=2), CTMRG(12)
    energy = observables(model, scheme, PLANE, "energy")["energy"]
    assert correlator(model, scheme, PLANE, [0, 1]).tolist() == close(
        [1, -energy.item() / 2], rel=1e-3
    )


def test_a_chemical_potential_beyond_reach_is_refused():
    with pytest.raises(OverflowError, match="lower mu"):
        O3(1, mu=8)()
