"""What every scheme must do. A new scheme gets a line in SCHEMES."""

import copy
import itertools
import math
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from helpers import PLANE, SPACE, assert_matches, close, coarse, contracted, leaf, rand
from manual import defined
from reference import infinite_values

from torchtrg import (
    ATRG,
    CTMRG,
    HOTRG,
    ISQ,
    TRG,
    BoundaryPEPS,
    ClusterExpansion,
    LoopTNR,
    Scheme,
    observables,
    schemes,
    spectrum,
)
from torchtrg.exact import kaufman
from torchtrg.models import O2, Ising


@dataclass
class Entry:
    """error: of ln Z for the Ising model at `beta` and the larger of `sizes`.

    step: of finite differences, well above the noise of the scheme's iterations.
    coarser: by what factor these then resolve less.
    """

    kind: object
    error: float
    shape: tuple = (8, 8)
    sizes: tuple = (5, 12)
    beta: float = 0.35
    step: float = 1e-6
    coarser: float = 1

    def scheme(self, **options):
        return self.kind(self.sizes[0], **options)

    def ising(self, beta=None, h=0):
        return Ising(self.beta if beta is None else beta, h, dim=len(self.shape))


SCHEMES = {
    "hotrg": Entry(HOTRG, 1e-7),
    "hotrg_isq": Entry(partial(HOTRG, truncator=ISQ(max_sweeps=2)), 1e-7),
    "trg": Entry(TRG, 1e-7),
    "loop_tnr": Entry(partial(LoopTNR, sweeps=2), 1e-7),
    "atrg": Entry(ATRG, 1e-6),
    "manual": Entry(defined("LevinNave"), 3e-6),
    "ctmrg": Entry(CTMRG, 1e-14, PLANE, (8, 12), step=1e-5),
    "boundary_peps": Entry(BoundaryPEPS, 2e-8, SPACE, (2, 2), beta=0.15, step=3e-4, coarser=10),
    "cluster_expansion": Entry(ClusterExpansion, 4e-7, SPACE, (3, 7), beta=0.15, step=1e-5),
}
BLOCKING = [name for name, entry in SCHEMES.items() if math.inf not in entry.shape]


@pytest.fixture(params=SCHEMES)
def entry(request):
    return SCHEMES[request.param]


@pytest.fixture(params=BLOCKING)
def make(request):
    return SCHEMES[request.param].kind


def test_every_public_scheme_is_in_this_suite():
    public = {getattr(schemes, name) for name in schemes.__all__} - {Scheme}
    assert public <= {getattr(entry.kind, "func", entry.kind) for entry in SCHEMES.values()}


def test_against_the_exact_value(entry):
    shape = tuple(8 * side for side in entry.shape)
    exact = (
        infinite_values("ising", beta=0.15, dim=3)["ln_z"]
        if shape == SPACE
        else kaufman(0.35, shape)
    )
    found = entry.kind(entry.sizes[1])(entry.ising(), shape)
    assert found.item() == close(exact, abs=entry.error)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_any_tensor_is_exact_at_full_rank(make, dtype):
    tensor = rand(2, 2, 3, 3, dtype=dtype)
    found = (4 * make(81)(tensor, (2, 2))).exp()
    assert found.item() == close(contracted(tensor, (2, 2)), rel=1e-11)


@coarse
def test_derivatives_are_those_of_the_value(entry):
    def ln_z(beta):
        return entry.scheme()(entry.ising(beta, 0.3), entry.shape)

    beta = leaf(entry.beta if entry.shape == SPACE else -0.3)  # a boundary state needs attraction
    assert torch.autograd.gradcheck(
        ln_z, beta, eps=entry.step, atol=1e-7, rtol=1e-6 * entry.coarser
    )
    assert torch.autograd.gradgradcheck(
        ln_z, beta, eps=entry.step, atol=1e-6, rtol=1e-5 * entry.coarser
    )


@pytest.mark.parametrize(("method", "tolerance"), [("forward", 1e-9), ("finite_difference", 1e-5)])
@pytest.mark.sampled(3)
def test_the_derivative_methods_agree(entry, method, tolerance):
    arguments = entry.ising(), entry.scheme(), entry.shape, ["energy", "specific_heat"]
    assert_matches(observables(*arguments, method=method), observables(*arguments), rel=tolerance)


@pytest.mark.sampled(3)
def test_torch_func_follows_a_run(entry):
    def ln_z(couplings):
        return entry.scheme()(entry.ising(*couplings), entry.shape)

    point = torch.tensor([entry.beta, 0.3], dtype=torch.float64)
    expected = torch.autograd.functional.hessian(ln_z, point)
    assert torch.allclose(torch.func.hessian(ln_z)(point), expected, rtol=1e-5, atol=0)


