"""The truncated higher-order singular value decomposition (De Lathauwer et al.)."""

from torchtrg.linalg.eigen import Frame
from torchtrg.truncators.base import Interlacing
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames


class HOSVD(Interlacing):
    """The higher-order SVD: each mode keeps the leading eigenvectors of its own Gram matrix.

    It takes tensors of any order. In HOTRG, the two frames U and V of a link are joined by V^H U.

    Args:
        interlaced: Each mode sees the tensor as the earlier ones have truncated it.
    """

    paired = False

    def frames(self, tensor: Modes) -> Frames:
        frames: dict[int, Frame] = {}
        for mode in tensor.limits:
            gram = tensor.gram(mode, frames if self.interlaced else {})
            frames[mode] = tensor.leading(mode, gram)
        return frames
