import itertools
import math
from functools import reduce

import numpy as np
import pytest
import torch
from helpers import BETA_C, close, flagged

from torchtrg import ATRG, CTMRG, HOTRG, TRG, entanglement_entropy, spectrum
from torchtrg.models import O2, Clock, GrossNeveu, Ising, Potts, SixVertex

ISING = [(0, 0, 0), (1 / 8, 1, 0), (1, 0, 0), (9 / 8, 1, -1), (9 / 8, 1, 1)]
ISING += [(2, 0, spin) for spin in (-2, -1, 1, 2)] + [(17 / 8, 1, spin) for spin in (-2, 0, 2)]


def assert_levels(found, exact, rel):
    """The lowest levels are these (dimension, charge above the vacuum's, spin), in any order."""
    columns = found.scaling_dimensions, found.charges - found.vacuum_charge, found.spins
    levels = list(zip(*(column[: len(exact)].tolist() for column in columns), strict=True))

    def by_labels(level):
        return level[1], round(level[2], 6), level[0]

    for own, true in zip(sorted(levels, key=by_labels), sorted(exact, key=by_labels), strict=True):
        assert own[1:] == close(true[1:], abs=1e-6) and own[0] == close(true[0], rel=rel, abs=1e-3)


def spins_in_a_ring(along, across, size, turn=0):
    """The symmetric transfer matrix of spins with these link weights, twisted by `turn` states."""
    rows = np.array(list(itertools.product(range(len(along)), repeat=size)))
    following = np.roll(rows, -1, 1)
    following[:, -1] = (following[:, -1] + turn) % len(along)
    values, vectors = np.linalg.eigh(across)
    root = reduce(np.kron, [vectors * values**0.5 @ vectors.T] * size)
    return root * along[rows, following].prod(1) @ root, rows, following


def clock_weight(beta, q):
    return np.exp(beta * np.cos(2 * np.pi * np.subtract.outer(range(q), range(q)) / q))


def test_the_conformal_data_of_the_ising_model():
    found = spectrum(Ising(BETA_C), HOTRG(32), 64)
    assert found.central_charge.item() == close(0.5, rel=1e-3)
    assert found.scaling_dimensions[1].item() == close(1 / 8, rel=1e-3)
    assert found.scaling_dimensions[2].item() == close(1, rel=1e-3)
    assert found.gu_wen.item() == close(1.7635955, rel=1e-3)
    assert_levels(found, ISING, rel=0.01)


def test_the_twisted_ising_model_has_the_disorder_operator_and_the_fermions():
    found = spectrum(Ising(BETA_C), TRG(16), 32, twist=math.pi)
    exact = [(1 / 8, 0, 0), (1 / 2, 1, -0.5), (1 / 2, 1, 0.5), (9 / 8, 0, -1), (9 / 8, 0, 1)]
    assert_levels(found, exact, rel=0.01)
    assert found.central_charge.item() == close(0.5, rel=3e-3)


