"""The truncated singular value decomposition, differentiable as a pair of subspaces.

It is to TRG and ATRG what `eigen` is to HOTRG, and for the same reason: torch's own derivative
fails at equal singular values, and needs the whole decomposition where a few vectors would do.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.powers import NearDiagonal
from torchtrg.linalg.rank import Cut, choose_across
from torchtrg.linalg.resolvent import Resolvent
from torchtrg.linalg.triplets import singular_triplets
from torchtrg.tensors.autodiff import is_tracked, valid_to, variation
from torchtrg.tensors.legs import Charged, Leg, from_columns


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
        dtype = self.operator.dtype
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
    spectra = found.spectra
    seen = sum(s**2 for part in spectra for s in part)
    # The difference cancels, so it is bounded by what the unseen values could add up to.
    most = found.beyond**2 * min(len(operator.range), len(operator.domain))
    unseen = min(max(value.squared_norm() - seen, 0.0), most) if found.beyond else 0.0
    eps = torch.finfo(operator.dtype).eps
    cut, counts = context.decide(
        choose_across(
            spectra, limit, eps, tolerance, power=power, unseen=unseen, min_gap=context.min_gap
        )
    )
    rows = found.rows
    u, s, leg = rows.embed(found.u, counts), rows.pick(found.s, counts), rows.leg(counts)
    phases = solvers.phases(u)
    u, v = u * phases, found.columns.embed(found.v, counts) * phases
    change = None
    if context.order and any(is_tracked(tensor.data) for tensor, _ in operator.terms):
        known = list(map(len, spectra))
        rest, rest_s = rows.embed(found.u, known, counts), rows.pick(found.s, known, counts)
        resolvent = Resolvent(value, leg, u, s, rest, rest_s, partial=found.beyond > 0)
        u, change, v = _with_derivatives(operator, resolvent, v)
        u, change, v = (valid_to(context.order, part) for part in (u, change, v))
    return Split(operator, u, NearDiagonal(s, change, context.order), v, leg, cut)


def _with_derivatives(
    operator: Operator, resolvent: Resolvent, kept_v: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton passes on C v = u M and C^H u = v M. Each makes one more derivative exact."""
    u, s, v, leg = resolvent.kept, resolvent.s, kept_v, resolvent.leg
    adjoint, value = operator.adjoint(), resolvent.operator
    for _ in range(operator.context.order):
        image = operator.apply(v, leg)
        middle = u.mH @ image
        residual_u = variation(image - u @ middle)
        residual_v = variation(adjoint.apply(u, leg) - v @ middle.mH)
        residual_v = residual_v - kept_v @ (kept_v.mH @ residual_v)
        step_u = resolvent(s * residual_u + value.apply(residual_v, leg))
        step_v = residual_v + value.adjoint().apply(step_u, leg)
        step_v = (step_v - kept_v @ (kept_v.mH @ step_v)) / s
        rotation = variation(middle.mH - middle) / (s + s[:, None])  # keeps M Hermitian
        u, v = u + step_u, v + step_v + kept_v @ rotation
        u = u - resolvent.kept @ (variation(u.mH @ u) / 2)  # keeps the columns orthonormal
        v = v - kept_v @ (variation(v.mH @ v) / 2)
    change = variation(u.mH @ operator.apply(v, leg))
    return u, (change + change.mH) / 2, v
