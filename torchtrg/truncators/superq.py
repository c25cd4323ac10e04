"""The SuperQ method (Bloch, Lohmayer, Meister, Nunhofer)."""

from collections.abc import Iterator

from torch import Tensor

from torchtrg.linalg.eigen import Frame
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.truncators.base import Interlacing
from torchtrg.truncators.modes import Modes, Pair
from torchtrg.truncators.network import Frames


class SuperQ(Interlacing):
    """The default truncator: one frame for both ends of a link, from Q_b + Q_f.

    Q_b and Q_f are the Gram matrices of the backward and the forward mode. The leading eigenvectors
    of their sum minimise the two modes' combined error.

    Args:
        interlaced: Each direction sees the tensor as the earlier ones have truncated it.
    """

    keeps_mirrors = keeps_inversion = rebalances = True

    def frames(self, tensor: Modes) -> Frames:
        return {mode: frame for pair, _, frame in superq(tensor, self.interlaced) for mode in pair}


def superq(tensor: Modes, interlaced: bool) -> Iterator[tuple[Pair, Tensor, Frame]]:
    """Each direction with its SuperQ matrix and its frame."""
    applied: dict[int, Frame] = {}
    for b, f in tensor.pairs:
        gram = tensor.gram(b, applied)
        # Within sectors of one parity under the inversion, both ends have the same values.
        if is_tracked(gram) or not tensor.network.is_inverted:
            gram = tensor.super_gram((b, f), applied)
        frame = tensor.leading(b, gram)
        if interlaced:
            applied[b] = applied[f] = frame
        yield (b, f), gram, frame
