"""Testing a cut from both ends of its link, and repairing it where one frame cannot do it.

A truncator keeps the states that are heavy on either end of a link, but Z only feels those that
are heavy on both. With Q = R R^H on each end, a projector P on the link loses

    |R_f^H (1 - P) R_b|^2,

and the least that any projector of that rank can lose is the tail of the spectrum of Q_b Q_f.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.eigen import Diagonalized, Frame, diagonalized, sylvester
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import noise_floor
from torchtrg.linalg.svd import Split, split
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.space import Space
from torchtrg.tensors.stacks import stacked
from torchtrg.truncators.modes import Modes, Pair
from torchtrg.truncators.network import Frames

# A truncator's own frame stays until it loses this many times the least possible. If larger, frames
# that miss what Z needs are kept; if smaller, good ones are replaced by oblique projectors, which
# are slower. Set by hand; tests/linalg/test_gauge.py exercises it.
_TOLERATED_LOSS = 10.0
# Up to this many states, the test ignores the sectors. If larger, it decomposes large matrices
# whole; if smaller, it makes many tiny decompositions. Set by hand; see the benchmark `small`.
_SMALL = 100
# Beyond this many states, a quick bound on the least loss is tried first. It changes no decision.
# If larger, more links pay for the exact value; if smaller, more pay for both. Set by hand; see the
# benchmark `steps`.
BOUND_FROM = 500


def failing(tensor: Modes, frames: Frames, everywhere: bool) -> list[Pair]:
    """The links whose frames lose far more than two-sided projectors would.

    With `everywhere`, all links that are truncated and have neither a mirror nor such projectors.
    """
    return [
        pair
        for pair in one_sided(tensor, frames)
        if everywhere or tensor.context.decide(_loses_too_much(tensor, pair, frames))
    ]


def one_sided(tensor: Modes, frames: Frames) -> list[Pair]:
    """The links that orthogonal frames truncate, although no mirror makes their ends equal."""
    return [
        (b, f)
        for b, f in tensor.pairs
        if len(frames[b].leg) < len(tensor.space(b))
        and not (tensor.is_mirrored((b, f)) or frames[b].dual is not None)
    ]


def rebalanced(tensor: Modes, pair: Pair, frame: Frame) -> tuple[Frame, Frame]:
    """W and P: a frame U that treats both ends alike, taken in the gauge that makes them alike.

    Below its onset, a chemical potential only puts exp(X) on one end of a doubled link and exp(-X)
    on the other. U cannot follow that, and loses a term of Z that is of second order in X. So the
    backward mode gets W ~ exp(-X) U, and the forward one P ~ exp(X) U. To first order,

        S X + X S = (Q_b - Q_f) / 2,    where S = (Q_b + Q_f) / 2.

    This X is never larger than 1/2, needs no charges, and is odd under the inversion, which
    therefore exchanges W and P and stays a symmetry.
    """
    order, back = tensor.context.order, tensor.gram(pair[0])
    if not (order and is_tracked(back)) and _ends_agree(tensor, pair):
        return frame, frame
    mean, u = tensor.super_gram(pair), in_double(frame.matrix)
    if not order:
        back, mean = back.detach(), mean.detach()
    image = in_double(mean) @ u

    def solved() -> tuple[list[Tensor], list[Tensor]]:
        odd = in_double(back) @ u - image
        x_u = sylvester(mean, tensor.space(pair[0]), u.mH @ image, odd, order)
        outside = x_u - u @ (u.mH @ x_u)  # the rest of X only regauges the new link
        # The exponential in Cayley's form, so that W^H P = 1 exactly.
        square = outside.mH @ outside / 4
        one = torch.eye(len(square), dtype=u.dtype, device=u.device)
        kept, scale = u @ (one + square), solvers.inverse(one - square)
        return [((kept + sign * outside) @ scale).to(frame.matrix.dtype) for sign in (-1, 1)], []

    (w, p), _ = solvers.fetched(solved, u.device)  # one wait checks all its decompositions
    return replace(frame, matrix=w), replace(frame, matrix=p)


def biorthogonal(tensor: Modes, pair: Pair) -> tuple[Frame, Frame]:
    """The frames W and P of a link's backward and forward mode."""
    #  "f" -- root_f^H -- root_b -- "b"   ~   "f" -- u -- middle -- v^H -- "b"
    #
    # With p = root_b v middle^(-1/2) and w = root_f u middle^(-1/2), the right side is
    #
    #  "f" -- root_f^H -- p -- w^H -- root_b -- "b"
    space, dtype = tensor.space(pair[0]), tensor.network.terms[0][0].data.dtype

    def cut(grams: list[Diagonalized]) -> tuple[Tensor, Tensor, Split]:
        root_b, root_f = (basis @ middle.power(0.5, basis.dtype) for basis, middle, _ in grams)
        leg = grams[-1][2]
        overlap = Charged((root_f.mH @ root_b).to(dtype), (leg, leg.dual))
        operator = Operator([(overlap, "fb")], "f", "b", tensor.context)
        # These singular values stand where a Gram matrix's eigenvalues do, so they are the weights.
        return root_b, root_f, split(operator, tensor.limits[pair[0]], tensor.tolerance, power=1)

    root_b, root_f, parts = solvers.checked_by_use(
        lambda: [diagonalized(tensor.gram(mode), space, tensor.context) for mode in pair], cut
    )
    weight = parts.middle.power(-0.5, parts.u.dtype)
    w, p = (root_f @ parts.u @ weight).to(dtype), (root_b @ parts.v @ weight).to(dtype)
    return Frame(w, parts.leg, parts.cut, dual=p), Frame(p, parts.leg, parts.cut, dual=w)


