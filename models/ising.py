"""The Ising model."""

import torch
from torch import Tensor

from torchtrg.models.shared.base import Anisotropy, Coupling
from torchtrg.models.shared.cyclic import CyclicModel


class Ising(CyclicModel):
    """Spins s = +-1 with the weight exp(beta sum_links s s' + beta h sum_sites s).

    Args:
        beta: The inverse temperature. It may be negative or complex.
        h: The field.
        dim: The number of dimensions.
        anisotropy: For each direction, a factor on the coupling of its links.
        lattice: "triangular" or "honeycomb" in the place of the square one, as for `SpinModel`.
    """

    def __init__(
        self,
        beta: Coupling,
        h: Coupling = 0,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
        lattice: str | None = None,
    ) -> None:
        super().__init__(beta, h, dim, q=2, anisotropy=anisotropy, lattice=lattice)

    def spin_values(self) -> Tensor:
        return torch.tensor([1, -1], device=self.anisotropy.device)

    def _alignment(self, distance: Tensor) -> Tensor:
        return 1 - 2 * distance
