"""What positive weights imply about ln Z and its derivatives, whatever the lattice.

These functions take logarithms of weights: `site` for each state of a spin, and `links[nu]` for
each pair of neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.models.shared.base import UNBOUNDED, Interval

_MEAN_FIELD_SWEEPS = 12
_MOST_STARTS = 8
_RANGE = 600.0


def upper_bound(site: Tensor, links: Tensor, shape: Sequence[float]) -> float:
    """Each spin lies on one chain of each direction, so Hoelder's inequality parts the chains."""
    dim, total = len(shape), 0.0
    for link, side in zip(links, shape, strict=True):
        chain = dim * link + (site[:, None] + site) / 2
        peak = chain.max()
        values = solvers.singular_values((chain - peak).exp())
        # |tr M^n| is at most the sum of the n-th powers of the singular values.
        copies = (values / values[0]).pow(float(side)).sum()
        total += float(peak + values[0].log() + copies.log() / float(side))
    return total / dim


def lower_bound(site: Tensor, links: Tensor, shape: Sequence[float]) -> float:
    """Any distribution of independent spins bounds ln Z from below (Gibbs and Bogoliubov).

    The spins on even and odd sites differ, which suits antiferromagnets, along the even and
    the infinite sides.
    """
    site, links = site.clamp_min(-1e6), links.clamp_min(-1e6)
    sides = list(zip(links, shape, strict=True))
    none = torch.zeros_like(links[0])
    site = site + sum(link.diagonal() for link, side in sides if side == 1)
    across = sum((link + link.T for link, side in sides if side % 2 != 1), none) / 2
    alike = sum((link + link.T for link, side in sides if side % 2 == 1 and side > 1), none) / 2

    def value(even: Tensor, odd: Tensor) -> Tensor:
        own = (p @ site + (p @ alike * p - torch.xlogy(p, p)).sum(1) for p in (even, odd))
        return sum(own, 2 * (even @ across * odd).sum(1)) / 2

    own = site + alike.diagonal()
    promise = (own + (own + 2 * across).amax(1)).topk(min(len(site), _MOST_STARTS)).indices
    pure = torch.eye(len(site), dtype=site.dtype, device=site.device)[promise]
    even = odd = torch.cat([pure, site.softmax(0)[None]])
    sweeps = [even]
    for _ in range(_MEAN_FIELD_SWEEPS):
        even, odd = (site + 2 * (even @ across + odd @ alike)).softmax(1), even
        sweeps.append(even)
    return float(value(torch.cat(sweeps[1:]), torch.cat(sweeps[:-1])).max())


def derivative_range(
    logs: Sequence[list[Tensor] | None], value: float, step: float, order: int, volume: float
) -> Interval:
    """Bounds on the first or second derivative of ln Z per site in one coupling.

    logs: those of each tensor of weights, at value - step, value and value + step.

    With S the logarithm of a configuration's weight, these derivatives are <S'> / V and
    (<S''> + var S') / V.
    """
    points = [terms for terms in logs if terms is not None]
    if len(points) < 3 or len({terms[0].shape for terms in points}) > 1:
        return UNBOUNDED
    slopes, bends, through_zero = [], [], True
    for down, here, up in zip(*points, strict=True):
        # Weights that nearly underflow have lost their digits, and those of zero have no slope.
        known = torch.stack([down, here, up]).amin(0) > here.max() - _RANGE
        if (~known & (here > here.max() - _RANGE / 2)).any() or (~known & (up > here + 1)).any():
            return UNBOUNDED
        slopes.append((up - down)[known] / (2 * step))
        bends.append((up - 2 * here + down)[known] / step**2)
        through_zero = through_zero and bool(known.all())
        through_zero = through_zero and _spread(here[known] - value * slopes[-1]) < 1e-9
    low, high = (float(sum(map(end, slopes))) for end in (torch.min, torch.max))
    blur = sum(map(_spread, bends)) * step  # finite differences are exact only for straight lines
    if order == 2:
        least, most = (float(sum(map(end, bends))) for end in (torch.min, torch.max))
        return least - blur, most + blur + (volume * (high - low) ** 2 / 4 if high > low else 0)
    if through_zero and blur < 1e-6:
        # z is convex, and with the coupling at zero all configurations are equally likely.
        mean = float(sum(slope.mean() for slope in slopes))
        low, high = (mean, high) if value > 0 else (low, mean) if value < 0 else (low, high)
    return low - blur, high + blur


def _spread(values: Tensor) -> float:
    return float(values.max() - values.min())
