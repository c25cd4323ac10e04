"""Higher-order orthogonal iteration (De Lathauwer et al.)."""

from __future__ import annotations

from torchtrg.truncators.hosvd import HOSVD
from torchtrg.truncators.modes import Frames, Modes
from torchtrg.truncators.sweeping import Sweeping


class HOOI(Sweeping):
    """From the HOSVD, each mode in turn takes the best frame given all the others."""

    paired = False

    def frames(self, tensor: Modes) -> Frames:
        start = HOSVD().frames(tensor)

        def sweep(previous: Frames) -> Frames:
            frames = dict(previous)
            for mode, first in start.items():
                frames[mode] = tensor.leading(mode, tensor.gram(mode, frames), first.cut.rank)
            return frames

        return self.best_of(tensor, start, sweep)
