"""From the weights on the links of one site to the two halves of its tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import Cut
from torchtrg.linalg.svd import Split, split
from torchtrg.runtime import memory
from torchtrg.runtime.context import Context
from torchtrg.tensors.legs import Charged, Leg, allowed
from torchtrg.tensors.site import Site

# The default number of states on a link, by dimension, which trades accuracy for time: as many as
# keep the first blocking step to about a second. Higher dimensions get the fewest, which are
# those that a second derivative needs at a weak coupling.
_STATES, _FEWEST_STATES = {1: 2001, 2: 41, 3: 11, 4: 5}, 3
# The fraction of a link's weight that may be cut off without a warning. Less would warn in more
# runs that are fine. Set by hand; see
# test_o2_stays_small_in_high_dimensions_and_says_when_that_hurts.
_NOTICEABLE_LOSS = 1e-2
# The peak memory of building a site, in units of one half: both halves and their temporary copies.
# Too many would refuse a site that fits. Set by hand; every model's site passes through this check.
_COPIES = 6


def state_limit(dim: int, bond_dim: int | None, scale: float, usual: int | None = None) -> int:
    """The most states to give a link whose spectrum has no end.

    `scale` is `Model.link_scale`, and `usual` a model's own default for this dimension.
    """
    unscaled = max(usual or _STATES.get(dim, _FEWEST_STATES), bond_dim or 0)
    return max(round(scale * unscaled), _FEWEST_STATES)


def warn_if_cut_short(cut: Cut, remedy: str) -> None:
    if cut.discarded > _NOTICEABLE_LOSS:
        message = f"the {cut.rank} states kept on a link miss {cut.discarded:.0%} of its weight"
        warn("link_cut", message, remedy)


def check_fits(sizes: Sequence[int], bond: int, like: Tensor, bound: str = "") -> None:
    """Raise a MemoryError unless a site with links of these sizes, and this bond, can be built."""
    needed = _site_bytes(sizes, bond, like)
    what = f"a site tensor with {bound}{' x '.join(map(str, sizes))} states on its links"
    memory.check_room(needed, like.device, what, "the model's dim, or its q, n_max or states")


def check_weights_fit(weight: Tensor) -> None:
    """Raise a MemoryError unless the weight of a link can be split."""
    what = f"the weight of a link between spins of {len(weight)} states"
    needed = _COPIES * weight.itemsize * weight.numel()
    memory.check_room(needed, weight.device, what, "the model's q, or its number of states")


def check_ranks_fit(weights: Sequence[Tensor], limit: int | None) -> None:
    """`check_fits` before these weights of links are split, which for many states takes minutes.

    A block of a matrix has no larger singular values than the whole. So central blocks of growing
    size bound the ranks from below, until they are too high or stop growing.
    """
    like, size = weights[0], 1
    most = min(limit or len(like), len(like))
    if not memory.fits(_site_bytes([most] * len(weights), len(like), like), like.device):
        # Far above the round-off at which a split drops a state.
        floors = [torch.finfo(w.dtype).eps ** 0.5 * torch.linalg.vector_norm(w) for w in weights]
        ranks = [size]
        while size / 2 < max(ranks) and size < most:
            size = min(2 * size, most)
            block = slice((len(like) - size) // 2, (len(like) + size) // 2)
            spectra = (solvers.singular_values(weight[block, block]) for weight in weights)
            ranks = [max(int((s > x).sum()), 1) for s, x in zip(spectra, floors, strict=True)]
            check_fits(ranks, len(like), like, "at least ")
    check_weights_fit(like)


def _site_bytes(sizes: Sequence[int], bond: int, like: Tensor) -> int:
    return _COPIES * like.itemsize * math.prod(sizes) * bond


def split_first_leg(tensor: Charged, limit: int, order: int) -> Split:
    """The singular value decomposition between the first leg of a tensor and its other legs.

    It keeps at most `limit` states, and `order` derivatives of it are exact.
    """
    labels, context = "ijk"[: len(tensor.legs)], Context(order=order, conserved=False)
    return split(Operator([(tensor, labels)], labels[0], labels[1:], context), limit, power=1)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, where one may be real and the other complex."""
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) @ b.to(dtype)


def outer_product(factors: Sequence[Tensor]) -> Tensor:
    """result[i_1, ..., i_d, s] = factors[0][s, i_1] * ... * factors[d - 1][s, i_d]"""
    check_fits([factor.shape[1] for factor in factors], len(factors[0]), factors[0])
    result = factors[0].T
    for factor in factors[1:]:
        result = result[..., None, :] * factor.T
    return result


def site_from_halves(
    back: Tensor,
    ahead: Tensor,
    log_scale: Tensor | float,
    links: Sequence[Leg] = (),
    bond: Leg | None = None,
    conserved: bool = True,
) -> Site:
    """The site exp(log_scale) sum_bond back[b_1, ..., b_d, bond] ahead[f_1, ..., f_d, bond].

    If `bond` is given, the halves get its charges and those of the `links`, and the round-off that
    violates them is removed. It is removed from the derivatives too if these are `conserved`.
    """
    dtype = torch.promote_types(back.dtype, ahead.dtype)
    factors = []
    for data, is_forward in ((back.to(dtype), False), (ahead.to(dtype), True)):
        factor = Charged.plain(data)
        if bond is not None:
            legs = tuple(leg.dual if is_forward else leg for leg in (*links, bond.dual))
            forbidden = (data if conserved else data.detach()) * ~allowed(legs, data.device)
            factor = Charged(data - forbidden, legs)
        scale = data.detach().abs().max()
        factors.append(factor.like(factor.data / scale))
        log_scale = log_scale + scale.log()
    assert isinstance(log_scale, Tensor)
    return Site(tuple(factors), log_scale, conserved)
