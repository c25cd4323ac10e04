"""The Potts model."""

import torch
from torch import Tensor

from torchtrg.models.shared.cyclic import CyclicModel


class Potts(CyclicModel):
    """q states with the weight exp(beta sum_links delta(s, s') + beta h sum_sites delta(s, 0)).

    Args:
        beta: The inverse temperature. It may be negative or complex.
        h: The field.
        dim: The number of dimensions.
        q: The number of states.
        anisotropy: For each direction, a factor on the coupling of its links.
        lattice: "triangular" or "honeycomb" in the place of the square one, as for `SpinModel`.

    Raises:
        ValueError: `q` is not a whole number from 2 to 10,000.
    """

    def spin_values(self) -> Tensor:
        """A unit vector for each state, so that a correlator is the mean of delta(s, s')."""
        return torch.eye(self.q, device=self.anisotropy.device)

    def _alignment(self, distance: Tensor) -> Tensor:
        return (distance == 0).to(distance.dtype)
