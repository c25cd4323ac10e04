"""The truncated higher-order singular value decomposition (De Lathauwer et al.)."""

from __future__ import annotations

from torchtrg.algebra.eigen import Frame
from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Frames, Modes


class HOSVD(Truncator):
    """Each mode keeps the leading eigenvectors of its own Gram matrix.

    interlaced: each mode sees the tensor as the earlier ones have truncated it.
    """

    paired = False

    def __init__(self, *, interlaced: bool = False) -> None:
        super().__init__()
        self.interlaced = interlaced

    def frames(self, tensor: Modes) -> Frames:
        frames: dict[int, Frame] = {}
        for mode in tensor.limits:
            gram = tensor.gram(mode, frames if self.interlaced else {})
            frames[mode] = tensor.leading(mode, gram)
        return frames

    def extra_repr(self) -> str:
        return "interlaced=True" if self.interlaced else ""
