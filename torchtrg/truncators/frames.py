"""Making frames from matrices that are not eigenvectors: updated, trained or a user's own."""

from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.rank import Cut
from torchtrg.tensors.autodiff import in_double, variation
from torchtrg.tensors.legs import Leg
from torchtrg.tensors.space import Space
from torchtrg.tensors.stacks import stacked
from torchtrg.truncators.modes import Modes, weight_in


def symmetric_part(space: Space, matrix: Tensor, leg: Leg) -> Tensor:
    """Each column projected onto the sector that `leg` names for it."""
    stacks = stacked(space, matrix.device)
    numbers = list(zip(leg.charges, leg.parities, strict=True))
    counts = [numbers.count((sector.charge, sector.parity)) for sector in stacks.sectors]
    return stacks.embed(stacks.restrict(in_double(matrix), counts), counts)


def orthonormalized(tensor: Modes, mode: int, matrix: Tensor, like: Frame) -> Frame:
    """The frame that `matrix` spans, which has the quantum numbers of `like`."""
    columns = symmetric_part(tensor.space(mode), matrix.detach(), like.leg)
    if tensor.context.order:
        columns = columns + variation(matrix)
    root = solvers.cholesky(columns.mH @ columns)
    frame = columns @ solvers.inverse(root)
    return Frame(frame.to(like.matrix.dtype), like.leg, like.cut)


def cut_by(tensor: Modes, mode: int, matrix: Tensor) -> Cut:
    """What an isometry that came from no spectrum discards of one mode."""
    gram = tensor.network.detach().gram(mode, {})
    kept = weight_in(gram, matrix) / float(gram.trace().real)
    return Cut(matrix.shape[1], discarded=max(1 - kept, 0.0))
