"""The leading eigenvectors of a Gram matrix, differentiable as a subspace.

torch's derivative of `eigh` divides by the gap between every two eigenvalues, and gives NaN at the
multiplets that symmetric models always have. A truncation depends only on which subspace it keeps.
So the vectors are computed without a graph, and then given that subspace's derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.powers import NearDiagonal
from torchtrg.linalg.rank import Cut, choose_across, noise_floor
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double, is_tracked, valid_to, variation
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.space import Sector, Space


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


def _diagonalize(gram: Tensor, sectors: list[Sector]) -> tuple[list[Tensor], list[Tensor]]:
    wide = in_double(gram.detach())
    pairs = [solvers.eigh(sector.block(wide)) for sector in sectors]
    return [values for values, _ in pairs], [vectors for _, vectors in pairs]


def leading(
    gram: Tensor,
    space: Space,
    limit: int,
    context: Context,
    tolerance: float | None = None,
    margin: float = 0.0,
) -> Frame:
    """The orthonormal U with at most `limit` columns that maximises tr(U^H gram U)."""
    sectors = space.sectors()
    values, vectors = _diagonalize(gram, sectors)
    if len(space) <= limit and tolerance is None:
        # A state of zero weight can carry a derivative, so none is dropped without need.
        cut, counts = Cut(len(space)), [len(sector) for sector in sectors]
    else:
        eps = torch.finfo(gram.dtype).eps
        cut, counts = choose_across(
            solvers.to_host(values), limit, eps, tolerance, margin=margin, min_gap=context.min_gap
        )
    kept = [block[:, :count] for block, count in zip(vectors, counts, strict=True)]
    if context.choices is not None:
        cut, counts, reference = context.decide((cut, counts, [block.clone() for block in kept]))
        kept = list(map(_matching, vectors, reference))
    frame = space.embed(sectors, kept)
    if context.order and cut.rank < len(space) and is_tracked(gram):
        rest = [block[:, count:] for block, count in zip(vectors, counts, strict=True)]
        inside = torch.cat([part[:count] for part, count in zip(values, counts, strict=True)])
        outside = torch.cat([part[count:] for part, count in zip(values, counts, strict=True)])
        gaps = inside - outside[:, None]
        frame = _follow(in_double(gram), frame, space.embed(sectors, rest), gaps, context.order)
    return Frame(frame.to(gram.dtype), space.leg(sectors, counts), cut)


def _matching(vectors: Tensor, reference: Tensor) -> Tensor:
    """The eigenvectors that overlap most with a nearby run's, rotated into its basis."""
    if not reference.numel():
        return reference
    overlaps = vectors.mH @ reference
    best = overlaps.abs().square().sum(1).topk(reference.shape[1]).indices
    u, _, v = solvers.svd(overlaps[best])
    return vectors[:, best] @ u @ v.mH


def _follow(gram: Tensor, kept: Tensor, rest: Tensor, gaps: Tensor, order: int) -> Tensor:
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


def diagonalized(gram: Tensor, space: Space, context: Context) -> tuple[Tensor, NearDiagonal, Leg]:
    """A constant unitary V and a positive M with gram = V M V^H, but for a shift at round-off."""
    sectors = space.sectors()
    values, vectors = _diagonalize(gram, sectors)
    basis, spectrum = space.embed(sectors, vectors), torch.cat(values).clamp_min(0)
    basis = basis * solvers.phases(basis)
    spectrum = spectrum + noise_floor(torch.finfo(gram.dtype).eps) / 16 * spectrum.max()
    follows = context.order and is_tracked(gram)
    change = basis.mH @ variation(in_double(gram)) @ basis if follows else None
    leg = space.leg(sectors, [len(sector) for sector in sectors])
    return basis, NearDiagonal(spectrum, change, context.order), leg
