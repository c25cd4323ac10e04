"""What the Ising, Potts and clock models share."""

import math

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.models.shared.base import MOST_STATES, Anisotropy, Coupling, Interval
from torchtrg.models.shared.spin import SpinModel

# A site weight below _SMALLEST_WEIGHT is about to underflow. That is harmless if the field exceeds
# the repulsion by the factor _SAFE_FIELD; a larger one would refuse more runs that are right. Set
# by hand; see test_weights_beyond_the_range_of_a_float_are_refused_only_where_they_matter.
_SMALLEST_WEIGHT, _SAFE_FIELD = 1e-290, 1.1


class CyclicModel(SpinModel):
    """q states on a ring, with weight exp(beta sum_links f(s - s') + beta h sum_sites f(s))."""

    h: Tensor

    def __init__(
        self,
        beta: Coupling,
        h: Coupling = 0,
        dim: int = 2,
        *,
        q: int,
        anisotropy: Anisotropy | None = None,
        lattice: str | None = None,
    ) -> None:
        super().__init__(beta=beta, h=h, dim=dim, anisotropy=anisotropy, lattice=lattice)
        self.q = checks.whole_number("q", q, least=2, most=MOST_STATES)

    def _alignment(self, distance: Tensor) -> Tensor:
        """f at these distances around the ring. It must be largest at 0 and least at q // 2."""
        raise NotImplementedError

    def link_weight(self, direction: int) -> Tensor:
        states = torch.arange(self.q, device=self.anisotropy.device)
        coupling = self.beta * self.anisotropy[direction]
        return self._relative_weights(coupling)[0][(states[:, None] - states) % self.q]

    def weight_views(self) -> list[Tensor]:
        if type(self).link_weight is not CyclicModel.link_weight:
            return super().weight_views()
        rows = [self._relative_weights(self.beta * factor)[0] for factor in self.anisotropy]
        # With its columns reversed, each row of a link's weight is a window on two copies of one.
        return [self.site_weight(), *(row.repeat(2).unfold(0, self.q, 1)[1:] for row in rows)]

    def site_weight(self) -> Tensor:
        weights = self._relative_weights(self.beta * self.h)[0]
        if weights.detach().abs().min() < _SMALLEST_WEIGHT:
            # A weight that underflows is harmless, unless repulsion can make up for it.
            repulsion = 2 * float((-self.beta * self.anisotropy).detach().real.clamp_min(0).sum())
            if _SAFE_FIELD * repulsion > abs(float((self.beta * self.h).detach().real)):
                raise OverflowError(
                    "the field and the repulsion that competes with it give weights beyond the "
                    "range of double precision; lower |beta|, which is deep in the ground state"
                )
        return weights

    def symmetry(self) -> list[int]:
        return [*range(1, self.q), 0]

    def log_offset(self) -> Tensor:
        couplings = [self.beta * self.h, *(self.beta * self.anisotropy)]
        offsets = [self._relative_weights(coupling)[1] for coupling in couplings]
        return sum((offset / self.sites_per_cell for offset in offsets[1:]), offsets[0])

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        low, high = super().derivative_range(name, order, volume)
        is_plain = type(self).site_weight is CyclicModel.site_weight
        if (name, order) != ("h", 1) or not (is_plain and math.isfinite(low)):
            return low, high
        # z is convex in h, and without a field all states are equally likely.
        states = torch.arange(self.q, dtype=torch.float64, device="cpu")
        slope = self.beta.item() * float(self._alignment(states.minimum(self.q - states)).mean())
        return (slope, high) if self.h > 0 else (low, slope) if self.h < 0 else (low, high)

    def _relative_weights(self, coupling: Tensor) -> tuple[Tensor, Tensor]:
        """exp(coupling f) divided by its largest entry, and the logarithm of that entry."""
        states = torch.arange(self.q, dtype=coupling.real.dtype, device=coupling.device)
        alignment = self._alignment(states.minimum(self.q - states))
        best = alignment[0 if coupling.real >= 0 else self.q // 2]
        return torch.exp(coupling * (alignment - best)), coupling * best
