"""The six-vertex model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchtrg.algebra.legs import Charged, Leg
from torchtrg.algebra.site import Site
from torchtrg.models.base import Model


class SixVertex(Model):
    """Arrows on the links of a square lattice, two in and two out at each vertex.

    A vertex weighs a if both lines run straight through and both point forward or both backward,
    b if they run straight through otherwise, and c if they turn. a = b = c = 1 is square ice.
    """

    a: Tensor
    b: Tensor
    c: Tensor

    def __init__(self, a: Any = 1, b: Any = 1, c: Any = 1) -> None:
        super().__init__(a=a, b=b, c=c, dim=2)

    def _build(self, bond_dim: int | None, order: int) -> Site:
        same = torch.eye(2, dtype=torch.float64, device=self.anisotropy.device)
        straight = torch.einsum("lr,du->lrdu", same, same)
        parallel = straight * same[:, None, :, None]
        turning = torch.einsum("lu,dr,lr->lrdu", same, same, 1 - same)
        tensor = self.a * parallel + self.b * (straight - parallel) + self.c * turning
        scale = tensor.detach().abs().max()
        if scale == 0:
            raise ValueError("a, b and c are all zero, so Z is too")
        link = Leg.of([0, 1], modulus=0)
        return Site((Charged(tensor / scale, (link, link.dual) * 2),), scale.log())
