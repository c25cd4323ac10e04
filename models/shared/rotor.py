"""What models with a U(1) charge and a chemical potential share, such as O(2) and O(3).

The weight of a link is expanded in states of definite charge. The integral over a site's angle then
conserves that charge. Whatever else the site has, such as the polar angle of O(3) or the length of
a complex field, is summed over the nodes of a quadrature.

A model takes its `link_couplings`, chooses each link's `heaviest_states`, makes a `ChargedLink` of
their weights, and joins these in `Halves`. None of these steps needs `RotorModel` as a base.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.linalg.rank import choose_rank
from torchtrg.models.shared import links
from torchtrg.models.shared.base import UNBOUNDED, Interval, Model
from torchtrg.tensors.autodiff import bare_list, is_tracked
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site

Integers = NDArray[np.int64]
# A state whose Bessel function is smaller than this is left out, since floats lose their digits
# below 1e-308. A larger value would limit mu further. Set by hand; see
# test_the_currents_of_o2_follow_mu.
SMALLEST_BESSEL = 1e-290
# A link with a smaller coupling counts as free. Above it, the Bessel functions of the first few
# orders, about beta^n, are all large enough to be kept. Set by hand; no test is aimed at its value.
SMALLEST_BETA = SMALLEST_BESSEL**0.25


class RotorModel(Model):
    """Unit vectors with a chemical potential for one rotation, in their expansion in currents."""

    mu: Tensor
    h: Tensor
    fixed_links: list[tuple[Tensor, Tensor]] | None = None
    """The `link_couplings` that choose the links' states, if not the present ones."""

    def with_fixed_links(self) -> Self:
        other, constant = copy.copy(self), self.held_constant()
        couplings = link_couplings(constant.beta, constant.anisotropy, constant.mu)
        # A free link lacks the states that any coupling needs.
        other.fixed_links = None if any(is_free(beta) for beta, _ in couplings) else couplings
        return other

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
    """Whether the coupling of a link is so small that it carries no current at all.

    Raises:
        ValueError: It is, and is differentiated. The link holds square roots of its weights.
    """
    if abs(beta.item()) >= SMALLEST_BETA:
        return False
    if is_tracked(beta):
        raise ValueError("derivatives in beta are singular at beta = 0; try beta = 1e-6")
    return True