@pytest.mark.parametrize(
    ("q", "size", "beta", "turn"),
    [(2, 8, 0.3, 0), (2, 8, -0.35, 1), (3, 4, 0.8, 0), (3, 4, 0.8, 1)],
)
def test_every_level_of_a_narrow_ring_has_its_exact_charge_and_momentum(q, size, beta, turn):
    """The sum over the levels of each charge, turned by their momenta, is a trace of the spins."""
    model = Clock(abs(beta), q=q, anisotropy=[math.copysign(1, beta), 0.7])
    found = spectrum(model, HOTRG(16), size, twist=2 * math.pi * turn / q)
    weights = clock_weight(beta, q), clock_weight(0.7 * abs(beta), q)
    vacuum = np.linalg.eigvalsh(spins_in_a_ring(*weights, size)[0])[-1]
    matrix, rows, _ = spins_in_a_ring(*weights, size, turn)
    matrix = np.linalg.matrix_power(matrix / vacuum, size // 2)
    moved = rows
    for distance in range(size):
        for rotation in range(q):
            places = ((moved + rotation) % q) @ q ** np.arange(size)[::-1]
            phases = distance * found.momenta - 2 * math.pi * rotation * found.charges.double() / q
            total = (found.eigenvalues * torch.exp(1j * phases)).sum().item()
            assert total == close(matrix[np.arange(len(rows)), places].sum(), abs=1e-9)
        moved = np.roll(moved, 1, 1)
        moved[:, 0] -= turn


def test_a_chemical_potential_lowers_the_positive_charges():
    free, found = (spectrum(O2(0.5, mu=mu), HOTRG(20), 4) for mu in (0, 0.2))
    assert found.charges[1] == 1
    assert found.mass_gap.item() == close(free.mass_gap.item() - 0.2, rel=1e-3)


def test_an_antiferromagnet_orders_at_the_momentum_pi():
    assert spectrum(Ising(-BETA_C), TRG(8), 32).momenta[:3].tolist() == close([0, math.pi, 0])


def test_the_six_vertex_model_has_its_gaussian_levels():
    """At c = sqrt(2) it is free fermions, with the dimensions q^2 / 4 + (m + twist / 2 pi)^2."""
    found = spectrum(SixVertex(c=2**0.5), TRG(32), 32)
    exact = [(0, 0, 0), (1 / 4, 1, 0), (1 / 4, -1, 0), (1, 2, 0), (1, -2, 0)]
    exact += [(1, 0, 1), (1, 0, -1)]
    assert_levels(found.narrower, [*exact, (1, 0, 8), (1, 0, 8)], rel=0.02)
    # One doubling later the truncation has moved a level by more, and that one is not trusted.
    errors = (found.scaling_dimensions[3:9] - 1).abs()
    assert errors.max() > 0.02 and (errors[found.trusted[3:9]] < 0.02).all()
    assert found.vacuum_charge == 16 and found.central_charge.item() == close(1, rel=0.03)
    twisted = spectrum(SixVertex(c=2**0.5), TRG(16), 8, twist=math.pi / 2)
    assert_levels(twisted, [(1 / 16, 0, 0), (5 / 16, 1, 0.25), (5 / 16, -1, -0.25)], rel=0.03)


def test_three_state_potts_has_its_levels_up_to_four_thirds():
    found = spectrum(Potts(math.log(1 + 3**0.5), q=3), TRG(30), 64)
    charged = [(2 / 15, 0), (17 / 15, -1), (17 / 15, 1), (4 / 3, 0)]
    exact = [(dimension, q, spin) for dimension, spin in charged for q in (1, 2)]
    assert_levels(found, [(0, 0, 0), (4 / 5, 0, 0), *exact], rel=0.03)


def test_massless_wilson_fermions_are_one_dirac_fermion():
    periodic, antiperiodic = (spectrum(GrossNeveu(0.0), TRG(32), 32, twist=t) for t in (0, math.pi))
    assert periodic.central_charge == antiperiodic.central_charge == close(1, rel=0.02)
    assert_levels(periodic, [(1 / 4, charge, 0) for charge in (-1, 0, 0, 1)], rel=0.02)
    fermions = [(1 / 2, charge, spin) for charge in (-1, 1) for spin in (-0.5, 0.5)]
    assert_levels(antiperiodic, [(0, 0, 0), *fermions], rel=0.02)


@pytest.mark.parametrize("twist", [0, 1.0, math.pi])
def test_free_fermions_on_two_sites_have_their_exact_levels(twist):
    found, mass = spectrum(GrossNeveu(0.3, mu=0.1), HOTRG(16), 2, twist=twist), 0.3
    momenta = (twist + 2 * np.pi * np.arange(2)) / 2
    wilson = mass + 1 - np.cos(momenta)
    energies = np.arccosh(1 + (wilson**2 + np.sin(momenta) ** 2) / (2 * (1 + wilson)))
    for charge in (1, -1):
        own = found.energies[found.charges == charge][:2] - found.energies[0]
        assert own.tolist() == close(sorted(energies - charge * 0.1), rel=1e-10)


@pytest.mark.parametrize(
    ("model", "velocity"),
    [
        (Ising(1, anisotropy=[0.3, math.asinh(1 / math.sinh(0.6)) / 2]), math.sinh(0.6)),
        (Ising(1, anisotropy=[math.asinh(1 / math.sinh(0.6)) / 2, 0.3]), 1 / math.sinh(0.6)),
        (Ising(math.log(3) / 4, lattice="triangular"), 3**0.5 / 2),
        (Ising(math.log(2 + 3**0.5) / 2, lattice="honeycomb"), 3**0.5 / 2),
    ],
    ids=["slow", "fast", "triangular", "honeycomb"],
)
def test_the_velocity_is_corrected_for(model, velocity):
    found = spectrum(model, TRG(16), 32)
    assert found.velocity.item() == close(velocity, rel=5e-3)
    assert found.central_charge.item() == close(0.5, rel=1e-2)
    assert_levels(found, ISING[:5], rel=0.01)


def test_a_high_velocity_is_found_although_the_higher_levels_are_lost():
    model = Ising(1, anisotropy=[math.asinh(1 / math.sinh(0.4)) / 2, 0.2]).to(torch.float32)
    assert spectrum(model, TRG(16), 32).velocity.item() == close(1 / math.sinh(0.4), rel=0.01)


def test_only_levels_that_are_right_are_trusted():
    good, drifted = (spectrum(Ising(BETA_C), TRG(16), size) for size in (64, 2**14))
    assert good.trusted[:3].all() and not good.trusted[12:].any() and not drifted.trusted[1:].any()
    exact = torch.tensor([dimension for dimension, *_ in ISING])
    assert ((good.scaling_dimensions[:12] - exact).abs() <= 0.02 * exact)[good.trusted[:12]].all()
    assert spectrum(Ising(0.3), TRG(16), 32).trusted[1]  # a mass is steady too


def test_a_twist_in_three_dimensions_gives_the_tension_of_a_wall():
    model = Ising(0.4, dim=3, anisotropy=[1, 0, 1])
    found, plane = spectrum(model, HOTRG(16), 2, twist=[math.pi, 0]), Ising(0.4)
    one = spectrum(plane, HOTRG(4), 2, twist=math.pi).energies[0].item()
    assert found.energies[0].item() == close(2 * one, rel=1e-10)


@pytest.mark.parametrize("scheme", [HOTRG(16), TRG(16), ATRG(16)], ids=lambda s: type(s).__name__)
def test_the_mass_gap_of_the_disordered_ising_model(scheme):
    found = spectrum(Ising(0.3), scheme, 16)
    assert found.mass_gap.item() == close(-0.6 - math.log(math.tanh(0.3)), rel=5e-3)
    assert found.correlation_length == 1 / found.mass_gap
    assert found.charges[:4].tolist() == [0, 1, 1, 1]
    assert sorted(found.spins[:4].tolist()) == [-1, 0, 0, 1]


def test_a_gap_that_cannot_be_resolved_is_an_error():
    with pytest.raises(ArithmeticError, match="smaller size"):
        _ = spectrum(Ising(0.1), HOTRG(6), 1024).mass_gap
    ordered = spectrum(Ising(0.8), HOTRG(6), 256)
    assert ordered.gu_wen.item() == close(2, rel=1e-10)
    with pytest.raises(ArithmeticError, match="degenerate"):
        _ = ordered.correlation_length


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectrum(Ising(0.2, dim=3), HOTRG(4), 2).central_charge, "two dimensions only"),
        (lambda: spectrum(Ising(0.2, dim=3), HOTRG(4), 2).momenta, "two dimensions only"),
        (lambda: spectrum(Ising(0.2, dim=3), HOTRG(4), 2, twist=math.pi), "needs 2 angles"),
        (lambda: spectrum(Ising(0.2), HOTRG(4), 2, twist=1.0), "multiples of 2 pi / 2"),
        (lambda: spectrum(Ising(0.2, h=0.1), HOTRG(4), 2, twist=math.pi), "conserved charges"),
        (lambda: entanglement_entropy(Ising(0.2), HOTRG(4), 6), "power of two"),
        (lambda: entanglement_entropy(Ising(0.2), HOTRG(4), 4, order=0), "positive"),
        (lambda: entanglement_entropy(Ising(0.2), CTMRG(4), 4), "forms no blocks"),
        (lambda: entanglement_entropy(Ising(0.2, dim=3), HOTRG(4), 4), "two dimensions"),
    ],
)
def test_what_a_slice_does_not_have_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("scheme", [HOTRG(16), TRG(16)], ids=["HOTRG", "TRG"])
@pytest.mark.parametrize(("q", "size", "beta"), [(2, 2, 0.3), (2, 8, BETA_C), (3, 4, 1.1)])
def test_the_entropy_of_a_narrow_ring_is_exact(scheme, q, size, beta):
    matrix, *_ = spins_in_a_ring(clock_weight(beta, q), clock_weight(beta, q), size)
    state = np.linalg.eigh(matrix)[1][:, -1].reshape(q ** (size // 2), -1)
    weights = np.linalg.svd(state, compute_uv=False) ** 2
    exact = {1: -(weights * np.log(weights)).sum(), 2: -np.log((weights**2).sum())}
    for order, entropy in (exact | {math.inf: -np.log(weights[0])}).items():
        found = entanglement_entropy(Clock(beta, q=q), scheme, size, order)
        assert found.item() == close(entropy, rel=1e-9)


def test_the_entropy_grows_with_the_central_charge():
    narrow, wide = (entanglement_entropy(Ising(BETA_C), HOTRG(24), size) for size in (16, 32))
    assert 3 * (wide - narrow).item() / math.log(2) == close(0.5, rel=0.01)


def test_the_entropy_of_an_ordered_phase_counts_its_ground_states():
    assert entanglement_entropy(Potts(8, q=3), HOTRG(6), 64).item() == close(math.log(3), rel=1e-6)
    with pytest.raises(ArithmeticError, match="degenerate"):
        entanglement_entropy(Ising(2.0)(), HOTRG(6), 64)


def test_an_entropy_of_negative_weights_is_flagged():
    with flagged("negative_weights"):
        entanglement_entropy(Ising(0.3 + 0.1j), HOTRG(4), 4)


@pytest.mark.allows("heavy_cuts")
def test_an_order_that_does_not_fit_the_ring_is_flagged():
    found = spectrum(Ising(-10, lattice="triangular"), TRG(16), 16)
    with flagged("frustrated_ring"):
        assert found.central_charge < 0
    assert not found.trusted[found.energies > 0.01].any()


def test_degenerate_levels_whose_momenta_differ_by_pi_keep_them():
    found = spectrum(SixVertex(c=2**0.5), TRG(24), 32, twist=math.pi)
    assert sorted(found.spins[:2].tolist()) == [0, 16]


def test_a_false_level_on_a_wide_ring_is_no_mass():
    with flagged("drift"):
        _ = spectrum(Ising(0.3), TRG(16), 128).mass_gap
