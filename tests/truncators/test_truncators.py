"""Truncators on explicit tensors."""

import itertools

import numpy as np
import pytest
import torch
from helpers import ORTHOGONAL, PAIRED, TRUNCATORS, close, each, rand
from tensorly.decomposition import tucker as tensorly_tucker
from tensorly.tucker_tensor import tucker_to_tensor

from torchtrg import HOOI, HOSVD, ISQ, SuperQ, Xie


def relative(a, b):
    return (torch.linalg.vector_norm(a - b) / torch.linalg.vector_norm(a)).item()


def random_cases(count=6):
    random = np.random.default_rng(1)
    for number in range(count):
        sizes = random.integers(3, 6, 1 + number % 3)
        ranks = [int(random.integers(2, size + 1)) for size in sizes]
        dtype = torch.complex128 if number % 2 else torch.float64
        yield torch.randn(*np.repeat(sizes, 2), dtype=dtype), np.repeat(ranks, 2).tolist()


@each(ORTHOGONAL)
def test_frames_are_orthonormal(truncator):
    for tensor, ranks in random_cases():
        for frame in truncator(tensor, ranks).frames:
            assert relative(torch.eye(frame.shape[1]), frame.mH @ frame) < 1e-13


@each(PAIRED)
def test_paired_frames_are_equal(truncator):
    for tensor, ranks in random_cases():
        tucker = truncator(tensor, ranks)
        assert list(tucker.core.shape) == ranks
        for back, ahead in zip(tucker.frames[::2], tucker.frames[1::2], strict=True):
            assert torch.equal(back, ahead.conj())


@each(TRUNCATORS)
def test_the_error_is_the_true_one_and_full_rank_is_exact(truncator):
    for tensor, ranks in random_cases():
        tucker = truncator(tensor, ranks)
        rebuilt = tucker_to_tensor((tucker.core.numpy(), [f.numpy() for f in tucker.frames]))
        assert tucker.error.item() == close(relative(tensor, torch.from_numpy(rebuilt)), abs=1e-13)
        assert relative(tensor, truncator(tensor, tensor.shape).reconstruct()) < 1e-14


@each(TRUNCATORS)
def test_a_tiny_error_keeps_its_digits(truncator):
    frame = torch.linalg.qr(rand(8, 3)).Q
    low_rank = torch.einsum(
        "abcd,ia,jb,kc,ld->ijkl", torch.randn(3, 3, 3, 3).double(), *[frame] * 4
    )
    noise = torch.randn_like(low_rank)
    noise *= 1e-11 * low_rank.norm() / noise.norm()
    assert truncator(low_rank + noise, (3,) * 4).error.item() == close(1e-11, rel=0.05)


def test_superq_has_no_larger_combined_error_than_xie_and_isq_improves_on_its_start():
    def kept(tensor, frame):
        return (frame.T @ tensor.flatten(1)).square().sum() + (
            frame.T @ tensor.transpose(0, 1).flatten(1)
        ).square().sum()

    for _ in range(20):
        tensor, ranks = torch.randn(6, 6, 5, 5, dtype=torch.float64), (3, 3, 2, 2)
        assert kept(tensor, SuperQ()(tensor, ranks).frames[0]) >= kept(
            tensor, Xie()(tensor, ranks).frames[0]
        )
        start = SuperQ(interlaced=True)(tensor, ranks).error
        assert ISQ(omega=1, max_sweeps=4)(tensor, ranks).error <= start
        assert ISQ(max_sweeps=4)(tensor, ranks).error < start


@pytest.mark.parametrize(
    ("draw", "shape"), [(torch.rand, (10, 10, 100, 100)), (torch.randn, (30, 30, 30, 30))]
)
def test_errors_come_in_the_order_of_the_paper(draw, shape):
    tensor = draw(shape, dtype=torch.float64)
    methods = [HOOI(max_sweeps=20), ISQ(omega=0.5, max_sweeps=20), HOSVD(), SuperQ(), Xie()]
    errors = [method(tensor, (10,) * 4).error.item() for method in methods]
    assert all(a < b for a, b in itertools.pairwise(errors))


@pytest.mark.parametrize(
    ("shape", "ranks"), [((7, 8, 9), (3, 4, 2)), ((5, 6, 4, 5, 3), (2, 3, 2, 4, 3))]
)
def test_hosvd_and_hooi_agree_with_tensorly(shape, ranks):
    tensor = rand(*shape)
    for truncator, sweeps in ((HOSVD(), 0), (HOOI(tolerance=0, max_sweeps=8), 8)):
        theirs = tucker_to_tensor(
            tensorly_tucker(tensor.numpy(), list(ranks), n_iter_max=sweeps, tol=0)
        )
        assert relative(torch.from_numpy(theirs), truncator(tensor, ranks).reconstruct()) < 1e-10


def degenerate_tensor():
    """Two copies of one tensor, so that every eigenvalue occurs twice."""
    tensor = torch.zeros(4, 4, 2, 2, dtype=torch.float64)
    tensor[:2, :2, 0, 0] = tensor[2:, 2:, 1, 1] = torch.tensor([[1.0, 0.2], [-0.1, 0.3]])
    return tensor


@each(TRUNCATORS)
@pytest.mark.parametrize(
    "make", [lambda: rand(4, 4, 2, 2) - 0.3, degenerate_tensor], ids=["random", "degenerate"]
)
@pytest.mark.sampled(2)
def test_gradcheck_and_gradgradcheck(truncator, make):
    def rebuilt(tensor):
        return truncator(tensor, (2, 2, 2, 2)).reconstruct()

    tensor = make().requires_grad_()
    assert torch.autograd.gradcheck(rebuilt, tensor, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(rebuilt, tensor, fast_mode=True)


def test_a_multiplet_is_not_split_and_a_tolerance_lowers_the_rank():
    assert SuperQ()(degenerate_tensor(), (3, 3, 2, 2)).core.shape == (2, 2, 2, 2)
    assert SuperQ()(degenerate_tensor(), (4, 4, 2, 2), tolerance=0.2).core.shape == (2, 2, 2, 2)


@pytest.mark.parametrize(
    ("shape", "ranks", "message"),
    [
        ((3, 3, 3), (2, 2, 2), "order must be even"),
        ((3, 4), (2, 2), "equally long"),
        ((3, 3), (2, 1), "equal ranks"),
        ((3, 3), (2,), "one rank for each"),
        ((3, 3), (0, 0), "1 or more"),
    ],
)
def test_bad_input(shape, ranks, message):
    with pytest.raises(ValueError, match=message):
        SuperQ()(rand(*shape), ranks)
