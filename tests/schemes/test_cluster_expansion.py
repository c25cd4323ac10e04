"""The cluster expansion, against series, exact solutions, Monte Carlo and plain contraction."""

import itertools
import math
from math import inf

import numpy as np
import opt_einsum
import pytest
import torch
from helpers import SPACE, assert_matches, close, flagged, rand

from torchtrg import ClusterExpansion, converge, critical, observables
from torchtrg.exact import onsager
from torchtrg.models import O2, ComplexPhi4, GrossNeveu, Ising, Phi4, Potts, SpinModel
from torchtrg.runtime.context import Context
from torchtrg.schemes.clusters import blocks
from torchtrg.schemes.clusters.boxes import RING, coefficients
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.sites import Closings, Whole

HYPERCUBE = (inf,) * 4
ORDER = "spontaneous_magnetization"


def box_by_einsum(sites, messages, box, shape, alternates, first):
    """Z of one box, with a tensor and messages for each sublattice."""
    sides = [extent or int(side) for extent, side in zip(box, shape, strict=True)]
    operands = []
    for x in np.ndindex(*sides):
        c, labels = (first + np.dot(x, alternates)) % len(sites), []
        for nu, end in itertools.product(range(len(box)), (0, 1)):
            place = (x[nu] + end) % sides[nu] if box[nu] == RING else x[nu] + end
            labels.append(f"{nu}{(*x[:nu], place, *x[nu + 1 :])}")
            if box[nu] != RING and place in (0, sides[nu]):
                operands += [messages[c][2 * nu + end], labels[-1:]]
        operands += [sites[c], labels]
    return opt_einsum.contract(*operands, [], optimize="greedy")


@pytest.mark.parametrize(
    ("shape", "alike", "alternates"),
    [
        (SPACE, (0, 1, 2), (1, 0, 1)),
        (SPACE, (0, 1, 0), (0, 0, 0)),
        ((inf, 2, inf, inf), (0, 1, 0, 0), (1, 1, 1, 1)),
        ((inf, inf, inf, 3), (0, 1, 2, 3), (0, 0, 0, 0)),
    ],
)
def test_shared_blocks_give_the_boxes_of_a_plain_contraction(shape, alike, alternates):
    cell, dim = Cell(alike, alternates), len(shape)
    turns = [p for p in itertools.permutations(range(dim)) if tuple(alike[nu] for nu in p) == alike]
    sites = [rand(*[2] * 2 * dim) for _ in cell.sublattices]
    sites = [
        sum(t.permute([2 * nu + end for nu in p for end in (0, 1)]) for p in turns) for t in sites
    ]
    messages = cell.around_sites(rand(len(cell.slots), 2))
    closings = [
        Closings(Whole(t), m, [None] * 2 * dim) for t, m in zip(sites, messages, strict=True)
    ]
    found = blocks.plan(shape, 3, cell, (2,) * dim).ln_z(
        lambda c, legs: closings[c](legs), Context()
    )
    terms = itertools.product(coefficients(shape, 3).items(), cell.sublattices)
    logs = (
        f * box_by_einsum(sites, messages, box, shape, alternates, c).log() for (box, f), c in terms
    )
    assert found.item() == close(sum(logs) / len(sites), abs=1e-11)


@pytest.mark.parametrize(("dim", "loops"), [(3, (3, 22, 187.5, 1980)), (4, (6, 76, 1371, 30152))])
def test_each_order_adds_the_next_term_of_the_high_temperature_series(dim, loops):
    """The coefficients of tanh(beta)^4, ^6, ... in ln Z (Sykes, 1979)."""
    t = math.tanh(beta := 0.04)
    series = math.log(2 * math.cosh(beta) ** dim) + sum(
        n * t ** (2 * k) for k, n in enumerate(loops, 2)
    )
    record = ClusterExpansion(4).run(Ising(beta, dim=dim), (inf,) * dim).record
    for order in (1, 2, 3):
        assert 0 < series - record[order].ln_z < 1.1 * loops[order - 1] * t ** (2 * order + 2)
    assert abs(series - record[4].ln_z) < 1.1 * loops[3] * t**10


def free_hops(side):
    """The sum of cos p over the directions, for the momenta of a lattice with one short side."""
    space, time = (np.cos(2 * np.pi * np.arange(n) / n) for n in (24, side))
    return sum(np.meshgrid(space, space, space, time, sparse=True))


