"""The clock model."""

import math

import torch
from torch import Tensor

from torchtrg.models.shared.cyclic import CyclicModel


class Clock(CyclicModel):
    """Angles t = 2 pi s / q with the weight exp(beta sum_links cos(t - t') + beta h sum cos t).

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
        """(cos t, sin t), so that a correlator is the mean of cos(t - t')."""
        states = torch.arange(self.q, dtype=torch.float64, device=self.anisotropy.device)
        angles = 2 * math.pi / self.q * states
        return torch.stack([angles.cos(), angles.sin()], 1)

    def _alignment(self, distance: Tensor) -> Tensor:
        return torch.cos(2 * math.pi / self.q * distance)
