import re

import numpy as np
import pytest
import torch
from helpers import ROOT, leaf, rand

from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.powers import NearDiagonal
from torchtrg.linalg.rank import choose_rank
from torchtrg.linalg.svd import split
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import variation
from torchtrg.tensors.legs import Charged, Leg, allowed

EPS = np.finfo(float).eps


@pytest.mark.parametrize(
    ("values", "limit", "tolerance", "rank"),
    [
        ([4, 3, 2, 1], 2, None, 2),
        ([4, 2, 2, 1], 2, None, 1),
        ([4, 2, 2 - 1e-12, 1], 3, None, 3),
        ([1, 1e-3, 1e-20, 0], 3, None, 2),
        ([1, 1e-2, 1e-4, 1e-6], 4, 1e-3, 2),
        ([1, 1e-4, 1e-4, 1e-9], 4, 1.5e-4, 3),
    ],
)
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_rank_is_cut_at_a_gap_on_any_scale(values, limit, tolerance, rank, scale):
    cut = choose_rank([value * scale for value in values], limit, EPS, tolerance)
    assert cut.rank == rank
    assert cut.discarded == pytest.approx(sum(values[rank:]) / sum(values), rel=1e-12)


def test_a_margin_costs_two_states_at_most():
    assert choose_rank([4, 3, 2, 1.999, 1], 3, EPS, margin=5e-3).rank == 2
    assert choose_rank([4, 2.003, 2.002, 2.001, 2, 1.999], 5, EPS, margin=5e-3).rank == 5


def test_a_leading_multiplet_that_does_not_fit_is_an_error():
    with pytest.raises(ValueError, match="raise the bond dimension to 3"):
        choose_rank([1, 1, 1, 0.1], 2, EPS)


@pytest.mark.parametrize("exponent", [0.5, -0.5, 0.75, 0.3, 1, 0])
def test_powers_have_two_derivatives_at_degenerate_values(exponent):
    values, direction = torch.tensor([2.0, 1, 1], dtype=torch.float64), rand(3, 3)
    direction = direction + direction.T

    def exact(t):
        spectrum, basis = torch.linalg.eigh(torch.diag(values) + t * direction)
        return basis * spectrum**exponent @ basis.T

    def ours(t):
        return NearDiagonal(values, variation(t) * direction, 2).power(exponent, torch.float64)

    zero, step = torch.zeros((), dtype=torch.float64), 1e-4
    first, second = torch.func.jacfwd(ours), torch.func.jacfwd(torch.func.jacfwd(ours))
    torch.testing.assert_close(
        first(zero), (exact(step) - exact(-step)) / (2 * step), atol=1e-6, rtol=0
    )
    curvature = (exact(step) - 2 * exact(0) + exact(-step)) / step**2
    torch.testing.assert_close(second(zero), curvature, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [12, 200], ids=["full", "partial"])
@pytest.mark.parametrize("modulus", [1, 3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_split_is_the_best_approximation_with_its_derivatives(size, modulus, dtype):
    leg = Leg.of(range(size), modulus)
    mask = allowed((leg, leg.dual), "cpu")
    decay = 0.7 ** torch.arange(size, dtype=torch.float64)
    a, b = (torch.randn(size, size, dtype=dtype) * decay * mask for _ in range(2))
    probe = torch.randn(size, size, dtype=dtype)

    def ours(t):
        operator = Operator([(Charged(a + t * b, (leg, leg.dual)), "ij")], "i", "j", Context())
        left, right = split(operator, 5).halves()
        return (left.data @ right.data.T * probe).sum().real

    def exact(t):
        u, s, vh = torch.linalg.svd(a + t * b)
        return (u[:, :5] * s[:5] @ vh[:5] * probe).sum().real.item()

    t, step = leaf(0.0), 1e-4
    (first,) = torch.autograd.grad(value := ours(t), t, create_graph=True)
    (second,) = torch.autograd.grad(first, t)
    assert value.item() == pytest.approx(exact(0), rel=2e-5)
    assert first.item() == pytest.approx((exact(step) - exact(-step)) / (2 * step), rel=1e-4)
    assert second.item() == pytest.approx(
        (exact(step) - 2 * exact(0) + exact(-step)) / step**2, rel=1e-3
    )
    assert ours(t).item() == value.item()


def test_a_failed_eigensolver_is_tried_again_on_the_cpu(monkeypatch):
    real, calls = torch.linalg.eigh, []

    def flaky(matrix):
        calls.append(matrix.device.type)
        if len(calls) == 1:
            raise torch.linalg.LinAlgError("failed to converge")
        return real(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", flaky)
    values, _ = solvers.eigh(torch.diag(torch.tensor([1.0, 3.0])))
    assert values.tolist() == [3, 1]
    assert calls == ["cpu", "cpu"]


def test_least_squares_repeat_bit_for_bit():
    matrix, target = rand(31, 30).triu(-1), rand(31, 1)
    found = [solvers.least_squares(matrix.clone(), target.clone()) for _ in range(200)]
    assert all(each.equal(found[0]) for each in found)


def test_every_decomposition_comes_from_the_solvers():
    sources = {p: p.read_text() for d in ("torchtrg", "models") for p in (ROOT / d).rglob("*.py")}
    solver = r"torch\.linalg\.(?!\w*norm|matrix_power|LinAlgError)\w"
    assert [p.name for p, text in sources.items() if re.search(solver, text)] == ["solvers.py"]
