"""Projective truncation by linearisation (Evenbly, Phys. Rev. B 95, 045117)."""

import torch

from torchtrg.linalg import solvers
from torchtrg.linalg.rank import noise_floor
from torchtrg.tensors.autodiff import in_double
from torchtrg.truncators.frames import orthonormalized
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames
from torchtrg.truncators.superq import SuperQ
from torchtrg.truncators.sweeping import Sweeping


class Projective(Sweeping):
    """One frame for both ends of a link, improved by Evenbly's linearised updates.

    Starting from SuperQ, it replaces U by the isometry that spans Q(U) U, the derivative of the
    core's squared norm with respect to U.

    Args:
        tolerance: Stop once a sweep changes the squared error by less than this share of it.
        max_sweeps: Stop after this many sweeps in any case.
    """

    keeps_mirrors = keeps_inversion = rebalances = True

    def frames(self, tensor: Modes) -> Frames:
        def sweep(previous: Frames) -> Frames:
            frames = dict(previous)
            for b, f in tensor.pairs:
                frame = in_double(frames[b].matrix)
                environment = in_double(tensor.super_gram((b, f), frames)) @ frame
                weights = frame.mH @ environment
                # The span of the polar factor, in a basis where small states keep their digits.
                shift = noise_floor(tensor.eps) * weights.diagonal().sum()
                damped = weights + torch.diag(shift.expand(len(weights)))
                update = (environment - frame @ weights) @ solvers.inverse(damped)
                frames[b] = frames[f] = orthonormalized(tensor, b, frame + update, frames[b])
            return frames

        return self.best_of(tensor, SuperQ().frames(tensor), sweep)
