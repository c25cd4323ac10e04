"""Couplings that broadcast, and the transforms of torch."""

import math

import pytest
import torch
from helpers import PLANE, close, flagged, leaf

from torchtrg import (
    CTMRG,
    HOTRG,
    TRG,
    converge,
    correlator,
    critical,
    entanglement_entropy,
    observables,
    spectrum,
)
from torchtrg.exact import BETA_C, kaufman, onsager
from torchtrg.models import O2, ComplexPhi4, Ising, Phi4, Potts, SixVertex

BETAS = [0.2, 0.3, 0.35]


def slopes(function, x):
    return torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]


def exact(betas):
    return torch.stack([kaufman(beta, (4, 4)) for beta in betas])


def test_a_scheme_gives_one_ln_z_for_each_coupling_in_its_graph():
    betas = leaf(BETAS)
    found = HOTRG(16)(Ising(betas), (4, 4))
    assert found.tolist() == close(exact(betas).tolist(), rel=1e-12)
    assert slopes(lambda _: found, betas).tolist() == close(
        slopes(exact, betas).tolist(), rel=1e-10
    )


def test_couplings_broadcast_against_each_other():
    found = observables(O2([[0.5], [0.8]], mu=[0, 0.2, 0.4], n_max=1), HOTRG(9), (2, 2))
    alone = observables(O2(0.8, mu=0.2, n_max=1), HOTRG(9), (2, 2))
    assert found["density"].shape == (2, 3) and len(found.points) == 6
    assert {name: x[1, 1] for name, x in found.items()} == alone


@pytest.mark.parametrize(
    "build",
    [lambda x: ComplexPhi4(x, states=3), lambda x: SixVertex(c=x), lambda x: Phi4(0.1, lam=x)],
    ids=["ComplexPhi4", "SixVertex", "Phi4"],
)
def test_models_that_look_at_their_couplings_take_a_batch(build):
    found = HOTRG(4)(build([1.0, 2.0]), (2, 1))
    assert found.tolist() == [HOTRG(4)(build(x), (2, 1)).item() for x in (1.0, 2.0)]


def test_neighbours_start_from_each_other():
    first, again, other = observables(Ising([0.3, 0.3, 0.35]), CTMRG(8), PLANE, ["ln_z"]).points
    assert again.solution.search is first.solution.search
    assert other["ln_z"].item() == close(onsager(0.35), rel=1e-8)


def test_converge_gives_a_bar_for_each_point_and_keeps_the_graph():
    betas = leaf(BETAS)
    found = converge(Ising(betas), (4, 4), ["ln_z"], rtol=1e-8)
    assert (
        found.converged
        and ((found["ln_z"] - exact(betas)).abs() <= found.uncertainty["ln_z"]).all()
    )
    gradient = slopes(lambda _: found["ln_z"], betas)
    assert gradient.tolist() == close(slopes(exact, betas).tolist(), rel=1e-7)
    assert len(repr(found).splitlines()) == 1 + len(BETAS)


def test_a_warning_names_its_point():
    with flagged("multiplet", match="^at beta = 2.5, "):
        HOTRG(16)(Potts([2.5], q=20), (4, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ising([0.1, 0.2], h=[0, 1, 2]), "do not broadcast"),
        (lambda: Ising(torch.zeros(0)), "no point"),
        (lambda: HOTRG(4)(Ising([0.1, math.nan]), (2, 2)), "must be finite"),
        (lambda: HOTRG(4).run(Ising(BETAS), (2, 2)), "unbatched"),
        (lambda: spectrum(Ising(BETAS), HOTRG(4), 2), "unbatched"),
    ],
)
def test_a_batch_is_refused_where_it_makes_no_sense(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_vmap_points_to_broadcasting():
    with pytest.raises(RuntimeError, match="couplings broadcast"):
        torch.func.vmap(lambda beta: observables(Ising(beta), HOTRG(4), (2, 2)))(leaf(BETAS))


def test_the_gradient_of_an_observable_by_torch_func():
    def energy(beta):
        return observables(Ising(beta), HOTRG(16), (4, 4), ["energy"])["energy"]

    betas = leaf([0.3])
    curvature = slopes(lambda x: slopes(exact, x), betas).item()
    assert torch.func.grad(energy)(betas.detach()[0]).item() == close(-curvature, rel=1e-9)


@pytest.mark.long
def test_a_run_is_not_compiled():
    graphs = []

    def backend(graph, _):
        graphs.append(len(graph.graph.nodes))
        return graph

    model = Ising(0.3)
    compiled = torch.compile(lambda x: x * HOTRG(16)(model, (4, 4)), backend=backend)
    assert compiled(torch.tensor(2.0)).item() == close(2 * kaufman(0.3, (4, 4)), rel=1e-12)
    assert sum(graphs) < 10


def test_critical_takes_the_temperature():
    found = critical(Ising(1.0), TRG(6), (2, 2.5), coupling="T", width=0.01)
    assert abs(found.value - 1 / BETA_C) < found.uncertainty < 0.1


@pytest.mark.parametrize(
    "function",
    [
        lambda m: observables(m, CTMRG(8), PLANE, ["correlation_length"]).popitem()[1],
        lambda m: observables(m, HOTRG(4), (2, 2), "energy", method="finite_difference")["energy"],
        lambda m: correlator(m, CTMRG(4), PLANE, [2])[0],
        lambda m: spectrum(m, HOTRG(4), 2).energies[1],
        lambda m: spectrum(m, HOTRG(8), 4).central_charge,
        lambda m: entanglement_entropy(m, HOTRG(4), 2),
    ],
)
def test_torch_func_refuses_what_has_no_derivative(function):
    with pytest.raises(RuntimeError, match="carries no derivatives"):
        torch.func.grad(lambda beta: function(Ising(beta)))(torch.tensor(0.3).double())


def test_torch_func_differentiates_converge():
    beta = torch.tensor(0.3).double()
    slope = torch.func.grad(lambda b: converge(Ising(b), (2, 2), ["energy"])["energy"])(beta)
    assert slope == close(-torch.func.hessian(lambda b: kaufman(b, (2, 2)))(beta), rel=1e-10)


def test_vmap_over_site_tensors_names_the_remedy():
    with pytest.raises(RuntimeError, match="vmap cannot batch"):
        torch.vmap(lambda tensor: HOTRG(4)(tensor, (2, 2)))(Ising([0.2, 0.3])())


def test_the_table_of_a_batch_names_its_points():
    grid = Ising([[0.2], [0.3]], h=[0, 0.1])
    assert "<td>0.3</td><td>0.1</td>" in observables(grid, HOTRG(4), (2, 2), "ln_z")._repr_html_()
    assert repr(converge(grid, (2, 2), ["ln_z"])).split()[:5] == ["beta", "h", "ln_z", "0.2", "0"]