@pytest.mark.parametrize("side", [2, 3, 4])
def test_a_short_side_against_the_free_field(side):
    exact = np.log(np.pi / (1 - 0.12 * free_hops(side))).mean() / 2
    found = ClusterExpansion(4)(Phi4(0.12, dim=4, lam=0), (inf, inf, inf, side))
    assert found.item() == close(exact, abs=2e-7)


def test_converge_begins_below_the_costly_rings_and_goes_on_to_a_bar():
    """The first run cannot be stopped, and order 5 around four sites can take minutes."""
    exact = -(free_hops(4) / (1 - 0.11 * free_hops(4))).mean() / 2
    found = converge(Phi4(0.11, dim=4, lam=0), (inf, inf, inf, 4), ["energy"], rtol=1e-2)
    assert found.converged and [run.bond_dim for run in found.runs] == [4, 5]
    assert abs(found["energy"] - exact) < found.uncertainty["energy"]


@pytest.mark.parametrize("mu", [0.49, 0.5, 0.51])
def test_an_odd_side_takes_a_uniform_order_near_its_onset(mu):
    model, scheme = O2(0.28, mu, dim=4), ClusterExpansion(3)
    phases = scheme.start(model, (inf, inf, inf, 3)).search
    assert phases[0].is_gapless and not any(any(phase.cell.alternates) for phase in phases)


@pytest.mark.parametrize(
    ("beta", "anisotropy"), [(0.6, [1, 0, 1]), (-0.6, [1, 1, 0]), (0.6, [0, 1, -1, 0])]
)
def test_ordered_planes_of_either_sign(beta, anisotropy):
    model = Ising(beta, dim=len(anisotropy), anisotropy=anisotropy)
    assert ClusterExpansion(5)(model, (inf,) * model.dim).item() == close(onsager(0.6), abs=3e-6)


def test_the_ordered_phase_in_4d_against_monte_carlo():
    found = converge(Ising(0.16, dim=4), HYPERCUBE, ["energy", ORDER], rtol=4e-3)
    assert found.converged and isinstance(found.best.scheme, ClusterExpansion)
    for name, value in {"energy": -1.581526, ORDER: 0.543183}.items():
        assert abs(found[name] - value) < min(found.uncertainty[name], 1.5e-3 * abs(value))


@pytest.mark.allows("drift")
def test_at_the_transition_the_bar_holds_both_series(out_of_time_beyond):
    out_of_time_beyond(5)
    with flagged("two_phases"):
        found = converge(Ising(0.1496947, dim=4), HYPERCUBE, ["ln_z", "energy"], max_seconds=600)
    ordered = observables(
        found.best.model,
        found.best.scheme,
        HYPERCUBE,
        "energy",
        start=found.best.values.solution.competitors()[0],
    )
    assert abs(found["energy"] - ordered["energy"]) < found.uncertainty["energy"] < 0.2
    assert abs(found["ln_z"] - 0.74231) < found.uncertainty["ln_z"]


@pytest.mark.long
def test_the_transition_in_4d():
    bracket = critical(Ising(0.15, dim=4), ClusterExpansion(4), (0.147, 0.153), width=4e-4)
    assert bracket.value == close(0.1496947, rel=4e-3)


def test_o2_at_finite_density_against_the_worm():
    found = observables(O2(0.28, 0.8, dim=4), ClusterExpansion(4), HYPERCUBE, ["energy", "density"])
    assert_matches(found, {"energy": -1.09244, "density": 0.035973}, rel=1e-2)
    assert not found["density"].is_complex() and found.solution.has_goldstone_modes()


@pytest.mark.parametrize("model", [O2(0.25, 0.3, dim=4), ComplexPhi4(9, 1, 0.8, dim=4)], ids=str)
def test_there_is_no_density_below_the_onset(model):
    assert abs(observables(model, ClusterExpansion(3), HYPERCUBE, "density")["density"]) < 1e-7


def test_an_antiferromagnet_in_a_field_as_a_model_and_as_a_tensor():
    model = Ising(-0.3, 3, dim=3)
    found = observables(model, ClusterExpansion(5), SPACE, ["ln_z", "energy", "magnetization"])
    assert_matches(found, {"energy": 2.269866, "magnetization": -0.155773}, rel=1.5e-3)
    assert ClusterExpansion(5)(model(), SPACE).item() == close(found["ln_z"], abs=1e-12)


