"""The O(2) model with a chemical potential, in its expansion in currents."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ive
from torch import Tensor

from torchtrg.linalg.rank import choose_rank
from torchtrg.models.shared import links
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.bessel import scaled_bessel
from torchtrg.models.shared.rotor import (
    SMALLEST_BESSEL,
    RotorModel,
    is_free,
    link_roots,
    total_charges,
)
from torchtrg.models.shared.spins import Link, Spins
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site

Currents = NDArray[np.int64]
_ALIASED = 1e-7


class O2(RotorModel):
    """The O(2) or XY model with a chemical potential: angles t with the measure dt / 2 pi.

    The weight is

        exp(beta sum_links cos(t_x - t_(x+nu) - i mu [nu is time]) + beta h sum_sites cos t),

    where time is the last direction. In the site tensor, a link carries a current n with the
    weight I_n(beta) exp(mu n [nu is time]).

    Args:
        beta: The inverse temperature. It may be negative or complex.
        mu: The chemical potential.
        h: The field.
        dim: The number of dimensions.
        n_max: Keep 2 n_max + 1 currents, around the likeliest. By default a link keeps those above
            round-off, up to a number that suits the dimension or, if more, the bond dimension.
        anisotropy: For each direction, a factor on the coupling of its links.

    Raises:
        OverflowError: In a run, if mu is so large that the weights leave the range of a float.

    Warns:
        AccuracyWarning: The default number of currents misses over 1% of a link's weight.
    """

    def __init__(
        self,
        beta: Coupling,
        mu: Coupling = 0,
        h: Coupling = 0,
        dim: int = 2,
        n_max: int | None = None,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        super().__init__(beta=beta, mu=mu, h=h, dim=dim, anisotropy=anisotropy)
        self.n_max = optional_count("n_max", n_max)

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        log_scale: Tensor | float = 0.0
        currents, backs, aheads = [], [], []
        for direction in range(self.dim):
            beta = self.beta * self.anisotropy[direction]
            mu = self.mu if direction == self.dim - 1 else torch.zeros_like(beta.real)
            currents.append(self._currents(beta, mu, bond_dim))
            back, ahead, scale = _link_roots(currents[-1], beta, mu)
            backs.append(back)
            aheads.append(ahead)
            log_scale = log_scale + scale

        # The bond between the halves carries the total current that enters the site.
        totals, gather = total_charges(currents, 1, self.anisotropy)
        back, ahead = (
            links.outer_product([root[None] for root in roots]) * gather
            for roots in (backs, aheads)
        )
        field = self.beta * self.h
        if self.h != 0 or is_tracked(self.h):
            source, offset = scaled_bessel(np.subtract.outer(totals, totals), field)
            dtype = torch.promote_types(ahead.dtype, source.dtype)
            ahead, log_scale = ahead.to(dtype) @ source.to(dtype), log_scale + offset
        legs = [Leg.of(n.tolist(), modulus=0) for n in currents]
        bond = Leg.of(totals.tolist(), modulus=0) if self.h == 0 else None
        site = links.site_from_halves(
            back, ahead, log_scale, legs, bond, conserved=not is_tracked(self.h)
        )
        symmetric = not ahead.is_complex() and all(map(torch.equal, backs, aheads))
        site = replace(site, balanced=symmetric, mirrors=(INVERSION,) * symmetric)
        if not pure_phase:
            return site
        # exp(i t) adds a unit to the current through the site. The spin is (cos t, i sin t).
        shift = torch.diag(self.anisotropy.real.new_ones(len(totals) - 1), 1)
        return replace(site, spin=torch.stack([shift + shift.T, shift - shift.T]) / 2)

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        """On a grid of angles, fine enough that no current through a site can wind around it."""
        betas = self.beta * self.anisotropy
        pull = 2 * betas.detach().abs().sum() + (self.beta * self.h).detach().abs()
        pull += 2 * betas[-1].detach().abs() * (self.mu.detach().real.cosh() - 1)
        counts = np.arange(4, 1000, 2)
        count = counts[np.argmax(ive(counts, float(pull)) < _ALIASED * ive(0, float(pull)))]
        angles = 2 * math.pi / count * torch.arange(count, device=betas.device).to(betas.real)
        found: list[tuple[Link, Tensor]] = []
        for nu, beta in enumerate(betas):
            is_tilted = nu == self.dim - 1 and (self.mu != 0 or is_tracked(self.mu))
            if nu and not (is_tilted or is_tracked(self.anisotropy)) and beta == betas[0]:
                found.append(found[0])
            else:
                found.append(self._link(angles, beta, self.mu if is_tilted else None))
        field = self.beta * self.h
        peak = field.detach().real.abs()
        log_scale = sum((scale for _, scale in found), peak - math.log(count))
        weights, values = (field * angles.cos() - peak).exp(), [angles.cos(), angles.sin()]
        return Spins(weights, tuple(link for link, _ in found), log_scale, torch.stack(values, 1))

    def _link(self, angles: Tensor, beta: Tensor, mu: Tensor | None) -> tuple[Link, Tensor]:
        """With its scale. Without mu its states are real: 1, cos t, sin t, cos 2t, ..."""
        tilt = torch.zeros_like(beta.real) if mu is None else mu
        currents = self._currents(beta, tilt, len(angles) - 1)
        back, ahead, scale = _link_roots(currents, beta, tilt)
        n = torch.from_numpy(currents).to(angles)
        phases = angles[:, None] * n
        waves = torch.exp(1j * phases)
        if mu is None:
            waves = torch.where(n < 0, phases.sin(), phases.cos()) * (1 + n.abs().sign()).sqrt()
        # Rounded, so that round-off does not decide between currents of equal weight.
        order = back.detach().abs().log().round(decimals=9).argsort(descending=True, stable=True)
        is_positive = not back.is_complex() and bool(beta >= 0)
        return Link((waves.conj() * ahead)[:, order], (waves * back)[:, order], is_positive), scale

    def _currents(self, beta: Tensor, mu: Tensor, bond_dim: int | None) -> Currents:
        """The currents of largest weight. They shift with mu, towards beta sinh(mu)."""
        size, tilt = abs(beta.item()), mu.real.item()
        if is_free(beta):
            return np.zeros(1, dtype=np.int64)
        limit = 2 * self.n_max + 1 if self.n_max else links.state_limit(self.dim, bond_dim)
        centre = round(size * math.sinh(max(min(tilt, 30), -30)))
        reach = limit + 10 * math.isqrt(int(size) + min(abs(centre), 10**6)) + 20
        candidates = np.arange(centre - reach, centre + reach + 1)
        bessels = np.nan_to_num(ive(abs(candidates), size))
        if ive(abs(centre) + 1, size) < SMALLEST_BESSEL**0.8 or not bessels.any() or abs(tilt) > 30:
            raise OverflowError(
                f"at beta = {size:g}, mu = {tilt:g} the currents are near {centre}, where their "
                "weights leave the range of double precision; lower mu"
            )
        candidates = candidates[held := bessels > SMALLEST_BESSEL]
        logs = np.log(bessels[held]) + tilt * candidates
        order = np.argsort(-logs, kind="stable")
        if self.n_max:
            return np.sort(candidates[abs(candidates - candidates[order[0]]) <= self.n_max])
        cut = choose_rank(np.exp(logs[order] - logs.max()).tolist(), limit, np.finfo(float).eps)
        links.warn_if_cut_short(cut, "raise the bond dimension or n_max")
        return np.sort(candidates[order[: max(cut.rank, 3)]])


def _link_roots(currents: Currents, beta: Tensor, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Two factors whose product, times exp(scale), is I_n(beta) exp(mu n); and that scale."""
    return link_roots(*scaled_bessel(currents, beta), currents, mu)
