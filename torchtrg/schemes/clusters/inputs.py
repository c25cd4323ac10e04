"""From any input to the tensors of `sites`, in double precision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.environments.sweeps import resized
from torchtrg.linalg.gauge import balanced
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.models.shared.spins import LINK_STATES, Link, Spins
from torchtrg.runtime import memory
from torchtrg.runtime.context import Context
from torchtrg.schemes.clusters.sites import ENDS, SITE, WEIGHTS
from torchtrg.schemes.protocol import Shape, lattice
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.site import Boundary, Site

# The copies of a whole site tensor that a run holds. Set by hand.
_COPIES = 8


class Prepared(NamedTuple):
    """The site as `Series` takes it, its scale, the values of its spin, and the result's dtype."""

    tensors: dict[str, Tensor]
    is_real: bool
    alike: tuple[int, ...]
    log_scale: Tensor
    spin: Tensor | None


def prepared(model: ModelLike, shape: Shape, context: Context) -> Prepared:
    """Raises a ValueError for fermions, or if the shape does not suit the input."""
    if isinstance(model, Model):
        real, double = model.result_dtype(), model.in_double_precision()
        source = double.build_spins(LINK_STATES, context.order) or double.build_site(
            None, context.order, pure_phase=True
        )
    else:
        source = site_of(model, None, context.order)
        real = source.log_scale.real.dtype
    found = (
        _of_spins(source, shape) if isinstance(source, Spins) else _of_site(source, shape, context)
    )
    is_complex = found.log_scale.is_complex()
    return found._replace(log_scale=found.log_scale.to(real.to_complex() if is_complex else real))


def _of_spins(spins: Spins, shape: Shape) -> Prepared:
    lattice.check_dimension(shape, len(spins.links))
    halves = [spins.weights, *(end for link in spins.links for end in (link.back, link.ahead))]
    is_complex = any(half.is_complex() for half in halves)
    is_real = is_complex and spins.reflection is not None
    ends = [
        end for link in spins.links for end in _ends(link, spins.reflection if is_real else None)
    ]
    size, dtype = (
        max(end.shape[1] for end in ends),
        torch.complex128 if is_complex else torch.float64,
    )
    weights, *ends = (x.to(dtype) for x in (spins.weights, *(resized(end, size) for end in ends)))
    peaks = [x.detach().abs().max() for x in (weights, *ends)]
    weights, *ends = (x / peak for x, peak in zip((weights, *ends), peaks, strict=True))
    alike = _alike([[a is b for b in spins.links] for a in spins.links], shape)
    log_scale = spins.log_scale + torch.stack(peaks).log().sum()
    return Prepared(
        {WEIGHTS: weights, ENDS: torch.stack(ends)}, is_real, alike, log_scale, spins.values
    )


def _ends(link: Link, reflection: Tensor | None) -> tuple[Tensor, Tensor]:
    """With a factor i on the states that the reflection makes odd, the site is real."""
    if reflection is None:
        return link.back, link.ahead
    is_odd = (link.back[reflection] * link.back).detach().sum(0).real < 0
    phases = torch.complex(*(x.to(torch.float64) for x in (~is_odd, is_odd)))
    return link.back * phases, link.ahead / phases


def _of_site(site: Site, shape: Shape, context: Context) -> Prepared:
    lattice.check_dimension(shape, site.dim)
    if site.boundary is Boundary.FERMIONIC:
        raise ValueError("ClusterExpansion does not take fermions; use HOTRG")
    size, like = max(site.sizes), in_double(site.log_scale)
    needed = _COPIES * like.itemsize * size ** (2 * site.dim)
    memory.check_room(needed, like.device, f"a site tensor with {size} states on a link", "them")
    factors = tuple(factor.like(in_double(factor.data)) for factor in site.factors)
    site = balanced(
        replace(site, factors=factors, log_scale=like), replace(context, conserved=site.conserved)
    )
    tensor = site.whole().data
    for axis in range(tensor.ndim):
        tensor = resized(tensor, size, axis)

    def are_alike(nu: int, rho: int) -> bool:
        """A derivative need not share the symmetry of the value."""
        exchanged = tensor.transpose(2 * nu, 2 * rho).transpose(2 * nu + 1, 2 * rho + 1)
        return nu == rho or (
            not is_tracked(tensor) and bool(torch.dist(exchanged, tensor) <= 1e-13 * tensor.norm())
        )

    directions = range(site.dim)
    alike = _alike([[are_alike(nu, rho) for rho in directions] for nu in directions], shape)
    return Prepared({SITE: tensor}, False, alike, site.log_scale, None)


def _alike(pairs: Sequence[Sequence[bool]], shape: Shape) -> tuple[int, ...]:
    """For each direction the first that is alike, on a side of the same length."""
    return tuple(
        next(rho for rho, holds in enumerate(row) if holds and shape[rho] == side)
        for row, side in zip(pairs, shape, strict=True)
    )
