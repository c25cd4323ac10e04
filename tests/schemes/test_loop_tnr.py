"""LoopTNR against exact sums, Kaufman's solution and the Ising conformal field theory."""

import itertools
import math

import pytest
import torch
from helpers import BETA_C, close, contracted, flagged, leaf, rand

from torchtrg import TRG, LoopTNR, converge, observables, spectrum
from torchtrg.exact import kaufman
from torchtrg.models import Ising, Potts

NAMES = ["ln_z", "energy", "specific_heat"]


def by_rows(along, across, side, seam=None):
    """ln Z per site of a square, from the weights of its links. `seam` acts once, between rows."""
    rows = torch.tensor(list(itertools.product(range(len(along)), repeat=side)))
    matrix = along[rows, rows.roll(1, 1)].prod(1) * across[rows[:, None], rows].prod(2)
    whole = torch.linalg.matrix_power(matrix, side)
    return (whole if seam is None else seam(whole)).trace().log() / side**2


def ising_link(coupling):
    return (coupling * torch.tensor([[1, -1], [-1, 1]], dtype=torch.float64)).exp()


def thermodynamics(ln_z, beta):
    value = ln_z(coupling := leaf(beta))
    (first,) = torch.autograd.grad(value, coupling, create_graph=True)
    (second,) = torch.autograd.grad(first, coupling)
    return dict(zip(NAMES, (value.item(), -first.item(), beta**2 * second.item()), strict=True))


def test_it_beats_trg_at_the_critical_point():
    model, shape = Ising(BETA_C), (32, 32)
    own, other = (abs(kind(8)(model, shape) - kaufman(BETA_C, shape)) for kind in (LoopTNR, TRG))
    assert own < other / 3


@pytest.mark.parametrize("direction", [0, 1])
def test_a_twist_acts_along_its_own_direction(direction):
    couplings, twist = (0.5, 0.3), [0.0, 0.0]
    twist[direction] = math.pi
    across, along = (ising_link(couplings[nu]) for nu in (direction, 1 - direction))
    exact = by_rows(along, across, 8, seam=lambda whole: whole.flip(0))
    found = LoopTNR(6, sweeps=4)(Ising(0.5, anisotropy=(1, 0.6)), (8, 8), twist=twist)
    assert found.item() == close(exact, abs=1e-5)


def test_free_spins_are_exact():
    assert LoopTNR(4)(Ising(0.0), (8, 8)).item() == close(math.log(2), rel=1e-14)


def test_uncoupled_chains_whose_loops_lack_rank():
    exact = by_rows(ising_link(0.5), ising_link(0.0), 8)
    found = LoopTNR(4)(Ising(0.5, anisotropy=(1, 0)), (8, 8))
    assert found.item() == close(exact, abs=1e-5)


def test_corner_double_lines_are_filtered_out():
    """TRG needs four states for them."""
    corner = torch.tensor([[1.0, 0.2], [0.2, 0.5]], dtype=torch.float64)
    tensor = torch.einsum("ae,bg,cf,dh->abcdefgh", *[corner] * 4).reshape(4, 4, 4, 4)
    exact = torch.linalg.matrix_power(corner, 4).trace().log()  # one loop for each plaquette
    assert LoopTNR(2)(tensor, (16, 16)).item() == close(exact, abs=1e-10)


def test_a_complex_tensor_without_symmetry():
    tensor = 1 + 0.3 * rand(3, 3, 3, 3, dtype=torch.complex128)
    found = (16 * LoopTNR(6, sweeps=4)(tensor, (4, 4))).exp()
    assert found.item() == close(contracted(tensor, (4, 4)), rel=1e-6)


def test_a_fit_that_loses_too_much_is_flagged():
    with flagged("heavy_cuts"):
        LoopTNR(3, sweeps=2)(Potts(1.0, q=3), (8, 8))


@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_derivatives_beyond_the_second_are_refused(method):
    with pytest.raises(ValueError, match=r"two derivatives.*use TRG"):
        observables(Ising(0.5), LoopTNR(4), (8, 8), "binder", method=method)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="sweeps"):
        LoopTNR(4, sweeps=0)
    with pytest.raises(ValueError, match=r"LoopTNR needs a square.*use HOTRG"):
        LoopTNR(4)(Ising(0.4), (8, 4))


@pytest.mark.long
def test_the_critical_spectrum_holds_over_eight_doublings():
    found = spectrum(Ising(BETA_C), LoopTNR(16), 2**15)
    for size in (2**n for n in range(15, 6, -1)):
        assert found.size == size
        assert found.central_charge.item() == close(1 / 2, abs=2e-4)
        assert found.scaling_dimensions[1:3].tolist() == close([1 / 8, 1], abs=2e-4)
        found = found.narrower


@pytest.mark.long
def test_the_levels_have_the_charges_and_spins_of_the_conformal_towers():
    found = spectrum(Ising(BETA_C), LoopTNR(16), 64)
    towers = [(0, 0, 0), (1, 1, 0), (8, 0, 0), (9, 1, -1), (9, 1, 1)]
    towers += [(16, 0, spin) for spin in (-2, -1, 1, 2)] + [(17, 1, spin) for spin in (-2, 0, 2)]
    columns = (8 * found.scaling_dimensions).round(), found.charges, found.spins
    assert sorted(zip(*(column[:12].tolist() for column in columns), strict=True)) == towers


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.1, 0.3, BETA_C, 0.5, 1.0])
def test_derivatives_against_kaufman(beta):
    found = observables(Ising(beta), LoopTNR(8), (16, 16), NAMES)
    exact = thermodynamics(lambda coupling: kaufman(coupling, (16, 16)), beta)
    for name, tolerance in zip(NAMES, (2e-6, 5e-5, 5e-4), strict=True):
        assert found[name].item() == close(exact[name], rel=tolerance), name


@pytest.mark.long
def test_a_kink_that_the_fit_makes_is_flagged():
    with flagged("crossing"):
        found = observables(Ising(0.48675), LoopTNR(8), (32, 32), "specific_heat")
    exact = thermodynamics(lambda coupling: kaufman(coupling, (32, 32)), 0.48675)
    assert found["specific_heat"].item() != close(exact["specific_heat"], rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("beta", [0.35, 0.52])
def test_the_bars_of_converge_hold_the_truth(beta):
    found = converge(Ising(beta), (16, 16), NAMES, rtol=3e-3, scheme=LoopTNR)
    exact = thermodynamics(lambda coupling: kaufman(coupling, (16, 16)), beta)
    for name in NAMES:
        assert abs(found[name] - exact[name]) <= found.uncertainty[name] < 1e-2, name
