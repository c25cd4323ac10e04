"""The leading eigenvectors of a Gram matrix, differentiable as a subspace.

torch's derivative of `eigh` divides by the gap between every two eigenvalues, and gives NaN at the
multiplets that symmetric models always have. A truncation depends only on which subspace it keeps.
So the vectors are computed without a graph, and then given that subspace's derivatives.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.powers import NearDiagonal
from torchtrg.linalg.rank import Cut, choose_across, noise_floor
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double, is_tracked, valid_to, variation
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.space import Space
from torchtrg.tensors.stacks import Batches, Stacks, stacked

Diagonalized = tuple[Tensor, NearDiagonal, Leg]


@dataclass(frozen=True)
class Frame:
    """The states that a mode keeps: the columns of `matrix`, with the quantum numbers in `leg`.

    An oblique frame is not orthonormal. It has a `dual` with dual^H matrix = 1.
    A `bare` one came without quantum numbers, so it need not respect any symmetry.
    """

    matrix: Tensor
    leg: Leg
    cut: Cut
    dual: Tensor | None = None
    bare: bool = False


def _diagonalize(gram: Tensor, stacks: Stacks) -> tuple[Batches, Batches]:
    pairs = list(map(solvers.eigh, _blocks(gram, stacks)))
    return [values for values, _ in pairs], [vectors for _, vectors in pairs]


def _with_spectra(
    gram: Tensor, stacks: Stacks
) -> tuple[tuple[Batches, Batches], list[list[float]]]:
    """The values and vectors; and the values on the host."""

    def compute() -> tuple[tuple[Batches, Batches], Batches]:
        values, vectors = _diagonalize(gram, stacks)
        return (values, vectors), values

    return solvers.with_spectra(compute, stacks.sizes, gram.device)


def _blocks(gram: Tensor, stacks: Stacks) -> Batches:
    return stacks.with_padding_last(stacks.blocks(in_double(gram.detach())))


def least_cut(
    gram: Tensor, space: Space, limit: int, context: Context, tolerance: float | None, margin: float
) -> Cut:
    """The cut that `leading` would make, found from the eigenvalues alone."""
    if len(space) <= limit and tolerance is None:
        return Cut(len(space))
    stacks, eps = stacked(space, gram.device), torch.finfo(gram.dtype).eps
    _, spectra = solvers.with_spectra(
        lambda: (None, list(map(solvers.eigenvalues, _blocks(gram, stacks)))),
        stacks.sizes,
        gram.device,
    )
    return choose_across(spectra, limit, eps, tolerance, margin=margin, min_gap=context.min_gap)[0]


def leading(
    gram: Tensor,
    space: Space,
    limit: int,
    context: Context,
    tolerance: float | None = None,
    margin: float = 0.0,
) -> Frame:
    """The orthonormal U with at most `limit` columns that maximises tr(U^H gram U)."""
    stacks = stacked(space, gram.device)
    ((values, vectors), spectra), sizes = _with_spectra(gram, stacks), stacks.sizes
    if len(space) <= limit and tolerance is None:
        # A state of zero weight can carry a derivative, so none is dropped without need.
        cut, counts = Cut(len(space)), sizes
    else:
        eps = torch.finfo(gram.dtype).eps
        cut, counts = choose_across(
            spectra, limit, eps, tolerance, margin=margin, min_gap=context.min_gap
        )
    if context.choices is not None and not context.choices.same_basis:
        cut, counts = context.decide((cut, counts))
    elif context.choices is not None:
        kept = [v[:, :count].clone() for v, count in zip(stacks.each(vectors), counts, strict=True)]
        cut, counts, references = context.decide((cut, counts, kept))
        for block, reference in zip(stacks.each(vectors), references, strict=True):
            block[:, : reference.shape[1]] = _matching(block, reference)
    frame = stacks.embed(vectors, counts)
    if context.order and cut.rank < len(space) and is_tracked(gram):
        gaps = stacks.pick(values, counts) - stacks.pick(values, sizes, counts)[:, None]
        rest = stacks.embed(vectors, sizes, counts)
        frame = with_derivatives(in_double(gram), frame, rest, gaps, context.order)
    return Frame(frame.to(gram.dtype), stacks.leg(counts), cut)


def _matching(vectors: Tensor, reference: Tensor) -> Tensor:
    """The eigenvectors that overlap most with a nearby run's, rotated into its basis."""
    if not reference.numel():
        return reference
    overlaps = vectors.mH @ reference
    best = overlaps.abs().square().sum(1).topk(reference.shape[1]).indices
    u, _, v = solvers.svd(overlaps[best])
    return vectors[:, best] @ u @ v.mH


def with_derivatives(gram: Tensor, kept: Tensor, rest: Tensor, gaps: Tensor, order: int) -> Tensor:
    """Give the constant frame `kept` the derivatives of the invariant subspace that it spans.

    The subspace is spanned by kept + rest X. With B the change of the Gram matrix in the basis
    (kept, rest), X = (B21 + B22 X - X B11 - X B12 X) / gaps, and each pass makes one more order
    exact. Only gaps across the cut appear, so degeneracy on either side of it does no harm.
    """
    change = variation(gram)
    mixing = rest.mH @ (change @ kept) / gaps
    for _ in range(order - 1):
        image = change @ (kept + rest @ mixing)
        mixing = (rest.mH @ image - mixing @ (kept.mH @ image)) / gaps
    frame = kept + rest @ mixing
    # frame (1 + X^H X)^(-1/2), by the binomial series
    term = frame
    for n in range(1, order // 2 + 1):
        term = term @ (mixing.mH @ mixing) * ((0.5 - n) / n)
        frame = frame + term
    return valid_to(order, frame)


def diagonalized(gram: Tensor, space: Space, context: Context) -> Diagonalized:
    """A constant unitary V and a positive M with gram = V M V^H, but for a shift at round-off."""
    stacks = stacked(space, gram.device)
    (values, vectors), sizes = _diagonalize(gram, stacks), stacks.sizes
    basis, spectrum = stacks.embed(vectors, sizes), stacks.pick(values, sizes).clamp_min(0)
    basis = basis * solvers.phases(basis)
    spectrum = spectrum + noise_floor(torch.finfo(gram.dtype).eps) / 16 * spectrum.max()
    is_differentiated = context.order and is_tracked(gram)
    change = basis.mH @ variation(in_double(gram)) @ basis if is_differentiated else None
    return basis, NearDiagonal(spectrum, change, context.order), stacks.leg(sizes)


def sylvester(gram: Tensor, space: Space, small: Tensor, columns: Tensor, order: int) -> Tensor:
    """Z with gram Z + Z small = columns, for two positive matrices, and `order` derivatives of it.

    Only sums of their eigenvalues are divided by, so neither needs a gap.
    """
    stacks = stacked(space, gram.device)
    values, vectors = _diagonalize(gram, stacks)
    basis, spectrum = stacks.embed(vectors, stacks.sizes), stacks.pick(values, stacks.sizes)
    own, rotation = solvers.eigh(small.detach())
    floor = noise_floor(torch.finfo(gram.dtype).eps) * spectrum.max()
    sums = (spectrum[:, None] + own).clamp_min(0) + floor

    def solve(right: Tensor) -> Tensor:
        return basis @ (basis.mH @ (right @ rotation) / sums) @ rotation.mH

    solution = solve(columns)
    if not (order and is_tracked(gram)):
        return solution
    change, small_change = variation(in_double(gram)), variation(small)
    for _ in range(order):  # each pass makes one more order exact
        solution = solve(columns - change @ solution - solution @ small_change)
    return valid_to(order, solution)
