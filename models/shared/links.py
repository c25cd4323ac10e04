"""From the weights on the links of one site to the two halves of its tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.linalg.rank import Cut
from torchtrg.runtime import memory
from torchtrg.tensors.legs import Charged, Leg, allowed
from torchtrg.tensors.site import Site

# By dimension: as many states as keep the first blocking step to about a second.
_STATES = {1: 2001, 2: 41, 3: 11, 4: 5}
_NOTICEABLE_LOSS = 1e-2


def state_limit(dim: int, bond_dim: int | None) -> int:
    """The most states to give a link whose spectrum has no end."""
    return max(_STATES.get(dim, 3), bond_dim or 0)


def warn_if_cut_short(cut: Cut, remedy: str) -> None:
    if cut.discarded > _NOTICEABLE_LOSS:
        message = f"the {cut.rank} states kept on a link miss {cut.discarded:.0%} of its weight"
        warn("link_cut", message, remedy)


def check_fits(sizes: Sequence[int], bond: int, like: Tensor) -> None:
    """The two halves of a site, and the copies that building them takes."""
    needed = 6 * like.itemsize * math.prod(sizes) * bond
    what = f"a site tensor with {' x '.join(map(str, sizes))} states on its links"
    memory.check_room(needed, like.device, what, "the model's dim, or its q, n_max or states")


def outer_product(arms: Sequence[Tensor]) -> Tensor:
    """result[i_1, ..., i_d, s] = arms[0][s, i_1] * ... * arms[d - 1][s, i_d]"""
    check_fits([arm.shape[1] for arm in arms], len(arms[0]), arms[0])
    result = arms[0].T
    for arm in arms[1:]:
        result = result[..., None, :] * arm.T
    return result


def site_from_halves(
    back: Tensor,
    ahead: Tensor,
    log_scale: Tensor | float,
    links: Sequence[Leg],
    bond: Leg | None,
    conserved: bool,
) -> Site:
    """The site with these two halves. They conserve charge if their `bond` is given."""
    dtype = torch.promote_types(back.dtype, ahead.dtype)
    factors = []
    for data, is_forward in ((back.to(dtype), False), (ahead.to(dtype), True)):
        factor = Charged.plain(data)
        if bond is not None:
            legs = tuple(leg.dual if is_forward else leg for leg in (*links, bond.dual))
            stray = (data if conserved else data.detach()) * ~allowed(legs, data.device)
            factor = Charged(data - stray, legs)
        scale = data.detach().abs().max()
        factors.append(factor.like(factor.data / scale))
        log_scale = log_scale + scale.log()
    assert isinstance(log_scale, Tensor)
    return Site(tuple(factors), log_scale, conserved)
