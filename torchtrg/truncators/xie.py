"""The truncation of the original HOTRG (Xie et al., Phys. Rev. B 86, 045139)."""

from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames


class Xie(Truncator):
    """The original HOTRG's choice: one frame for both ends of a link, from one end alone.

    Of the leading eigenvectors of the backward and of the forward Gram matrix, it takes those that
    discard less of their own mode.
    """

    keeps_mirrors = True

    def frames(self, tensor: Modes) -> Frames:
        frames = {}
        for b, f in tensor.pairs:
            frame = tensor.leading(b, tensor.gram(b))
            if not tensor.is_mirrored((b, f)):
                other = tensor.leading(f, tensor.gram(f))
                # Symmetry often makes this a tie, which round-off must not decide.
                margin = tensor.eps**0.4 * frame.cut.discarded + 64 * tensor.eps
                if tensor.context.decide(other.cut.discarded < frame.cut.discarded - margin):
                    frame = other
            frames[b] = frames[f] = frame
        return frames
