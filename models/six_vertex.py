"""The six-vertex model."""

import torch
from torch import Tensor

from torchtrg.models.shared.base import Coupling
from torchtrg.models.shared.tensor import TensorModel


class SixVertex(TensorModel):
    """Arrows on the links of a square lattice, two in and two out at each vertex.

    a = b = c = 1 is square ice. The number of arrows that point forward is a U(1) charge.

    Args:
        a: The weight of a vertex where both lines run straight through, and both point forward or
            both backward.
        b: The weight of the other vertices where both lines run straight through.
        c: The weight of a vertex where the lines turn.
    """

    a: Tensor
    b: Tensor
    c: Tensor

    def __init__(self, a: Coupling = 1, b: Coupling = 1, c: Coupling = 1) -> None:
        super().__init__(a=a, b=b, c=c, dim=2)

    def site_tensor(self) -> Tensor:
        if not any(self.couplings.values()):
            raise ValueError("a, b and c are all zero, so Z is too")
        same = torch.eye(2, dtype=torch.float64, device=self.a.device)
        #       u
        #   l --+-- r      A state is 1 if the arrow on that link points forward.
        #       d
        straight = torch.einsum("lr,du->lrdu", same, same)
        parallel = straight * same[:, None, :, None]
        turning = torch.einsum("lu,dr,lr->lrdu", same, same, 1 - same)
        return self.a * parallel + self.b * (straight - parallel) + self.c * turning

    def charges(self) -> list[int]:
        return [0, 1]