def _loses_too_much(tensor: Modes, pair: Pair, frames: Frames) -> bool:
    """Whether a link's frames lose more than `_TOLERATED_LOSS` times the least possible."""
    if _ends_agree(tensor, pair):
        return False
    back, ahead = (in_double(tensor.gram(mode).detach()) for mode in pair)
    w, p = (in_double(frames[mode].matrix.detach()) for mode in pair)
    # Where the product cancels to round-off, the diagonal has either sign.
    shifts = [noise_floor(tensor.eps) * gram.diagonal().abs().sum() for gram in (back, ahead)]
    losses, overlaps = [], []
    space = Space(tuple(leg.without_parities() for leg in tensor.space(pair[0]).legs))
    if len(space) <= _SMALL:
        space = Space((Leg.plain(len(space)),))
    stacks = stacked(space, back.device)
    parts = stacks.blocks(back), stacks.blocks(ahead), stacks.restrict(w), stacks.restrict(p)
    for *grams, down, up in zip(*parts, strict=True):
        root_b, root_f = map(solvers.positive_root, grams, shifts)
        #  -- root_f^H -- root_b --   against   -- root_f^H -- up -- down^H -- root_b --
        overlap = root_f.mH @ root_b
        losses.append(torch.dist(overlap, (root_f.mH @ up) @ (down.mH @ root_b)) ** 2)
        overlaps.append(overlap)
    loss, rank = sum(losses), w.shape[1]
    # Leaving out rows can only lower singular values, so the heaviest rows give a lower bound.
    heavy = map(_heavy_rows, overlaps)
    if len(space) > BOUND_FROM and not _exceeds_tail(loss, list(heavy), rank):
        return False
    return _exceeds_tail(loss, overlaps, rank)


def _exceeds_tail(loss: Tensor | float, batches: list[Tensor], rank: int) -> bool:
    _, (excess,) = solvers.fetched(
        lambda: (None, [loss - _TOLERATED_LOSS * _tail(batches, rank)]), batches[0].device
    )
    return bool(excess > 0)


def _ends_agree(tensor: Modes, pair: Pair) -> bool:
    """Whether the two Gram matrices are equal, so that one frame can serve both."""
    back = in_double(tensor.gram(pair[0]).detach())
    probe = solvers.generic_vector(back)
    if tensor.network.is_inverted:  # they are, if an even vector stays even
        image = back @ (probe + tensor.network.inverted(pair[0], probe))
        other = tensor.network.inverted(pair[0], image)
    else:
        image, other = back @ probe, in_double(tensor.gram(pair[1]).detach()) @ probe
    return bool(torch.dist(image, other) <= tensor.eps**0.75 * image.norm())


def _heavy_rows(blocks: Tensor) -> Tensor:
    """The quarter of each block's rows that have the largest norms."""
    weights = torch.linalg.vector_norm(blocks, dim=2, keepdim=True)
    return blocks.take_along_dim(weights.topk(blocks.shape[1] // 4 + 1, dim=1).indices, 1)


def _tail(batches: Iterable[Tensor], rank: int) -> Tensor:
    """The sum of the squared singular values of all blocks, but for the `rank` largest."""
    values = torch.cat([solvers.singular_values(blocks).flatten() for blocks in batches])
    return values.sort(descending=True).values[rank:].square().sum()
