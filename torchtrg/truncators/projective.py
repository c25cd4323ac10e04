"""Projective truncation by linearisation (Evenbly, Phys. Rev. B 95, 045117)."""

from __future__ import annotations

import torch

from torchtrg.algebra.autodiff import widened
from torchtrg.algebra.rank import noise_floor
from torchtrg.truncators.modes import Frames, Modes
from torchtrg.truncators.superq import SuperQ
from torchtrg.truncators.sweeping import Sweeping


class Projective(Sweeping):
    """From SuperQ, replaces U by the isometry that spans its environment Q(U) U = d|core|^2/dU."""

    keeps_mirrors = True

    def frames(self, tensor: Modes) -> Frames:
        def sweep(previous: Frames) -> Frames:
            frames = dict(previous)
            for b, f in tensor.pairs:
                frame = widened(frames[b].matrix)
                environment = widened(tensor.super_gram((b, f), frames)) @ frame
                weights = frame.mH @ environment
                # The span of the polar factor, in a basis where small states keep their digits.
                shift = noise_floor(tensor.eps) * weights.diagonal().sum()
                damped = weights + torch.diag(shift.expand(len(weights)))
                update = (environment - frame @ weights) @ torch.linalg.inv(damped)
                frames[b] = frames[f] = tensor.orthonormalized(b, frame + update, frames[b])
            return frames

        return self.best_of(tensor, SuperQ().frames(tensor), sweep)
