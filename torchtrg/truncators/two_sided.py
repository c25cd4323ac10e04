"""Testing a cut from both ends of its link, and repairing it where one frame cannot do it.

A truncator keeps the states that are heavy on either end of a link, but Z only feels those that
are heavy on both. With Q = R R^H on each end, a projector P on the link loses

    |R_f^H (1 - P) R_b|^2,

and the least that any projector of that rank can lose is the tail of the spectrum of Q_b Q_f.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtrg.algebra import solvers
from torchtrg.algebra.autodiff import widened
from torchtrg.algebra.eigen import Frame
from torchtrg.algebra.legs import Leg
from torchtrg.algebra.rank import noise_floor
from torchtrg.algebra.space import Space
from torchtrg.truncators.modes import Frames, Modes, Pair
from torchtrg.truncators.oblique import biorthogonal

# A truncator's own frame is the better one until it loses this many times the least possible.
_TOLERATED_LOSS = 10.0
# Up to this many states, one decomposition is quicker than one for each sector.
_SMALL = 100


def repaired(tensor: Modes, frames: Frames) -> dict[int, Frame]:
    """`frames`, with two-sided projectors on each link where they lose far more than these."""
    result = dict(frames)
    for b, f in tensor.pairs:
        truncates = len(frames[b].leg) < len(tensor.space(b))
        if b in tensor.mirrors or frames[b].dual is not None or not truncates:
            continue
        if tensor.context.decide(_loses_too_much(tensor, (b, f), frames)):
            result[b], result[f] = biorthogonal(tensor, (b, f))
    return result


def _loses_too_much(tensor: Modes, pair: Pair, frames: Frames) -> bool:
    back, ahead = (widened(tensor.gram(mode).detach()) for mode in pair)
    if torch.dist(back, ahead) <= tensor.eps**0.75 * torch.linalg.matrix_norm(back):
        return False  # the two ends agree, so one frame can serve both
    w, p = (widened(frames[mode].matrix.detach()) for mode in pair)
    shifts = [noise_floor(tensor.eps) * gram.trace().real for gram in (back, ahead)]
    losses, spectra = [], []
    space = tensor.space(pair[0])
    if len(space) <= _SMALL:
        space = Space((Leg.plain(len(space)),))
    for sector in space.sectors():
        root_b, root_f = (
            solvers.positive_root(sector.restrict(sector.restrict(gram), 1), shift)
            for gram, shift in zip((back, ahead), shifts, strict=True)
        )
        overlap = root_f.mH @ root_b
        kept = (root_f.mH @ sector.restrict(p)) @ (sector.restrict(w).mH @ root_b)
        losses.append(torch.dist(overlap, kept) ** 2)
        spectra.append(torch.linalg.svdvals(overlap))
    return bool(sum(losses) > _TOLERATED_LOSS * _tail(torch.cat(spectra), w.shape[1]))


def _tail(values: Tensor, rank: int) -> Tensor:
    return values.sort(descending=True).values[rank:].square().sum()
