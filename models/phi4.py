"""Real phi^4 theory, by quadrature."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.models.shared import links
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.spin import SpinModel

# These trade the number of nodes for the accuracy of the quadrature. They are set by hand, and
# test_phi4_against_gauss_legendre_quadrature checks the result.
# The grid ends where the weight has fallen by exp(-40), which is below round-off.
_NEGLIGIBLE_EXPONENT = 40.0
# Nodes for each standard deviation of the field, where its distribution is narrowest.
_NODES_PER_WIDTH = 1.4
# The values of the field among which the end of the grid is sought.
_TRIAL_FIELDS = np.geomspace(1e-3, 1e3, 20000)
# More nodes than this must be asked for, since splitting a link takes their cube in time. Set by
# hand; see test_phi4_asks_before_it_takes_a_huge_grid.
_MOST_DEFAULT_NODES = 2000


class Phi4(SpinModel):
    """A real field with the measure d phi, summed by the trapezoid rule.

    The weight is

        exp(beta sum_links phi phi' - sum_sites [phi^2 + lam (phi^2 - 1)^2 - beta h phi]).

    Args:
        beta: Twice the hopping parameter.
        h: The field.
        dim: The number of dimensions.
        lam: The quartic coupling.
        points: The number of nodes. By default, enough for round-off accuracy.
        states: The most states on a link. By default, a number that suits the dimension.
        anisotropy: For each direction, a factor on the coupling of its links.
        lattice: "triangular" or "honeycomb" in the place of the square one, as for `SpinModel`.

    Raises:
        ValueError: In a run, if Z diverges at these couplings.
    """

    h: Tensor
    lam: Tensor
    cut_arguments = "states", "points"

    def __init__(
        self,
        beta: Coupling,
        h: Coupling = 0,
        dim: int = 2,
        *,
        lam: Coupling,
        points: int | None = None,
        states: int | None = None,
        anisotropy: Anisotropy | None = None,
        lattice: str | None = None,
    ) -> None:
        super().__init__(
            beta=beta, h=h, lam=lam, dim=dim, anisotropy=anisotropy, states=states, lattice=lattice
        )
        self.points = optional_count("points", points, least=2)
        self.fixed_grid: tuple[float, int, float] | None = None

    def link_weight(self, direction: int) -> Tensor:
        # A site's potential is divided among its links, so that the leading states of a link are
        # the ones that occur. A stronger link takes more of it, or its weight would have no bound.
        phi, (_, _, peak) = self._nodes(), self.grid()
        strengths = self.anisotropy.detach().abs() + torch.finfo(phi.dtype).eps
        share = strengths[direction] / strengths.sum() * self.sites_per_cell / 2
        potential = (phi**2 + self.lam * (phi**2 - 1) ** 2 + peak) * share
        coupling = self.beta * self.anisotropy[direction]
        return torch.exp(coupling * torch.outer(phi, phi) - (potential + potential[:, None]))

    def site_weight(self) -> Tensor:
        return torch.exp(self.beta * self.h * self._nodes())

    def symmetry(self) -> list[int]:
        return list(reversed(range(self.grid()[1])))

    def spin_values(self) -> Tensor:
        return self._nodes()

    def log_offset(self) -> float:
        spacing, _, peak = self.grid()
        return float(np.log(spacing)) + peak

    def link_loss(self, bond_dim: int | None) -> float:
        spectra = [solvers.singular_values(weight) for weight in self.weight_tensors()[1:]]
        losses = (float(s[self._state_limit(bond_dim) :].sum() / s.sum()) for s in spectra)
        return 0.0 if self.states else max(losses)

    def _state_limit(self, bond_dim: int | None) -> int:
        return self.states or links.state_limit(self.dim, bond_dim, self.link_scale)

    def held_constant(self) -> Self:
        other = super().held_constant()
        other.fixed_grid = other.grid()
        return other

    def _nodes(self) -> Tensor:
        spacing, count, _ = self.grid()
        steps = torch.arange(count, dtype=torch.float64, device=self.anisotropy.device)
        return (steps - (count - 1) / 2) * spacing

    def grid(self) -> tuple[float, int, float]:
        """The spacing and number of the nodes, and the largest exponent of a uniform field."""
        if self.fixed_grid is not None:
            return self.fixed_grid
        links_per_site = float(self.anisotropy.detach().abs().sum()) / self.sites_per_cell
        hopping = abs(self.beta.item()) * links_per_site
        lam, field = self.lam.real.item(), abs(self.beta.item() * self.h.item())
        if lam < 0 or (lam == 0 and hopping >= 1):
            raise ValueError("Z diverges: it needs lam > 0, or lam = 0 with |beta| below 1 / dim")
        phi = _TRIAL_FIELDS
        exponent = (hopping - 1) * phi**2 - lam * (phi**2 - 1) ** 2
        with_field = exponent + field * phi
        reach = phi[with_field >= with_field.max() - _NEGLIGIBLE_EXPONENT][-1]
        # Given its neighbours, a site's field is at least this narrow, wherever it may lie.
        width = (2 + 2 * hopping + 4 * lam * max(3 * reach**2 - 1, 0)) ** -0.5
        count = self.points or 2 * int(np.ceil(_NODES_PER_WIDTH * reach / width))
        if self.points is None and count > _MOST_DEFAULT_NODES:
            raise ValueError(f"these couplings need {count} nodes; pass `points` to use that many")
        return float(2 * reach / (count - 1)), count, float(exponent.max())
