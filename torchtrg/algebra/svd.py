"""The truncated singular value decomposition, differentiable as a pair of subspaces."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.algebra import solvers
from torchtrg.algebra.autodiff import is_tracked, live, valid_to
from torchtrg.algebra.legs import Charged, Leg, from_columns
from torchtrg.algebra.operator import RESIDUAL, Operator, singular_triplets
from torchtrg.algebra.powers import NearDiagonal
from torchtrg.algebra.rank import Cut, choose_across

_MOST_PASSES = 60


@dataclass(frozen=True)
class Split:
    """operator ~ u middle v^H, with orthonormal u and v and a positive middle."""

    operator: Operator
    u: Tensor
    middle: NearDiagonal
    v: Tensor
    leg: Leg
    cut: Cut

    def halves(self, exponent: float = 0.5) -> tuple[Charged, Charged]:
        """u middle^exponent with axes (*rows, new), and middle^exponent v^H as (*columns, new)."""
        weight = self.middle.power(exponent, self.u.dtype)
        dtype = self.operator.terms[0][0].data.dtype
        left = from_columns((self.u @ weight).to(dtype), self.operator.range.legs, self.leg)
        right = from_columns((self.v @ weight).to(dtype), self.operator.domain.legs, self.leg)
        return left, right.conj()


def split(operator: Operator, limit: int, tolerance: float | None = None, power: int = 2) -> Split:
    """The best approximation of rank `limit` or less. Values at round-off are never kept.

    A singular value s weighs s^power. Only the sum of the squares is known without computing them
    all, so only power 2 allows a partial decomposition.
    """
    context, value = operator.context, operator.detach()
    found = singular_triplets(value, limit if power == 2 else None)
    spectra = solvers.to_host(found.s)
    seen = sum(s**2 for part in spectra for s in part)
    # The difference cancels, so it is bounded by what the unseen values could add up to.
    most = found.beyond**2 * min(len(operator.range), len(operator.domain))
    unseen = min(max(value.squared_norm() - seen, 0.0), most) if found.beyond else 0.0
    eps = torch.finfo(operator.terms[0][0].data.dtype).eps
    cut, counts = context.decide(
        choose_across(spectra, limit, eps, tolerance, power=power, unseen=unseen)
    )

    def assemble(parts: list[slice]) -> tuple[Tensor, Tensor, Tensor]:
        u, s, v = (
            [block[..., part] for block, part in zip(blocks, parts, strict=True)]
            for blocks in (found.u, found.s, found.v)
        )
        left, right = operator.range.embed(found.rows, u), operator.domain.embed(found.columns, v)
        phases = solvers.phases(left)
        return left * phases, torch.cat(s), right * phases

    u, s, v = assemble([slice(count) for count in counts])
    leg = operator.range.leg(found.rows, counts)
    change = None
    if context.order and any(is_tracked(tensor.data) for tensor, _ in operator.terms):
        rest = assemble([slice(count, None) for count in counts])
        passes = context.order + _extra_passes(found.beyond / float(s.min()))
        u, change, v = _follow(operator, leg, (u, s, v), rest, passes)
        u, change, v = (valid_to(context.order, part) for part in (u, change, v))
    return Split(operator, u, NearDiagonal(s, change, context.order), v, leg, cut)


def _extra_passes(ratio: float) -> int:
    """The part of the spectrum that was not computed enters as a series in ratio^2."""
    if ratio <= RESIDUAL:
        return 0
    passes = math.log(RESIDUAL) / (2 * math.log(min(ratio, 0.999)))
    if passes > _MOST_PASSES:
        raise ArithmeticError(
            "the singular values fall too slowly at the cut for a derivative; "
            "choose another bond dimension"
        )
    return math.ceil(passes)


def _follow(
    operator: Operator,
    leg: Leg,
    kept: tuple[Tensor, Tensor, Tensor],
    rest: tuple[Tensor, Tensor, Tensor],
    passes: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton passes on C v = u M and C^H u = v M, which change derivatives and never values."""
    (u, s, v), (rest_u, rest_s, rest_v) = kept, rest
    known_u, known_v = torch.cat([u, rest_u], dim=1), torch.cat([v, rest_v], dim=1)
    rest_s, rank, adjoint = rest_s[:, None], len(s), operator.adjoint()
    gaps = (s - rest_s) * (s + rest_s)

    def corrected(vectors: Tensor, residual: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Move outside the computed vectors; return also the residual along the dropped ones."""
        along = known.mH @ residual
        return vectors + (residual - known @ along) / s, along[rank:]

    for _ in range(passes):
        image = operator.apply(v, leg)
        middle = u.mH @ image
        u, along_u = corrected(u, live(image - u @ middle), known_u)
        v, along_v = corrected(v, live(adjoint.apply(u, leg) - v @ middle.mH), known_v)
        u = u + rest_u @ ((s * along_u + rest_s * along_v) / gaps)
        v = v + rest_v @ ((s * along_v + rest_s * along_u) / gaps)
        v = v + v @ (live(middle.mH - middle) / (s + s[:, None]))  # keeps M Hermitian
        u, v = (x - x @ (live(x.mH @ x) / 2) for x in (u, v))
    change = live(u.mH @ operator.apply(v, leg))
    return u, (change + change.mH) / 2, v
