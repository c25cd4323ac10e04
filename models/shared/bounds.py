"""What positive weights imply about ln Z and its derivatives, whatever the lattice.

These functions take logarithms of weights: `site` for each state of a spin, and `links[nu]` for
each pair of neighbours.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.models.shared.base import UNBOUNDED, Interval

# All of these are set by hand, and test_the_bounds_hold_for_the_exact_values exercises them.
# The sweeps of the mean-field iteration, and how many ordered states it starts from. The lower
# bound holds for any numbers; larger ones can make it tighter, and cost time in every run.
_MEAN_FIELD_SWEEPS, _MOST_STARTS = 12, 8
# What stands for the logarithm of a weight of zero, so that 0 * log 0 is not NaN.
_LOG_OF_ZERO = -1e6
# A weight is trusted down to exp(-_RANGE) of the largest, safely above underflow at exp(-708).
_RANGE = 600.0
# Logarithms of weights count as proportional to the coupling if they deviate from that by less than
# the first number, and their slopes are certain to the second. Both only allow for round-off.
_PROPORTIONAL, _STRAIGHT = 1e-9, 1e-6


def upper_bound(site: Tensor, links: Tensor, shape: Sequence[float]) -> float:
    """An upper bound on ln Z per site, from the transfer matrices of single chains.

    Each spin lies on one chain of each direction. Hoelder's inequality bounds Z by a product over
    those chains, each with links that are d times as strong.
    """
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

    The distribution is improved by mean-field iteration. Along sides that are even or infinite it
    may differ between even and odd sites, which suits antiferromagnets. `across` holds the links of
    those sides, and `alike` those of the odd sides, which join spins of the same distribution.
    """
    site, links = site.clamp_min(_LOG_OF_ZERO), links.clamp_min(_LOG_OF_ZERO)
    sides = list(zip(links, shape, strict=True))
    none = torch.zeros_like(links[0])
    site = site + sum(link.diagonal() for link, side in sides if side == 1)
    across = sum((link + link.T for link, side in sides if side % 2 != 1), none) / 2
    alike = sum((link + link.T for link, side in sides if side % 2 == 1 and side > 1), none) / 2

    def value(even: Tensor, odd: Tensor) -> Tensor:
        own = (p @ site + (p @ alike * p - torch.xlogy(p, p)).sum(1) for p in (even, odd))
        return sum(own, 2 * (even @ across * odd).sum(1)) / 2

    own = site + alike.diagonal()
    starts = (own + (own + 2 * across).amax(1)).topk(min(len(site), _MOST_STARTS)).indices
    pure = torch.eye(len(site), dtype=site.dtype, device=site.device)[starts]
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
    slopes, curvatures, is_proportional = [], [], True
    for down, centre, up in zip(*points, strict=True):
        # Weights that nearly underflow have lost their digits, and those of zero have no slope.
        known = torch.stack([down, centre, up]).amin(0) > centre.max() - _RANGE
        is_relevant = (centre > centre.max() - _RANGE / 2) | (up > centre + 1)
        if (is_relevant & ~known).any():
            return UNBOUNDED
        slopes.append((up - down)[known] / (2 * step))
        curvatures.append((up - 2 * centre + down)[known] / step**2)
        is_proportional = is_proportional and bool(known.all())
        is_proportional = (
            is_proportional and _spread(centre[known] - value * slopes[-1]) < _PROPORTIONAL
        )
    low, high = (float(sum(map(end, slopes))) for end in (torch.min, torch.max))
    # Finite differences are exact only for straight lines.
    error = sum(map(_spread, curvatures)) * step
    if order == 2:
        least, most = (float(sum(map(end, curvatures))) for end in (torch.min, torch.max))
        return least - error, most + error + (volume * (high - low) ** 2 / 4 if high > low else 0)
    if is_proportional and error < _STRAIGHT:
        # z is convex, and with the coupling at zero all configurations are equally likely.
        mean = float(sum(slope.mean() for slope in slopes))
        low, high = (mean, high) if value > 0 else (low, mean) if value < 0 else (low, high)
    return low - error, high + error


def _spread(values: Tensor) -> float:
    return float(values.max() - values.min())
