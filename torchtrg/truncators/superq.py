"""The SuperQ method (Bloch, Lohmayer, Meister, Nunhofer)."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torchtrg.algebra.eigen import Frame
from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Frames, Modes, Pair


class SuperQ(Truncator):
    """The leading eigenvectors of Q_b + Q_f, which minimise the two modes' combined error.

    interlaced: each direction sees the tensor as the earlier ones have truncated it.
    """

    keeps_mirrors = True

    def __init__(self, *, interlaced: bool = False) -> None:
        super().__init__()
        self.interlaced = interlaced

    def frames(self, tensor: Modes) -> Frames:
        return {mode: frame for pair, _, frame in superq(tensor, self.interlaced) for mode in pair}

    def extra_repr(self) -> str:
        return "interlaced=True" if self.interlaced else ""


def superq(tensor: Modes, interlaced: bool) -> Iterator[tuple[Pair, Tensor, Frame]]:
    """Each direction with its SuperQ matrix and its frame."""
    applied: dict[int, Frame] = {}
    for b, f in tensor.pairs:
        gram = tensor.super_gram((b, f), applied)
        frame = tensor.leading(b, gram)
        if interlaced:
            applied[b] = applied[f] = frame
        yield (b, f), gram, frame
