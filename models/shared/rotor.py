"""What the O(2) and O(3) models share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.models.shared import links
from torchtrg.models.shared.base import UNBOUNDED, Interval, Model
from torchtrg.tensors.autodiff import is_tracked

SMALLEST_BESSEL = 1e-290


class RotorModel(Model):
    """Unit vectors with a chemical potential for one rotation, in their expansion in currents."""

    mu: Tensor
    h: Tensor

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        beta, mu, h, *factors = (x.item() for x in (self.beta, self.mu, self.h, *self.anisotropy))
        if any(isinstance(x, complex) for x in (beta, mu, h, *factors)):
            return UNBOUNDED
        low, high = UNBOUNDED
        if mu == 0 and name != "mu":  # the angles have positive weights
            slope = abs(beta) if name == "h" else sum(map(abs, factors)) + abs(h)
            low, high = (-slope, slope) if order == 1 else (0.0, volume * slope**2)
        if min(beta * j for j in factors) >= 0:  # the currents have positive weights
            if order == 1:  # z is even in each coupling, and grows with its size
                sign = {"beta": beta, "mu": mu, "h": h}[name]
                low, high = (0.0, high) if sign > 0 else (low, 0.0) if sign < 0 else (low, high)
            elif name == "mu":
                low = 0.0
        return low, high


def is_free(beta: Tensor) -> bool:
    """Whether a link carries no current at all."""
    if abs(beta.item()) >= SMALLEST_BESSEL**0.25:
        return False
    if is_tracked(beta):
        raise ValueError("derivatives in beta are singular at beta = 0; try beta = 1e-6")
    return True


def total_charges(
    charges: Sequence[NDArray[Any]], states_each: int, like: Tensor
) -> tuple[NDArray[Any], Tensor]:
    """The totals of these rising charges, one from each link; and a mask of which ones give each.

    The bond between a site's halves has `states_each` states for every total.
    """
    totals = np.arange(sum(own[0] for own in charges), sum(own[-1] for own in charges) + 1)
    links.check_fits(list(map(len, charges)), len(totals) * states_each, like)
    return totals, torch.from_numpy(np.equal.outer(sum(np.ix_(*charges)), totals)).to(like.device)


def link_roots(
    bessels: Tensor, scale: float, currents: NDArray[Any], mu: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Two factors whose product, times exp(s), is bessels exp(scale + mu currents); and that s."""
    signs = None if bessels.is_complex() else bessels.detach().sign()
    # In logarithms, because I_n can be tiny where exp(mu n) is huge.
    sizes = bessels.detach().abs()
    logs = (bessels / (sizes if signs is None else sizes * signs)).log() + sizes.log()
    logs = logs + mu * torch.from_numpy(currents).to(sizes)
    peak = logs[int(logs.detach().real.argmax())]
    roots = ((logs - peak) / 2).exp()
    return roots, roots if signs is None else roots * signs, peak + scale
