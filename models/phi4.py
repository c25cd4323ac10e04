"""Real phi^4 theory, by quadrature."""

from __future__ import annotations

from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchtrg.models.shared import links
from torchtrg.models.shared.base import Anisotropy, Coupling, optional_count
from torchtrg.models.shared.spin import SpinModel

_NEGLIGIBLE_EXPONENT = 40.0
_NODES_PER_WIDTH = 1.4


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
        # The potential rides on the links, so that their leading states are the ones that occur.
        phi, peak = self._nodes(), self.grid()[2]
        neighbours = 2 * len(self.anisotropy) / self.sites_per_cell
        share = (phi**2 + self.lam * (phi**2 - 1) ** 2 + peak) / neighbours
        coupling = self.beta * self.anisotropy[direction]
        return torch.exp(coupling * torch.outer(phi, phi) - (share + share[:, None]))

    def site_weight(self) -> Tensor:
        return torch.exp(self.beta * self.h * self._nodes())

    def symmetry(self) -> list[int]:
        return list(reversed(range(self.grid()[1])))

    def spin_values(self) -> Tensor:
        return self._nodes()

    def log_offset(self) -> float:
        spacing, _, peak = self.grid()
        return float(np.log(spacing)) + peak

    def _state_limit(self, bond_dim: int | None) -> int:
        return self.states or links.state_limit(self.dim, bond_dim)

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
        hopping = (
            abs(self.beta.item())
            * float(self.anisotropy.detach().abs().sum())
            / self.sites_per_cell
        )
        lam, field = self.lam.real.item(), abs(self.beta.item() * self.h.item())
        if lam < 0 or (lam == 0 and hopping >= 1):
            raise ValueError("Z diverges: it needs lam > 0, or lam = 0 with |beta| below 1 / dim")
        phi = np.geomspace(1e-3, 1e3, 20000)
        exponent = (hopping - 1) * phi**2 - lam * (phi**2 - 1) ** 2
        tilted = exponent + field * phi
        reach = phi[tilted >= tilted.max() - _NEGLIGIBLE_EXPONENT][-1]
        # Given its neighbours, a site's field is at least this narrow, wherever it may lie.
        width = (2 + 2 * hopping + 4 * lam * max(3 * reach**2 - 1, 0)) ** -0.5
        count = self.points or 2 * int(np.ceil(_NODES_PER_WIDTH * reach / width))
        if self.points is None and count > 2000:
            raise ValueError(f"these couplings need {count} nodes; pass `points` to use that many")
        return float(2 * reach / (count - 1)), count, float(exponent.max())
