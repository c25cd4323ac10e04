"""The O(2) model with a chemical potential, in its expansion in currents."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ive
from torch import Tensor

from torchtrg.models.shared import links, rings, rotor
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.bessel import scaled_bessel
from torchtrg.models.shared.rotor import SMALLEST_BESSEL, ChargedLink, Integers, RotorModel
from torchtrg.models.shared.spins import Spins
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.site import Site

# All of these are set by hand.
# The largest |mu|, and the least Bessel function next to the likeliest current. Beyond them, the
# currents that still matter would underflow. See test_the_message_names_the_cause.
_LARGEST_MU, _SMALLEST_CENTRAL_BESSEL = 30, SMALLEST_BESSEL**0.8
# The search for currents reaches beyond the link's limit by this many widths of their distribution,
# and by a margin. It must find all that weigh more than round-off, and more only costs time.
# See test_the_currents_of_o2_follow_mu.
_WIDTHS, _MARGIN = 10, 20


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

    cut_arguments = ("n_max",)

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
        couplings = rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        pairs = zip(couplings, self.fixed_links or couplings, strict=True)
        by_direction = [self._charged_link(*now, bond_dim, fixed) for now, fixed in pairs]
        one = self.anisotropy.real.new_ones(1)  # a site has nothing but its angle, so one node
        halves, log_offset = rotor.Halves.of(by_direction, [one[None]] * self.dim, one), 0.0
        if self.h != 0 or is_tracked(self.h):
            # The field adds n to the total current through the site, with the weight I_n(beta h).
            changes = np.subtract.outer(halves.totals, halves.totals)
            source, log_offset = scaled_bessel(changes, self.beta * self.h)
            halves = replace(halves, ahead=links.product(halves.ahead, source))
        site = halves.site(log_offset, bool(self.h == 0), conserved=not is_tracked(self.h))
        return replace(site, spin=halves.spin_in_the_plane(one)) if pure_phase else site

    def link_loss(self, bond_dim: int | None) -> float:
        couplings = rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        return max(self._currents(beta, mu, bond_dim)[1] for beta, mu in couplings)

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        """On a grid of angles, fine enough that no current through a site can wind around it."""
        couplings = rotor.link_couplings(self.beta, self.anisotropy, self.mu)
        field = self.beta * self.h
        sizes = rings.ring_sizes(rings.strongest_field(couplings) + abs(field.item()))

        def link(_: int, beta: Tensor, mu: Tensor) -> ChargedLink:
            return self._charged_link(beta, mu, int(sizes[0]) - 1, (beta, mu))

        has_mu = rings.has_potential(self.mu)
        by_direction = rings.each_direction(self.beta, self.anisotropy, self.mu, link, has_mu)
        one, peak = self.anisotropy.real.new_ones(1), field.detach().real.abs()
        profiles = [one[None]] * self.dim
        spins = rings.spins_on_rings(
            by_direction, profiles, one, peak, sizes=sizes, radii=one, has_mu=has_mu
        )
        assert spins.values is not None
        weights = (field * spins.values[:, 0] - peak).exp()
        reflection = None if weights.is_complex() else spins.reflection
        return replace(spins, weights=weights, reflection=reflection)

    def _charged_link(
        self, beta: Tensor, mu: Tensor, bond_dim: int | None, chosen_at: tuple[Tensor, Tensor]
    ) -> ChargedLink:
        """The link on which a current n weighs I_n(beta) exp(mu n). `chosen_at` picks the n."""
        currents, _ = self._currents(*((beta, mu) if rotor.is_free(beta) else chosen_at), bond_dim)
        return ChargedLink.of(*scaled_bessel(currents, beta), currents, mu)

    def _currents(
        self, coupling: Tensor, potential: Tensor, bond_dim: int | None
    ) -> tuple[Integers, float]:
        """The currents of largest weight, in rising order; and the share that the default drops.

        They lie around beta sinh(mu).
        """
        if rotor.is_free(coupling):
            return np.zeros(1, dtype=np.int64), 0.0
        beta, mu = abs(coupling.item()), potential.real.item()
        default = links.state_limit(self.dim, bond_dim, self.link_scale)
        limit = 2 * self.n_max + 1 if self.n_max else default
        centre = round(beta * math.sinh(max(min(mu, _LARGEST_MU), -_LARGEST_MU)))
        width = math.isqrt(int(beta) + min(abs(centre), 10**6))  # capped to spare the memory
        reach = limit + _WIDTHS * width + _MARGIN
        candidates = np.arange(centre - reach, centre + reach + 1)
        bessels = np.nan_to_num(ive(abs(candidates), beta))
        underflows = ive(abs(centre) + 1, beta) < _SMALLEST_CENTRAL_BESSEL or not bessels.any()
        if underflows or abs(mu) > _LARGEST_MU:
            raise OverflowError(
                f"at beta = {beta:g}, mu = {mu:g} the currents are near {centre}, where their "
                "weights leave the range of double precision; lower mu"
            )
        candidates = candidates[held := bessels > SMALLEST_BESSEL]
        logs = np.log(bessels[held]) + mu * candidates
        if self.n_max:
            return candidates[abs(candidates - candidates[logs.argmax()]) <= self.n_max], 0.0
        # The likeliest current and its two neighbours are always kept.
        kept, loss = rotor.heaviest_states(logs, limit, fewest=3, option="n_max")
        return np.sort(candidates[kept]), loss
