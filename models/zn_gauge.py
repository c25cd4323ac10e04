"""Z_N gauge theory, in the dual variables that have no gauge redundancy."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.models.shared.base import MOST_STATES, Coupling, Interval
from torchtrg.models.shared.spin import SpinModel
from torchtrg.tensors.site import Boundary, Site


class ZNGauge(SpinModel):
    """Angles 2 pi k / q on the links, with the weight exp(beta sum_plaquettes cos phi_p).

    The measure is the mean over each link. With c_n the Fourier coefficients of a plaquette's
    weight, Z is in two dimensions the sum of c_n^V. In three it is that of q-state spins on the
    dual lattice with the link weight c_(s - s'), summed over all their twisted boundaries.

    Args:
        beta: The inverse coupling. It may be negative or complex.
        q: The order of the group.
        dim: The number of dimensions, 2 or 3.

    Raises:
        ValueError: `dim` is neither, or `q` is not a whole number from 2 to 10,000.
    """

    def __init__(self, beta: Coupling, q: int = 2, dim: int = 3) -> None:
        super().__init__(beta=beta, dim=dim)
        self.q = checks.whole_number("q", q, least=2, most=MOST_STATES)
        if dim not in (2, 3):
            raise ValueError(f"ZNGauge is dual to spins in 2 and 3 dimensions only, not in {dim}")

    def link_weight(self, direction: int) -> Tensor:
        states = torch.arange(self.q, device=self.beta.device)
        distances = (states[:, None] - states) % self.q
        return self._coefficients()[distances] if self.dim == 3 else (distances == 0).double()

    def site_weight(self) -> Tensor | None:
        return self._coefficients() if self.dim == 2 else None

    def symmetry(self) -> list[int] | None:
        return [*range(1, self.q), 0] if self.dim == 3 else None

    def log_offset(self) -> Tensor:
        return math.comb(self.dim, 2) * self._exponents().real.max().detach()

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        site = super().build_site(bond_dim, order, pure_phase=pure_phase)
        is_closed = self.dim == 3 and not pure_phase
        return replace(site, boundary=Boundary.NO_FLUX) if is_closed else site

    def ln_z_bounds(self, shape: Sequence[float], bond_dim: int) -> Interval:
        """The bounds of the dual spins, widened in three dimensions by the sum over twists.

        Z is 1 / q of the sum over all q^3 twisted boundaries, and none outweighs the periodic one.
        """
        low, high = super().ln_z_bounds(shape, bond_dim)
        margin = math.log(self.q) / math.prod(shape) * (self.dim == 3)
        return low - margin, high + 2 * margin

    def _angles(self) -> Tensor:
        """The absolute value of each of the q angles, taken in [-pi, pi]."""
        steps = torch.arange(self.q, dtype=torch.float64, device=self.beta.device)
        return 2 * math.pi / self.q * steps.minimum(self.q - steps)

    def _exponents(self) -> Tensor:
        return self.beta * self._angles().cos()

    def _coefficients(self) -> Tensor:
        """c_n, the Fourier coefficients of a plaquette's weight over its largest value."""
        exponents, states = self._exponents(), torch.arange(self.q, device=self.beta.device)
        weights = (exponents - exponents.real.max().detach()).exp()
        return (self._angles()[states[:, None] * states % self.q].cos() * weights).mean(1)
