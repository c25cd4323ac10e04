"""What every scheme must do. A new scheme gets a line in SCHEMES."""

import copy
import itertools
import math
from functools import partial

import pytest
import torch
from helpers import assert_matches, close, coarse, contracted, leaf, rand
from manual import defined

from torchtrg import ATRG, HOTRG, ISQ, TRG, Scheme, observables, schemes, spectrum
from torchtrg.exact import kaufman
from torchtrg.models import O2, Ising

# Each with the error of ln Z that it reaches for the Ising model at beta = 0.35 and D = 12.
SCHEMES = {
    "hotrg": (HOTRG, 1e-7),
    "hotrg_isq": (partial(HOTRG, truncator=ISQ(max_sweeps=2)), 1e-7),
    "trg": (TRG, 1e-7),
    "atrg": (ATRG, 1e-6),
    "manual": (defined("LevinNave"), 3e-6),
}


@pytest.fixture(params=SCHEMES)
def make(request):
    return SCHEMES[request.param][0]


def test_every_public_scheme_is_in_this_suite():
    public = {getattr(schemes, name) for name in schemes.__all__} - {Scheme}
    assert public <= {kind for kind, _ in SCHEMES.values()}


@pytest.mark.parametrize("name", SCHEMES)
def test_against_kaufman(name):
    kind, tolerance = SCHEMES[name]
    assert kind(12)(Ising(0.35), (64, 64)).item() == close(kaufman(0.35, (64, 64)), abs=tolerance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_any_tensor_is_exact_at_full_rank(make, dtype):
    tensor = rand(2, 2, 3, 3, dtype=dtype)
    found = (4 * make(81)(tensor, (2, 2))).exp()
    assert found.item() == close(contracted(tensor, (2, 2)), rel=1e-11)


@coarse
def test_derivatives_are_those_of_the_value(make):
    def ln_z(beta):
        return make(5)(Ising(beta, 0.3), (8, 8))

    assert torch.autograd.gradcheck(ln_z, leaf(-0.3), atol=1e-7, rtol=1e-6)
    assert torch.autograd.gradgradcheck(ln_z, leaf(-0.3), atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("forward", 1e-9), ("finite_difference", 1e-5)])
def test_the_derivative_methods_agree(make, method, tolerance):
    arguments = Ising(0.35), make(4), (8, 8), ["energy", "specific_heat"]
    assert_matches(observables(*arguments, method=method), observables(*arguments), rel=tolerance)


@coarse
def test_charges_change_nothing(make, always_blocked):
    model = O2(0.6, 0.3, n_max=2)
    assert make(7)(model, (8, 8)).item() == close(make(7, symmetry=False)(model, (8, 8)), rel=1e-10)


def test_single_precision(make):
    found = make(8)(Ising(0.35).float(), (16, 16))
    assert found.dtype == torch.float32
    assert found.item() == close(make(8)(Ising(0.35), (16, 16)), rel=2e-5)


def test_the_flow_yields_the_start_and_each_step_and_ends_in_the_result(make):
    scheme, model, shape, seen = make(6), Ising(0.35), (8, 8), []
    run = scheme.run(model, shape, progress=lambda *counts: seen.append(counts))
    flow = list(scheme.flow(model, shape))
    assert [len(step.record) for step in flow] == list(range(7))
    assert [step.is_last for step in flow] == [False] * 6 + [True]
    assert (flow[-1].ln_z, flow[-1].record) == (run.ln_z, run.record)
    assert seen == [(done, 6) for done in range(7)]
    assert (flow[0].sides, flow[-1].sides) == (shape, (1, 1))


def test_a_snapshot_holds_the_rest_of_the_lattice(make):
    model, exact = Ising(0.35), kaufman(0.35, (4, 4))
    flow = list(make(64).flow(model, (4, 4)))
    for step in flow[::2]:
        tensor = step.tensor
        assert tensor.ndim == 4
        z = contracted(tensor, step.sides) if step.sides != (1, 1) else torch.einsum("iijj", tensor)
        assert (step.state.log_scale + z.log() / 16).item() == close(exact, rel=1e-12)
    assert flow[2].ln_z.item() == close(kaufman(0.35, (2, 2)), rel=1e-12)


def test_a_flow_computes_only_what_is_asked_for_and_stays_in_the_graph(make):
    beta = leaf(0.35)
    *_, step = itertools.islice(make(16).flow(Ising(beta), (2**40, 2**40)), 5)
    (slope,) = torch.autograd.grad(step.ln_z, beta)
    assert slope.item() == close(torch.autograd.grad(kaufman(beta, (4, 4)), beta)[0], rel=1e-9)
    assert step.tensor.requires_grad


def test_bad_input_is_refused_before_the_first_step(make):
    with pytest.raises(ValueError, match="each side"):
        make(4).flow(Ising(0.4), (4, 0))
    with pytest.raises(ValueError, match="dimensions"):
        make(4).flow(Ising(0.2, dim=3), (4, 4))


def test_the_spectrum_follows_the_flow(make):
    found = spectrum(Ising(0.3), make(16), 16)
    assert found.mass_gap.item() == close(-0.6 - math.log(math.tanh(0.3)), rel=5e-3)


def test_a_scheme_is_a_module_that_a_run_leaves_unchanged(make):
    scheme = make(6)
    first = scheme(Ising(0.35), (8, 8))
    observables(Ising(0.35), scheme, (8, 8), "energy", method="finite_difference")
    assert scheme(Ising(0.35), (8, 8)) == copy.deepcopy(scheme)(Ising(0.35), (8, 8)) == first


@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_a_scheme_may_iterate_to_a_fixed_point(method):
    scheme, seen = defined("PowerMethod")(), []
    found = observables(
        Ising(0.5, dim=1),
        scheme,
        (2**40,),
        ["energy", "specific_heat"],
        method=method,
        progress=lambda *counts: seen.append(counts),
    )
    exact = {"energy": -math.tanh(0.5), "specific_heat": (0.5 / math.cosh(0.5)) ** 2}
    assert_matches(found, exact, rel=1e-11)
    assert all(done < total for done, total in seen[:-1])
    assert seen[-1] == (len(found.record),) * 2


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda state, tools: state, "one more entry"),
        (lambda state, tools: tools.split("lrdu->ld,r", state.tensors["site"]), "two halves"),
        (lambda state, tools: tools.contract("lldu->du", state.tensors["site"]), "each letter"),
    ],
)
def test_a_mistake_in_a_users_step_is_named(step, message):
    mine = type("Mine", (Scheme,), {"step": staticmethod(step)})
    with pytest.raises((TypeError, ValueError), match=message):
        mine(4)(Ising(0.4), (4, 4))
