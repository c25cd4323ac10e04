"""Sharing a spin's weight among its links, so that splitting them loses no digits.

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

_MOST_SWEEPS = 200
_AGREEMENT = 0.2
# Scales that spread over fewer powers of two than this would gain nothing.
_LEAST_SPREAD = 6
_NEGLIGIBLE = 40.0


@dataclass(frozen=True)
class Rescaling:
    """Powers of two: links[nu, end, state] for the ends of the links, and site[state].

    log_scale: what they take out of ln Z per site.
    """

    links: Tensor
    site: Tensor
    log_scale: float

    @staticmethod
    def of(weights: list[Tensor]) -> Rescaling:
        """weights: the site weight as a diagonal matrix, then the link weight of each direction."""
        links = _link_powers(weights)
        site = -links.sum((0, 1))
        if not links.any():
            return Rescaling(links, site, 0.0)
        sizes = weights[0].detach().diagonal().abs()
        peak = (site + sizes.log2()).max().round()
        # A weight that has underflowed needs no more, and its derivative of zero must stay finite.
        site = torch.where(sizes > 0, site - peak, (site - peak).clamp_max(200))
        return Rescaling(links, site, float(peak) * math.log(2))

    def applied(self, weights: list[Tensor]) -> list[Tensor]:
        site, *links = weights
        half = (self.site / 2).floor()  # in two halves, either of which is a float
        site = site * half.exp2() * (self.site - half).exp2()
        ends = zip(links, self.links.exp2(), strict=True)
        return [site, *(link * first[:, None] * second for link, (first, second) in ends)]


def _link_powers(weights: list[Tensor]) -> Tensor:
    site, *links = (weight.detach().abs().log() for weight in weights)
    logs, site = torch.stack(links), site.diagonal()
    finite = logs[logs.isfinite()]
    # A state that is forbidden now may carry a derivative, so it counts as no rarer than it must.
    gain = 2 * len(links) * (finite.max() - finite.min())
    site = site.clamp_min(site[site.isfinite()].min() - gain)
    logs = logs.clamp_min(finite.min() - (site.max() - site.min()) - _NEGLIGIBLE)
    shares = (site / (2 * len(links))).expand(len(links), 2, -1)
    for _ in range(_MOST_SWEEPS):
        scaled = logs + shares[:, 0, :, None] + shares[:, 1, None, :]
        likelihoods = torch.stack([scaled.logsumexp(2), scaled.logsumexp(1)], 1).log_softmax(2)
        excess = likelihoods - likelihoods.mean((0, 1))
        if excess.abs().max() < _AGREEMENT:
            break
        shares = shares - excess / 2
    powers = (shares - scaled.amax((1, 2), keepdim=True) / 2) / math.log(2)
    if (powers.amax(2) - powers.amin(2)).max() <= _LEAST_SPREAD:
        return torch.zeros_like(powers)
    # Whole powers are exact, and stay the same when a coupling moves a little. The odd offset
    # keeps round-off from deciding between states that a symmetry makes equal.
    return (powers + 0.618).floor()
