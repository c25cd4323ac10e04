"""Every block-sparse, sliced or tiled contraction against its dense twin."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import rand

from torchtrg.contraction import contract, moves, plan, products
from torchtrg.runtime.context import Context
from torchtrg.tensors.legs import Charged, Leg, allowed

pytestmark = pytest.mark.usefixtures("always_blocked")
NETWORKS = [
    "amxy,xzX,mbzw,ywY->abXY",
    "ab,bc->ca",
    "abc,abc->",
    "ab,cd->acbd",
    "amxy,anzy,mbuv,nbwv->xuzw",
]


def network(equation, modulus, seed, dtype=torch.float64, size=None):
    random = np.random.default_rng(seed)
    inputs, output = equation.split("->")
    legs, terms = {}, []
    for labels in inputs.split(","):
        own = []
        for label in labels:
            if label in legs:
                own.append(legs[label].dual)
            else:
                charges = [0, *random.integers(-1, 2, size - 1 if size else random.integers(1, 5))]
                own.append(
                    legs.setdefault(
                        label, Leg.of(sorted(charges) if seed % 2 else charges, modulus)
                    )
                )
        terms.append((Charged(rand(*map(len, own), dtype=dtype), tuple(own)), labels))
    return terms, output


def both_ways(equation, terms, output, context, **options):
    masks = [allowed(tensor.legs, "cpu") for tensor, _ in terms]

    def ours(*data):
        masked = [
            (t.like(x * m), labels) for (t, labels), x, m in zip(terms, data, masks, strict=True)
        ]
        return contract(masked, output, context, **options).data

    def theirs(*data):
        return torch.einsum(equation, *(x * m for x, m in zip(data, masks, strict=True)))

    return ours, theirs


@pytest.mark.parametrize("equation", NETWORKS)
@pytest.mark.parametrize("modulus", [0, 1, 2, 3])
@pytest.mark.parametrize("strided_from", [1, 10**9], ids=["copies", "gathers"])
def test_value_and_two_derivatives_match_einsum(equation, modulus, strided_from, monkeypatch):
    monkeypatch.setattr(moves, "_SMALLEST_STRIDED_BLOCK", strided_from)
    for seed, dtype in enumerate([torch.float64, torch.float64, torch.complex128]):
        terms, output = network(equation, modulus, seed, dtype)
        data = [tensor.data.requires_grad_() for tensor, _ in terms]
        results = []
        for function in both_ways(equation, terms, output, Context(slice_bytes=256 << seed)):
            value = function(*data)
            first = torch.autograd.grad(value.sin().real.sum(), data, create_graph=True)
            second = torch.autograd.grad(sum(g.abs().square().sum() for g in first), data)
            results.append([value, *first, *second])
        torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)


def test_nested_forward_mode_and_vmap_match_einsum():
    terms, output = network(NETWORKS[0], 0, 1)
    results = []
    for function in both_ways(NETWORKS[0], terms, output, Context(slice_bytes=256)):

        def scalar(x, function=function):
            return (
                function(*(t.data + x[i % 2] ** 2 for i, (t, _) in enumerate(terms))).square().sum()
            )

        x = torch.tensor([0.3, 0.7], dtype=torch.float64)
        results.append(
            [torch.func.jacfwd(torch.func.jacfwd(scalar))(x), torch.func.hessian(scalar)(x)]
        )
    torch.testing.assert_close(*results, rtol=1e-12, atol=0)


def test_two_groups_of_threads_give_the_same_sum_and_leave_the_thread_count_alone(request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    terms = [(Charged.plain(rand(*[6] * len(n))), n) for n in ("amxy", "xzX", "mbzw", "ywY")]
    ours, theirs = both_ways(NETWORKS[0], terms, "abXY", Context(slice_bytes=2048))
    data = [tensor.data.requires_grad_() for tensor, _ in terms]
    results = [[value := f(*data), *torch.autograd.grad(value.sum(), data)] for f in (ours, theirs)]
    torch.testing.assert_close(*results, rtol=1e-12, atol=0)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("modulus", [0, 2, 3])
@pytest.mark.parametrize("equation", NETWORKS)
def test_thin_slices_in_two_threads_read_no_stale_memory(equation, modulus, monkeypatch, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    monkeypatch.setattr(plan, "_SMALLEST_THIN_SLICE", 0)
    monkeypatch.setattr(plan, "_THIN_SLICE_SAVING", math.inf)
    monkeypatch.setattr(moves, "_SMALLEST_SHARED_GATHER", 2)
    monkeypatch.setattr(products, "scratch", lambda like, count: like.new_full([count], math.nan))
    terms, output = network(equation, modulus, 3)
    data = [tensor.data.requires_grad_() for tensor, _ in terms]
    results = [
        [value := function(*data), *torch.autograd.grad(value.sin().sum(), data)]
        for function in both_ways(equation, terms, output, Context(slice_bytes=256))
    ]
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("modulus", [0, 2, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "equation", [NETWORKS[0], "amxyuv,xzX,utU,mbzwts,ywY,vsV->abXYUV"], ids=["2D", "3D"]
)
def test_an_inner_fold_counts_each_pair_of_states_once(
    equation, seed, modulus, inner_folds, monkeypatch
):
    monkeypatch.setattr(plan, "_fold_widths", lambda _, sizes, fold, __: dict.fromkeys(fold, 2))
    monkeypatch.setattr(moves, "scratch", lambda like, count: like.new_full([count], math.nan))
    dtype = torch.complex128 if seed == 2 else torch.float64
    terms, output = network(equation, modulus, seed, dtype, size=4)
    context = Context(slice_bytes=4 ** len(output) * dtype.itemsize << seed)
    ones = torch.ones(4, 4, dtype=dtype)
    ours, _ = both_ways(equation, terms, output, context, halves=len(terms) // 2, fold=("y", "z"))
    masks = [allowed(tensor.legs, "cpu") for tensor, _ in terms]

    def theirs(*data):
        masked = map(torch.mul, data, masks)
        return torch.einsum(f"yz,{equation}", ones.triu() + ones.triu(1), *masked)

    data, results = [tensor.data.requires_grad_() for tensor, _ in terms], []
    for function in (ours, theirs):
        value = function(*data)
        first = torch.autograd.grad(value.square().real.sum(), data, create_graph=True)
        second = torch.autograd.grad(sum(g.abs().square().sum() for g in first), data)
        along = torch.func.jvp(function, tuple(data), tuple(x.detach().cos() for x in data))[1]
        results.append([x / x.abs().max() for x in (value, along, *first, *second)])
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


def test_backward_pass_stores_only_the_inputs():
    terms, output = network(NETWORKS[0], 1, 1)
    inputs = {tensor.data.requires_grad_().data_ptr() for tensor, _ in terms}
    saved = set()
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.add(t.data_ptr()) or t, lambda t: t
    ):
        contract(terms, output, Context(slice_bytes=256))
    assert saved == inputs
