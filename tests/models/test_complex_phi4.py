"""Complex phi^4 against the free field and against direct quadrature."""

import json
import math

import numpy as np
import pytest
import torch
from command_line import torchtrg
from drawn.solutions.free_fields import complex_gaussian
from drawn.truth import from_ln_z
from helpers import assert_matches, close, flagged

from torchtrg import HOTRG, observables
from torchtrg.models import ComplexPhi4

NAMES = ["ln_z", "d_eta", "density", "number_susceptibility"]


def free_field(shape, eta, mu, anisotropy):
    arguments = {"eta": eta, "mu": mu, "anisotropy": anisotropy}
    return {n: x for n, (x, _) in from_ln_z(complex_gaussian, shape, arguments, NAMES).items()}


def by_quadrature(eta, lam, mu, length):
    """ln Z per site of a chain, from its transfer matrix on a Cartesian grid."""
    x, step = np.linspace(-2.6, 2.6, 29, retstep=True)
    f = (x + 1j * x[:, None]).ravel()
    hops = np.outer(f.conj(), f)
    site = np.exp(-eta * abs(f) ** 2 - lam * abs(f) ** 4) * step**2 / np.pi
    matrix = site * np.exp(np.exp(mu) * hops + np.exp(-mu) * hops.conj())
    return np.log((np.linalg.matrix_power(matrix, length - 1) * matrix.T).sum()) / length


def plaquette_of_site(site):
    tensor = site.whole().data
    row = torch.einsum("abij,bakl->ikjl", tensor, tensor).flatten(0, 1).flatten(1)
    return (row * row.T).sum().real.log() / 4 + site.log_scale


def test_the_truth_of_the_free_field_is_the_sum_over_momenta():
    p, q, w = np.ix_(*(2 * np.pi * np.arange(side) / side for side in (2, 3, 4)))
    direct = -np.log(6 - 2 * np.cos(p) - np.cos(q) - 1.6 * np.cos(w - 0.5j)).mean()
    assert free_field((2, 3, 4), 6.0, 0.5, [1, 0.5, 0.8])["ln_z"] == close(direct.real, abs=1e-13)


@pytest.mark.parametrize(
    ("shape", "eta", "anisotropy", "error"),
    [((3,), 5.0, [1], 1e-10), ((4, 4, 2), 5.0, [0, 0, 1], 2e-3), ((2, 2), 7.0, [0.5, 1], 2e-5)],
)
def test_the_free_field(shape, eta, anisotropy, error):
    model = ComplexPhi4(eta, 0, 0.4, len(shape), anisotropy=anisotropy)
    found = observables(model, HOTRG(18), shape, NAMES)
    assert_matches(found, free_field(shape, eta, 0.4, anisotropy), rel=error)


@pytest.mark.parametrize("couplings", [(1.0, 1.0, 0.7), (-0.5, 1.0, 0.0), (2 + 0.5j, 1.0, 0.3j)])
def test_a_chain_against_quadrature(couplings):
    found = HOTRG(8)(ComplexPhi4(*couplings, dim=1), (2,))
    assert found.item() == close(by_quadrature(*couplings, 2), abs=1e-9)


def test_a_negative_link_flips_the_sign_of_odd_currents():
    found = HOTRG(8)(ComplexPhi4(6, 0, 0.3, dim=1, anisotropy=[-1]), (3,))
    momenta = 2 * np.pi * np.arange(3) / 3
    assert found.item() == close(-np.log(6 + 2 * np.cos(momenta - 0.3j)).mean().real, abs=1e-11)


@pytest.mark.parametrize("name", ["eta", "lam", "mu", "anisotropy"])
def test_derivatives_are_those_of_the_model_as_it_is_cut(name):
    def ln_z(x):
        zero = torch.zeros_like(x)
        shift = torch.stack([x, zero]) if name == "anisotropy" else x
        moved = model.map_inputs(lambda own, value: value + shift if own == name else value)
        return plaquette_of_site(moved.build_site(None, 2))

    model, x, step = ComplexPhi4(4.01, 1, 1.1, states=5), torch.zeros(()).double(), 2e-4
    below, at, above = (ln_z(x + k * step).item() for k in (-1, 0, 1))
    curvature, slope = torch.func.jvp(torch.func.grad(ln_z), (x,), (x + 1,))[::-1]
    assert slope.item() == close((above - below) / (2 * step), rel=1e-6)
    assert curvature.item() == close((above - 2 * at + below) / step**2, rel=1e-4)


@pytest.mark.parametrize("mu", [0.0, 1.1])
def test_the_spins_are_the_same_model_as_the_site(mu):
    model = ComplexPhi4(4.01, 1, mu, states=9)
    spins = model.build_spins(None, 2)
    expected = plaquette_of_site(model.build_site(None, 2))
    assert plaquette_of_site(spins.site()).item() == close(expected, abs=1e-7)
    assert all(link.is_positive for link in spins.links)
    assert (spins.links[0] is spins.links[1]) == (mu == 0)


def test_a_leading_state_that_carries_a_current_needs_no_more_nodes():
    assert len(ComplexPhi4(4, 1, 1.0, dim=3).build_spins(16, 2).weights) < 400


def test_the_link_cut_follows_its_scale_and_can_be_fixed():
    model = ComplexPhi4(4.01, 1, 1.1)
    assert 0 < model.with_link_scale(1.5).link_loss(None) < model.link_loss(None) / 3
    assert model.link_loss(27) == model.with_link_scale(1.5).link_loss(None)
    assert ComplexPhi4(4.01, 1, 1.1, states=5).link_loss(None) == 0

    def charges(each):
        return each.build_site(None, 1).factors[0].legs[1]

    assert charges(model.with_fixed_links().with_couplings(mu=0.6)) == charges(model)
    assert charges(model.with_couplings(mu=0.6)) != charges(model)


def test_too_few_states_for_a_dense_condensate_are_flagged():
    with flagged("link_cut", match="states"):
        ComplexPhi4(4.01, 1, 2.0)()


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"eta": 5, "lam": -1}, ValueError, "diverges .* use lam >= 0"),
        ({"eta": 4, "lam": 0}, ValueError, "diverges .* exceeds 4,.* raise eta"),
        ({"eta": 4.5, "lam": 0, "mu": 1}, ValueError, "diverges .* lower mu"),
        ({"eta": 4 + 1e-6, "lam": 0}, ValueError, "points; raise eta"),
        ({"eta": 5, "mu": 4.5}, OverflowError, "lower mu"),
        ({"eta": 5, "mu": 1e3}, OverflowError, "lower mu"),
        ({"eta": 5, "anisotropy": [1, 1j]}, ValueError, "real anisotropy"),
        ({"eta": 5, "states": 0}, ValueError, "states"),
    ],
)
def test_bad_input_is_named(arguments, kind, message):
    with pytest.raises(kind, match=message):
        ComplexPhi4(**arguments)()


def test_a_copy_that_diverges_is_refused_in_its_run():
    with pytest.raises(ValueError, match="diverges"):
        HOTRG(4)(ComplexPhi4(5).with_fixed_links().with_couplings(lam=-0.1), (2, 2))


@pytest.mark.parametrize("wish", ["", "--observables all"])
def test_the_command_line_gives_the_size_of_the_field_unasked(wish):
    row = json.loads(torchtrg(f"run complex_phi4 --eta 5 --lam 0 --shape inf --json {wish}").stdout)
    assert row["d_eta"] == close(-1 / math.sqrt(21), rel=1e-10) and abs(row["density"]) < 1e-10
