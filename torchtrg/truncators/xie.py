"""The truncation of the original HOTRG (Xie et al., Phys. Rev. B 86, 045139)."""

from __future__ import annotations

from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Frames, Modes


class Xie(Truncator):
    """Of the frames of Q_b and of Q_f, both modes take the one that discards less of its own."""

    keeps_mirrors = True

    def frames(self, tensor: Modes) -> Frames:
        frames = {}
        for b, f in tensor.pairs:
            frame = tensor.leading(b, tensor.gram(b))
            if b not in tensor.mirrors:
                rival = tensor.leading(f, tensor.gram(f))
                # Symmetry often makes this a tie, which round-off must not decide.
                margin = tensor.eps**0.4 * frame.cut.discarded + 64 * tensor.eps
                if tensor.context.decide(rival.cut.discarded < frame.cut.discarded - margin):
                    frame = rival
            frames[b] = frames[f] = frame
        return frames
