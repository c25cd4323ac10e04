"""The O(3) model with a chemical potential, in its expansion in spherical harmonics."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammaln, ive, lpmv, roots_legendre
from torch import Tensor

from torchtrg.models.shared import links, rings, rotor
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.bessel import extra_nodes, scaled_spherical_bessel
from torchtrg.models.shared.rotor import SMALLEST_BESSEL, ChargedLink, RotorModel
from torchtrg.models.shared.spins import Spins
from torchtrg.tensors.site import Site

Harmonics = NDArray[np.int64]
"""A row of their degrees l, and one of their charges m."""
# The highest degree l of a harmonic. It limits mu, and a much higher one would overflow the
# Legendre functions. Set by hand; see test_a_chemical_potential_beyond_reach_is_refused.
_HIGHEST_DEGREE = 80
# A light harmonic needs others to close its line, so it matters less than it weighs: as this power
# of its weight. A higher power gives fewer warnings of too few states. Set by hand; the default
# harmonics of tests/models/test_o3.py must give none.
_POWER = 1.5
# Nodes that any field adds to the quadrature, beyond those that grow with it. They trade the size
# of the bond for accuracy. Set by hand; see test_a_chain_against_its_angles_to_second_order.
_FIELD_NODES = 6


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

    cut_arguments = ("l_max",)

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
        couplings = rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        kept = [self._harmonics(*pair, bond_dim)[0] for pair in self.fixed_links or couplings]
        by_direction = [
            ChargedLink.of(*scaled_spherical_bessel(degrees, beta), charges, mu)
            for (degrees, charges), (beta, mu) in zip(kept, couplings, strict=True)
        ]
        # The nodes are values of cos t. They integrate the harmonics and an inserted spin exactly,
        # and as many powers of the field as matter.
        field = self.beta * self.h
        for_field = order // 2 + (_FIELD_NODES + extra_nodes(field.item()) if field != 0 else 0)
        nodes, weights = roots_legendre(sum(int(each[0].max()) for each in kept) + 2 + for_field)
        heights, weights = (torch.from_numpy(x).to(field.device) for x in (nodes, weights / 2))
        profiles = [torch.from_numpy(_legendre(each, nodes)).to(field.device) for each in kept]
        peak = field.detach().real.abs()
        measure = weights.sqrt() * ((field * heights - peak) / 2).exp()
        halves = rotor.Halves.of(by_direction, profiles, measure)
        if not pure_phase:
            return halves.site(peak)
        in_the_plane = halves.spin_in_the_plane(radii=(1 - heights**2).sqrt())
        along_the_field = heights.repeat(len(halves.totals)).diag()
        return replace(halves.site(peak), spin=torch.cat([in_the_plane, along_the_field[None]]))

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        """On rings of latitude, which are as few and as coarse as the field on a spin allows."""
        chosen_at = self.fixed_links or rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        kept = [self._harmonics(*pair, bond_dim)[0] for pair in chosen_at]
        field, from_links = self.beta * self.h, rings.strongest_field(chosen_at)
        # One more node than the weights need integrates two inserted spins, or powers of the field.
        count = _latitudes(from_links + abs(field.item()))
        if field == 0:
            count = min(count, sum(int(each[0].max()) for each in kept) + 1)
        nodes, areas = roots_legendre(count + max(order // 2, 1))
        heights, areas = (torch.from_numpy(x).to(field.device) for x in (nodes, areas / 2))

        def link(nu: int, beta: Tensor, mu: Tensor) -> ChargedLink:
            return ChargedLink.of(*scaled_spherical_bessel(kept[nu][0], beta), kept[nu][1], mu)

        # With the root of its ring's area, a harmonic has the length 1, so multiplets show.
        profiles = [torch.from_numpy(_legendre(each, nodes)).to(areas) for each in kept]
        profiles = [profile * areas.sqrt()[:, None] for profile in profiles]
        peak, radii = field.detach().real.abs(), np.sqrt(1 - nodes**2)
        sizes = rings.ring_sizes(from_links * radii, charges=[each[1] for each in kept])
        has_mu = rings.has_potential(self.mu) or bool(chosen_at[-1][1] != 0)
        spins = rings.spins_on_rings(
            rings.each_direction(self.beta, self.anisotropy, self.mu, link, has_mu),
            profiles,
            areas ** (1 - self.dim) * (field * heights - peak).exp(),
            peak,
            sizes=sizes,
            radii=torch.from_numpy(radii).to(areas),
            has_mu=has_mu,
        )
        assert spins.values is not None
        along_the_field = torch.from_numpy(nodes.repeat(sizes)).to(areas)
        return replace(spins, values=torch.cat([spins.values, along_the_field[:, None]], 1))

    def link_loss(self, bond_dim: int | None) -> float:
        couplings = rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        return max(self._harmonics(beta, mu, bond_dim)[1] for beta, mu in couplings)

    def _harmonics(self, beta: Tensor, mu: Tensor, bond_dim: int | None) -> tuple[Harmonics, float]:
        """A link's heaviest harmonics, by rising charge; and the share that the default drops."""
        if rotor.is_free(beta):
            return np.zeros((2, 1), dtype=np.int64), 0.0
        top, loss = self.l_max or _HIGHEST_DEGREE, 0.0
        every = np.array([(n, m) for n in range(top + 1) for m in range(-n, n + 1)]).T
        bessels = ive(every[0] + 0.5, abs(beta.item()))
        every = every[:, (held := bessels > SMALLEST_BESSEL)]
        if self.l_max is None:
            logs = np.log(bessels[held]) + mu.real.item() * every[1]
            if (degree := every[0, logs.argmax()]) == every[0].max() > 0:
                raise OverflowError(
                    f"at mu = {mu.real.item():g} the harmonics that weigh most are beyond the "
                    f"degree {degree}, or the range of double precision; lower mu"
                )
            # As many as have l = 0 or 1 are always kept.
            limit, fewest = links.state_limit(self.dim, bond_dim, self.link_scale), 4
            kept, loss = rotor.heaviest_states(logs, limit, fewest, "l_max", _POWER)
            every = every[:, kept]
        return every[:, np.argsort(every[1], kind="stable")], loss


def _latitudes(field: float) -> int:
    """The fewest Gauss-Legendre nodes that integrate exp(field cos t) to `rings.ALIASED`.

    n nodes are exact up to the degree 2n - 1, and miss the next Legendre polynomial by about its
    whole term.
    """
    counts = np.arange(1, 2 * _HIGHEST_DEGREE + extra_nodes(field))
    missed = np.sqrt(4 * counts + 1) * ive(2 * counts + 0.5, field)
    return int(counts[np.argmax(missed <= rings.ALIASED * ive(0.5, field))])


def _legendre(harmonics: Harmonics, heights: NDArray[np.float64]) -> NDArray[np.float64]:
    """(node, harmonic): how each harmonic depends on cos t, normalised to a mean square of 1."""
    degree, m = harmonics[0], abs(harmonics[1])
    log_norm = np.log(2 * degree + 1) + gammaln(degree - m + 1) - gammaln(degree + m + 1)
    return lpmv(m, degree, heights[:, None]) * np.exp(log_norm / 2)
