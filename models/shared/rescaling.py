"""Moving weight between a spin and its links, so that splitting them loses no digits.

A link is split by a singular value decomposition, which knows nothing below round-off of the
largest entry. Where a strong field balances a strong repulsion, the configurations that matter lie
down there. Scaling each end of each link, state by state, and dividing the site weight by the
product, leaves Z alone. It is chosen so that all ends of a site agree on how likely each state is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# These are set by hand. test_repulsion_in_a_field exercises them, and so do the random models of
# test_no_random_model_is_silently_wrong.
# The iteration ends once the logarithms of the likelihoods agree this well, or after that many
# sweeps. The factors are rounded to powers of two, so closer agreement would only cost time.
_AGREEMENT, _MOST_SWEEPS = 0.2, 200
# Factors that spread over no more powers of two than this would gain nothing, and are left out.
_LEAST_SPREAD = 6
# A link's entry of zero counts as smaller than the others by this logarithm. It must be below
# round-off, exp(-36), and more would spread the factors for nothing.
_NEGLIGIBLE = 40.0
# The largest power of two on a site weight that has underflowed to zero. It needs no factor, and a
# huge one would turn its derivative of zero into NaN.
_MOST_POWER = 200
# Added before rounding down. Any number will do that is far from simple fractions: it keeps
# round-off from deciding between states that a symmetry makes equal.
_ROUNDING_OFFSET = 0.618


@dataclass(frozen=True)
class Rescaling:
    """The factors on the weights, as exponents of two.

    links: (direction, end, state), for the two ends of each link.
    site: (state), for the weight of a spin.
    log_scale: what the factors take out of ln Z per site.
    """

    links: Tensor
    site: Tensor
    log_scale: float

    @staticmethod
    def of(weights: list[Tensor]) -> Rescaling:
        """The factors for these weights: that of a spin, then that of each direction's link."""
        links = _link_powers(weights)
        site = -links.sum((0, 1))
        if not links.any():
            return Rescaling(links, site, 0.0)
        sizes = weights[0].detach().abs()
        peak = (site + sizes.log2()).max().round()
        site = torch.where(sizes > 0, site - peak, (site - peak).clamp_max(_MOST_POWER))
        return Rescaling(links, site, float(peak) * math.log(2))

    def applied(self, weights: list[Tensor]) -> list[Tensor]:
        site, *links = weights
        half = (self.site / 2).floor()  # in two steps, since the whole factor may overflow
        site = site * half.exp2() * (self.site - half).exp2()
        ends = zip(links, self.links.exp2(), strict=True)
        return [site, *(link * first[:, None] * second for link, (first, second) in ends)]


def _link_powers(weights: list[Tensor]) -> Tensor:
    """`Rescaling.links`, by an iteration like Sinkhorn's on the logarithms of the weights."""
    site, *links = (weight.detach().abs().log() for weight in weights)
    logs = torch.stack(links)
    finite = logs[logs.isfinite()]
    # A state that is forbidden now may carry a derivative, so it counts as no rarer than it must.
    gain = 2 * len(links) * (finite.max() - finite.min())
    site = site.clamp_min(site[site.isfinite()].min() - gain)
    logs = logs.clamp_min(finite.min() - (site.max() - site.min()) - _NEGLIGIBLE)
    factors = (site / (2 * len(links))).expand(len(links), 2, -1)
    for _ in range(_MOST_SWEEPS):
        scaled = logs + factors[:, 0, :, None] + factors[:, 1, None, :]
        likelihoods = torch.stack([scaled.logsumexp(2), scaled.logsumexp(1)], 1).log_softmax(2)
        excess = likelihoods - likelihoods.mean((0, 1))
        if excess.abs().max() < _AGREEMENT:
            break
        factors = factors - excess / 2
    powers = (factors - scaled.amax((1, 2), keepdim=True) / 2) / math.log(2)
    if (powers.amax(2) - powers.amin(2)).max() <= _LEAST_SPREAD:
        return torch.zeros_like(powers)
    # Whole powers are exact, and stay the same when a coupling moves a little.
    return (powers + _ROUNDING_OFFSET).floor()