def link_couplings(beta: Tensor, anisotropy: Tensor, mu: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The coupling and the chemical potential of each direction. Only time, the last, has mu."""
    # A link whose factor is a constant zero stays free as beta moves.
    moves = [is_tracked(anisotropy) or factor != 0 for factor in bare_list(anisotropy)]
    *space, time = (b if m else b.detach() for b, m in zip(beta * anisotropy, moves, strict=True))
    return [*((each, torch.zeros_like(each.real)) for each in space), (time, mu)]


def heaviest_states(
    logs: NDArray[np.float64], limit: int, fewest: int, option: str, power: float = 1
) -> tuple[Integers, float]:
    """The indices of the states that a link keeps, by falling weight; and the share of the rest.

    It keeps those above round-off up to `limit`, without splitting a multiplet, and warns if the
    rest is noticeable.

    Args:
        logs: The logarithm of each state's weight.
        limit: The most states to keep.
        fewest: How many to keep however little they weigh.
        option: The argument of the model that the warning tells the user to raise.
        power: The warning counts each state as this power of its weight.
    """
    order = np.argsort(-logs, kind="stable")
    weights = np.exp(logs[order] - logs.max()).tolist()
    cut = choose_rank(weights, limit, np.finfo(float).eps, power=power)
    links.warn_if_cut_short(cut, f"raise the bond dimension or {option}")
    rank = max(cut.rank, fewest)
    return order[:rank], sum(weights[rank:]) / sum(weights)


@dataclass(frozen=True)
class ChargedLink:
    """A link whose state i has the charge charges[i] and weighs back[i] ahead[i] exp(log_scale).

    The states are in order of rising charge.
    """

    charges: Integers
    back: Tensor
    ahead: Tensor
    log_scale: Tensor

    @staticmethod
    def of(weights: Tensor, log_scale: float, charges: Integers, mu: Tensor) -> ChargedLink:
        """The link whose states weigh weights * exp(log_scale + mu * charges).

        Each end gets the square root of that, and `ahead` also the sign of a negative weight.
        """
        signs = 1 if weights.is_complex() else weights.detach().sign()
        # In logarithms, because a weight can be tiny where exp(mu n) is huge.
        sizes = weights.detach().abs()
        logs = (weights / (sizes * signs)).log() + sizes.log()
        logs = logs + mu * torch.from_numpy(charges).to(sizes)
        peak = logs[int(logs.detach().real.argmax())]
        roots = ((logs - peak) / 2).exp()
        return ChargedLink(charges, roots, roots * signs, peak + log_scale)


@dataclass(frozen=True)
class Halves:
    """The two halves of a site. The bond between them is a pair of a total charge and a node.

    ```text
        b_1 --+                          +-- f_1
        ...   back -- (total, node) -- ahead ...
        b_d --+                          +-- f_d
    ```

    A half vanishes unless the charges on its links add up to the total, which is one of `totals`.
    """

    by_direction: Sequence[ChargedLink]
    totals: Integers
    back: Tensor
    ahead: Tensor
    log_scale: Tensor

    @staticmethod
    def of(
        by_direction: Sequence[ChargedLink], profiles: Sequence[Tensor], measure: Tensor
    ) -> Halves:
        """Join the ends of the links at a site.

        Args:
            by_direction: The link of each direction.
            profiles: For each direction (node, state), the value of each state at each node.
            measure: The square root of each node's weight, since both halves get it.
        """
        charges = [link.charges for link in by_direction]
        totals = np.arange(sum(own[0] for own in charges), sum(own[-1] for own in charges) + 1)
        links.check_fits(list(map(len, charges)), len(totals) * len(measure), measure)
        adds_up = torch.from_numpy(np.equal.outer(sum(np.ix_(*charges)), totals)).to(measure.device)

        def half(ends: list[Tensor]) -> Tensor:
            factors = [profile * end for profile, end in zip(profiles, ends, strict=True)]
            by_node = links.outer_product(factors) * measure
            return (by_node[..., None, :] * adds_up[..., None]).flatten(-2)

        back = half([link.back for link in by_direction])
        ahead = half([link.ahead for link in by_direction])
        log_scale = torch.stack([link.log_scale for link in by_direction]).sum()
        return Halves(by_direction, totals, back, ahead, log_scale)

    def site(
        self, log_offset: Tensor | float, is_charged: bool = True, conserved: bool = True
    ) -> Site:
        """The site, times exp(log_offset). It has the inversion if no weight has a sign or phase.

        Args:
            log_offset: What the model took out of the site's own weight.
            is_charged: Whether the halves conserve charge, which a field in the plane prevents.
            conserved: Whether their derivatives do.
        """
        legs = [Leg.of(link.charges.tolist(), modulus=0) for link in self.by_direction]
        totals = self.totals.repeat(self.back.shape[-1] // len(self.totals))
        bond = Leg.of(totals.tolist(), modulus=0) if is_charged else None
        log_scale = self.log_scale + log_offset
        site = links.site_from_halves(self.back, self.ahead, log_scale, legs, bond, conserved)
        has_equal_ends = all(link.back.equal(link.ahead) for link in self.by_direction)
        is_symmetric = has_equal_ends and not self.ahead.is_complex()
        return replace(site, balanced=is_symmetric, mirrors=(INVERSION,) * is_symmetric)

    def spin_in_the_plane(self, radii: Tensor) -> Tensor:
        """The operators on the bond that insert r cos p and i r sin p, for r = radii[node].

        p is the angle that the U(1) symmetry turns, so exp(i p) adds a unit to the total charge.
        """
        raising = torch.diag(radii.new_ones(len(self.totals) - 1), 1)
        cosine, sine = (raising + raising.T) / 2, (raising - raising.T) / 2
        return torch.stack([torch.kron(part.contiguous(), radii.diag()) for part in (cosine, sine)])