@pytest.mark.allows("large_term", "drift")
@pytest.mark.parametrize(
    ("model", "name"),
    [(O2(0.55, 0.3, dim=3, n_max=2), "mu"), (Ising(0.26 + 0.03j, dim=3), "beta")],
    ids=str,
)
@pytest.mark.sampled(2)
def test_derivatives_follow_the_messages_and_the_kept_states(model, name):
    arguments = model, ClusterExpansion(3, link_dim=3), SPACE, [f"d_{name}", f"d2_{name}"]
    found, expected = (observables(*arguments, method=m) for m in ("backprop", "finite_difference"))
    assert found[f"d_{name}"].item() == close(expected[f"d_{name}"], rel=1e-8)
    assert found[f"d2_{name}"].item() == close(expected[f"d2_{name}"], rel=1e-5)


@pytest.mark.allows("drift", "large_term")
@pytest.mark.long
def test_the_susceptibility_has_no_pole_where_belief_propagation_is_critical():
    betas = [0.40828 + step for step in (-0.004, 0, 0.004)]  # there I_1 / I_0 = 1 / 5
    runs = (
        observables(O2(beta, dim=3), ClusterExpansion(3, link_dim=3), SPACE, "susceptibility")
        for beta in betas
    )
    low, middle, high = (1 / found["susceptibility"].item() for found in runs)
    assert middle == close((low + high) / 2, rel=1e-2)


@pytest.mark.parametrize(("beta", "is_ordered"), [(0.66, False), (0.76, True)])
def test_either_side_of_a_first_order_transition(beta, is_ordered):
    """That of the Potts model with q = 5 is at 0.6895."""
    found = observables(Potts(beta, q=5, dim=3), ClusterExpansion(4), SPACE, ORDER)[ORDER]
    assert found > 0.7 if is_ordered else found == close(0.2, abs=1e-9)


def test_the_order_of_uncoupled_planes_is_flagged_near_their_transition():
    with flagged("weak_order"):
        observables(Ising(0.45, dim=3, anisotropy=[1, 1, 0]), ClusterExpansion(5), SPACE, ORDER)


def test_a_slow_series_is_flagged():
    """Its energy is 6% off, and its last term only 1.6%."""
    with flagged("drift"):
        observables(Ising(0.42, dim=3, anisotropy=[1, 0, 1]), ClusterExpansion(6), SPACE, "energy")


def test_a_run_goes_on_from_a_lower_order():
    model, seen = Ising(0.17, dim=4), []
    start = ClusterExpansion(3).run(model, HYPERCUBE).solution
    warm = ClusterExpansion(4).run(
        model, HYPERCUBE, start=start, progress=lambda n, _: seen.append(n)
    )
    assert seen == [4, 5] and warm.ln_z == ClusterExpansion(4)(model, HYPERCUBE)


class Spiral(SpinModel):
    """Each neighbour prefers the next of three states, which makes a period of three."""

    def link_weight(self, direction):
        return torch.exp(self.beta * torch.eye(3, dtype=self.beta.dtype).roll(1, 1))


@pytest.mark.parametrize(
    ("model", "shape", "order", "words"),
    [
        (Ising(0.2), (inf, inf), 4, "three infinite sides.*use CTMRG"),
        (Ising(0.1, dim=4), (8, 8, 8, 8), 4, "use HOTRG or ATRG"),
        (Ising(0.1, dim=4), (inf, inf, inf, 12), 4, "raise it to 7"),
        (Ising(-0.3, dim=4), (inf, inf, inf, 3), 4, "odd side frustrates"),
        (Spiral(beta=1.5, dim=3), SPACE, 4, "period above two.*use ATRG"),
        (O2(0.6, 0.3j, dim=3), SPACE, 4, "spiral"),
        (GrossNeveu(0.5), SPACE, 4, "dimensions"),
    ],
)
def test_what_it_cannot_do_is_refused(model, shape, order, words):
    with pytest.raises(ValueError, match=words):
        ClusterExpansion(order)(model, shape)


def test_an_order_that_cannot_fit_is_refused_at_once_and_a_multiplet_is_not_parted():
    with pytest.raises(MemoryError, match=r"lower the order to \d, or use ATRG"):
        ClusterExpansion(30)(O2(0.2, dim=4), HYPERCUBE)
    with pytest.raises(ValueError, match="raise it to 3"):
        ClusterExpansion(4, link_dim=2)(O2(0.2, dim=4), HYPERCUBE)
