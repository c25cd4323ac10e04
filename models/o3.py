"""The O(3) model with a chemical potential, in its expansion in spherical harmonics."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammaln, ive, lpmv, roots_legendre
from torch import Tensor

from torchtrg.linalg.rank import choose_rank
from torchtrg.models.shared import links
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.bessel import scaled_spherical_bessel
from torchtrg.models.shared.rotor import (
    SMALLEST_BESSEL,
    RotorModel,
    is_free,
    link_roots,
    total_charges,
)
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site

Harmonics = NDArray[np.int64]
"""A row of their degrees l, and one of their charges m."""
_HIGHEST_DEGREE = 80
_POWER = 1.5


class O3(RotorModel):
    """The O(3) or Heisenberg model with a chemical potential: unit vectors, with the mean over the
    sphere as their measure. In the angles (t, p) the weight is

        exp(beta sum_links [cos t cos t' + sin t sin t' cos(p - p' - i mu [link is along time])]
            + beta h sum_sites cos t).

    In the site tensor, a link carries a spherical harmonic (l, m). m is a U(1) charge, also in the
    field.

    Args:
        beta: The inverse temperature. It may be negative or complex.
        mu: The chemical potential.
        h: The field.
        dim: The number of dimensions.
        l_max: Keep the harmonics up to this degree. By default a link keeps the heaviest, up to a
            number that suits the dimension or, if more, the bond dimension.
        anisotropy: For each direction, a factor on the coupling of its links.

    Raises:
        OverflowError: In a run, if mu is so large that degrees beyond 80 weigh most.

    Warns:
        AccuracyWarning: The default harmonics miss over 1% of a link's weight.
    """

    def __init__(
        self,
        beta: Coupling,
        mu: Coupling = 0,
        h: Coupling = 0,
        dim: int = 2,
        *,
        l_max: int | None = None,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        super().__init__(beta=beta, mu=mu, h=h, dim=dim, anisotropy=anisotropy)
        self.l_max = optional_count("l_max", l_max, most=_HIGHEST_DEGREE)

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        site, heights = self._site(bond_dim, order)
        if not pure_phase:
            return site
        # exp(i p) adds a unit to the charge through the site.
        count = site.factors[0].data.shape[-1] // len(heights)
        shift, radii = torch.diag(heights.new_ones(count - 1), 1), (1 - heights**2).sqrt()
        same = torch.diag(heights.new_ones(count))
        parts = (shift + shift.T, radii / 2), (shift - shift.T, radii / 2), (same, heights)
        spin = torch.stack([torch.kron(a.contiguous(), b.diag()) for a, b in parts])
        return replace(site, spin=spin)

    def _site(self, bond_dim: int | None, order: int) -> tuple[Site, Tensor]:
        """With the nodes in cos t. The bond between the halves is a total charge and a node."""
        device, field = self.beta.device, self.beta * self.h
        betas = self.beta * self.anisotropy
        mus = [torch.zeros_like(self.mu.real)] * (self.dim - 1) + [self.mu]
        kept = [self._harmonics(beta, mu, bond_dim) for beta, mu in zip(betas, mus, strict=True)]
        # Exact for the harmonics and a marked spin, and for as many powers of the field as matter.
        size = abs(field.item())
        for_field = order // 2 + (6 + int(6 * size**0.5 + abs(field.item().imag))) * bool(size)
        nodes, weights = roots_legendre(sum(int(each[0].max()) for each in kept) + 2 + for_field)
        heights = torch.from_numpy(nodes).to(device)

        peak = field.detach().real.abs()
        log_scale, arms = peak, []
        for harmonics, beta, mu in zip(kept, betas, mus, strict=True):
            *roots, scale = link_roots(
                *scaled_spherical_bessel(harmonics[0], beta), harmonics[1], mu
            )
            shapes = torch.from_numpy(_legendre(harmonics, nodes)).to(device)
            arms.append([shapes * root for root in roots])
            log_scale = log_scale + scale
        charges = [harmonics[1] for harmonics in kept]
        totals, gather = total_charges(charges, len(nodes), heights)
        measure = torch.from_numpy(weights / 2).to(device).sqrt()
        measure = measure * ((field * heights - peak) / 2).exp()
        back, ahead = (
            ((links.outer_product(end) * measure)[..., None, :] * gather[..., None]).flatten(-2)
            for end in zip(*arms, strict=True)
        )
        legs = [Leg.of(m.tolist(), modulus=0) for m in charges]
        bond = Leg.of(totals.repeat(len(nodes)).tolist(), modulus=0)
        site = links.site_from_halves(back, ahead, log_scale, legs, bond, conserved=True)
        symmetric = not ahead.is_complex() and torch.equal(back, ahead)
        return replace(site, balanced=symmetric, mirrors=(INVERSION,) * symmetric), heights

    def _harmonics(self, beta: Tensor, mu: Tensor, bond_dim: int | None) -> Harmonics:
        """Those of largest weight, by rising charge."""
        if is_free(beta):
            return np.zeros((2, 1), dtype=np.int64)
        top = self.l_max or _HIGHEST_DEGREE
        every = np.array([(n, m) for n in range(top + 1) for m in range(-n, n + 1)]).T
        bessels = ive(every[0] + 0.5, abs(beta.item()))
        every = every[:, (held := bessels > SMALLEST_BESSEL)]
        if self.l_max is None:
            logs = np.log(bessels[held]) + mu.real.item() * every[1]
            every = every[:, (order := np.argsort(-logs, kind="stable"))]
            if every[0, 0] == every[0].max() > 0:
                raise OverflowError(
                    f"at mu = {mu.real.item():g} the harmonics that weigh most are beyond the "
                    f"degree {every[0, 0]}, or the range of double precision; lower mu"
                )
            values = np.exp(logs[order] - logs.max()).tolist()
            limit = links.state_limit(self.dim, bond_dim)
            # A light harmonic needs others to close its line, so it matters less than it weighs.
            cut = choose_rank(values, limit, np.finfo(float).eps, power=_POWER)
            links.warn_if_cut_short(cut, "raise the bond dimension or l_max")
            every = every[:, : max(cut.rank, 4)]
        return every[:, np.argsort(every[1], kind="stable")]


def _legendre(harmonics: Harmonics, heights: NDArray[np.float64]) -> NDArray[np.float64]:
    """(node, harmonic): its dependence on cos t, with a mean square of 1."""
    degree, m = harmonics[0], abs(harmonics[1])
    log_norm = np.log(2 * degree + 1) + gammaln(degree - m + 1) - gammaln(degree + m + 1)
    return lpmv(m, degree, heights[:, None]) * np.exp(log_norm / 2)