@coarse
def test_charges_change_nothing(make, always_blocked):
    model = O2(0.6, 0.3, n_max=2)
    assert make(7)(model, (8, 8)).item() == close(make(7, symmetry=False)(model, (8, 8)), rel=1e-10)


def test_single_precision(entry):
    scheme = entry.kind(min(entry.sizes[1], 8))
    found = scheme(entry.ising().float(), entry.shape)
    assert found.dtype == torch.float32
    assert found.item() == close(scheme(entry.ising(), entry.shape), rel=2e-5)


def test_a_run_reports_its_progress_and_is_the_end_of_its_flow(entry):
    scheme, seen = entry.scheme(), []
    run = scheme.run(entry.ising(), entry.shape, progress=lambda *counts: seen.append(counts))
    *early, last = scheme.flow(entry.ising(), entry.shape)
    assert (last.ln_z, last.record, last.is_last) == (run.ln_z, run.record, True)
    assert not any(step.is_last for step in early)
    assert [done for done, _ in seen] == list(range(len(run.record) + 1))
    assert [done < total for done, total in seen] == [True] * len(early) + [False]
    assert len(str(run.record).splitlines()) == 1 + len(run.record)


@pytest.mark.sampled(3)
def test_a_run_works_in_inference_mode_and_stops_at_its_order(entry):
    expected = observables(entry.ising(), entry.scheme(), entry.shape, "specific_heat")
    with torch.inference_mode():
        found = observables(entry.ising(), entry.scheme(), entry.shape, "specific_heat")
    assert_matches(found, expected, rel=1e-7)
    value = entry.scheme(derivative_order=1)(entry.ising(beta := leaf(entry.beta)), entry.shape)
    with pytest.raises(RuntimeError, match="derivative_order=2"):
        torch.autograd.grad(torch.autograd.grad(value, beta, create_graph=True), beta)


def test_blocking_yields_the_start_and_each_step(make):
    scheme, model, shape, seen = make(6), Ising(0.35), (8, 8), []
    run = scheme.run(model, shape, progress=lambda *counts: seen.append(counts))
    flow = list(scheme.flow(model, shape))
    assert [len(step.record) for step in flow] == list(range(7))
    assert [step.is_last for step in flow] == [False] * 6 + [True]
    assert len(run.record) == 6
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


def test_bad_input_is_refused_before_the_first_step(entry):
    with pytest.raises(ValueError, match="each side"):
        entry.scheme().flow(entry.ising(), (*entry.shape[1:], 0))
    with pytest.raises(ValueError, match="dimensions"):
        entry.scheme().flow(Ising(0.2, dim=4), entry.shape)
    with pytest.raises(ValueError, match=r"(bond_dim|order) must be"):
        entry.kind(0)


def test_the_spectrum_follows_the_flow(make):
    found = spectrum(Ising(0.3), make(16), 16)
    assert found.mass_gap.item() == close(-0.6 - math.log(math.tanh(0.3)), rel=5e-3)


@pytest.mark.sampled(3)
def test_a_scheme_is_a_module_that_a_run_leaves_unchanged(entry):
    scheme, model, shape = entry.scheme(), entry.ising(), entry.shape
    first = scheme(model, shape)
    observables(entry.ising(0.1), scheme, shape, "energy", method="finite_difference")
    assert isinstance(scheme, torch.nn.Module)
    assert scheme(model, shape) == copy.deepcopy(scheme)(model, shape) == first


@pytest.mark.parametrize("beta", [0.35, 0.55, -0.55])
@pytest.mark.sampled(3)
def test_blocking_takes_infinite_sides(make, beta):
    found = observables(Ising(beta), make(8), PLANE, ["ln_z", "energy"])
    z = kaufman(coupling := leaf(abs(beta)), PLANE)
    energy = -torch.autograd.grad(z, coupling)[0] * math.copysign(1, beta)
    assert_matches(found, {"ln_z": z, "energy": energy}, rel=0, abs=5e-4)
    # Blocks of several ground states never forget their boundary.
    assert (len(found.record) < 30) == (beta == 0.35)


@pytest.mark.parametrize("method", ["backprop", "forward"])
def test_a_scheme_need_not_block(method):
    scheme, seen = defined("PowerMethod")(1), []
    found = observables(
        Ising(0.5, dim=1),
        scheme,
        (math.inf,),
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
