"""Higher-order orthogonal iteration (De Lathauwer et al.)."""

from torchtrg.truncators.hosvd import HOSVD
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames
from torchtrg.truncators.sweeping import Sweeping


class HOOI(Sweeping):
    """Higher-order orthogonal iteration: from the HOSVD, each mode in turn takes its best frame.

    That frame gives the largest core, given the frames of all other modes. It takes tensors of any
    order.

    Args:
        tolerance: Stop once a sweep changes the squared error by less than this share of it.
        max_sweeps: Stop after this many sweeps in any case.
    """

    paired = False

    def frames(self, tensor: Modes) -> Frames:
        start = HOSVD().frames(tensor)

        def sweep(previous: Frames) -> Frames:
            frames = dict(previous)
            for mode, first in start.items():
                frames[mode] = tensor.leading(mode, tensor.gram(mode, frames), first.cut.rank)
            return frames

        return self.best_of(tensor, start, sweep)
