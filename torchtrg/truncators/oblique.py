"""The biorthogonal projectors of boundary TRG (Iino et al., Phys. Rev. B 100, 035449)."""

from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames
from torchtrg.truncators.two_sided import biorthogonal


class Oblique(Truncator):
    """Two-sided projectors on every link: the P W^H that best keeps the product of its two ends.

    With the Gram matrices Q = R R^H of both ends, and R_f^H R_b ~ u s v^H cut to the bond
    dimension, P = R_b v s^(-1/2) and W = R_f u s^(-1/2). These are not orthonormal, but W^H P = 1.
    """

    keeps_mirrors = True

    def frames(self, tensor: Modes) -> Frames:
        frames = {}
        for b, f in tensor.pairs:
            untruncated = len(tensor.space(b)) <= tensor.limits[b] and tensor.tolerance is None
            if tensor.is_mirrored((b, f)) or untruncated:  # then P = W
                frames[b] = frames[f] = tensor.leading(b, tensor.super_gram((b, f)))
            else:
                frames[b], frames[f] = biorthogonal(tensor, (b, f))
        return frames
