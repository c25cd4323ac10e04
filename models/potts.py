"""The Potts model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchtrg.models.cyclic import CyclicModel


class Potts(CyclicModel):
    """q states with weight exp(beta sum_links delta(s, s') + beta h sum_sites delta(s, 0))."""

    def __init__(
        self, beta: Any, h: Any = 0, dim: int = 2, *, q: int, anisotropy: Any = None
    ) -> None:
        super().__init__(beta, h, q, dim, anisotropy)

    def _alignment(self, distance: Tensor) -> Tensor:
        return (distance == 0).to(distance.dtype)
