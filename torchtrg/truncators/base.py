"""The base class of truncators, and their use on explicit tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchtrg import checks
from torchtrg.linalg.eigen import Frame
from torchtrg.runtime.context import Context
from torchtrg.runtime.precision import full_precision
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.site import Array, Site, check_pairs, checked_tensor
from torchtrg.truncators.frames import cut_by
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Network


@dataclass(frozen=True)
class Tucker:
    """A truncated tensor: the original is about `core`, multiplied on mode r by `frames[r]`.

    Attributes:
        core: A tensor with one axis for each mode, as long as the rank that the mode kept.
        frames: For each mode, a matrix with a row for each of its states and a column for each
            that it kept.
        error: The norm of the residual over the norm of the original, a 0-d tensor.
    """

    core: Tensor
    frames: tuple[Tensor, ...]
    error: Tensor

    def reconstruct(self) -> Tensor:
        """The approximation, in the shape of the original tensor."""
        return _expand(self.core, self.frames)


def _expand(core: Tensor, frames: Sequence[Tensor]) -> Tensor:
    whole = in_double(core)
    for frame in frames:
        whole = torch.tensordot(whole, in_double(frame), dims=([0], [1]))
    return whole.to(core.dtype)


class Truncator(nn.Module):
    """The base of all truncators. A truncator chooses which states each mode of a tensor keeps.

    A subclass implements `frames`. It then works in `HOTRG`, and when called on an explicit tensor.
    Its class attributes tell HOTRG what it needs.

    Attributes:
        paired: Both modes of a direction get the same number of states. True by default.
        keeps_mirrors: Both get the same frame from `leading` whenever their Gram matrices are
            equal, so that HOTRG may use mirror symmetry. False by default.
        keeps_inversion: Both get the same frame from `leading`, of a matrix that treats them alike
            even if their Gram matrices differ, as `super_gram` does. HOTRG may then use the
            symmetry that O(2) and Z_N have in the place of mirrors. False by default.
        rebalances: Both get the same orthonormal frame, which spans about the leading states of
            `super_gram`. In a plane, HOTRG then takes it in the gauge that makes the two ends of
            the link alike. False by default.
        needs_fixed_order: The frames belong to one sequence of directions, so that
            `order="auto"` must not adapt to the data. False by default.
    """

    paired: ClassVar[bool] = True
    keeps_mirrors: ClassVar[bool] = False
    keeps_inversion: ClassVar[bool] = False
    rebalances: ClassVar[bool] = False
    needs_fixed_order: ClassVar[bool] = False

    def frames(self, tensor: Modes) -> Mapping[int, Frame | Tensor]:
        """A frame for each mode in `tensor.limits`.

        A frame comes from `tensor.leading`. Or it is a plain matrix, with a row for each state of
        the mode and at most `tensor.limits[mode]` orthonormal columns; that switches charges off.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement frames(tensor)")

    def prepare(self, site: Site, shape: tuple[int, ...]) -> Site:
        """Called once before a run of HOTRG. Raise a ValueError to refuse the site or lattice."""
        return site

    def choose(self, tensor: Modes) -> dict[int, Frame]:
        """`frames`, checked; a bare matrix becomes a frame without quantum numbers."""
        chosen = self.frames(tensor) if tensor.limits else {}
        if set(chosen) != set(tensor.limits):
            raise ValueError(
                f"{type(self).__name__}.frames must return a frame for each of the modes "
                f"{sorted(tensor.limits)}, but it has {sorted(chosen)}"
            )
        return {
            mode: frame if isinstance(frame, Frame) else self._bare_frame(tensor, mode, frame)
            for mode, frame in chosen.items()
        }

    def _bare_frame(self, tensor: Modes, mode: int, matrix: Tensor) -> Frame:
        """A user's matrix as a frame without quantum numbers, once it is checked."""
        value, size = matrix.detach(), len(tensor.space(mode))
        rank = value.shape[-1]
        fits = value.ndim == 2 and len(value) == size and 0 < rank <= tensor.limits[mode]
        identity = torch.eye(rank, dtype=value.dtype, device=value.device)
        if not fits or (value.mH @ value - identity).abs().max() > tensor.eps**0.5:
            raise ValueError(
                f"{type(self).__name__}.frames must give mode {mode} a matrix of {size} rows "
                f"and at most {tensor.limits[mode]} orthonormal columns"
            )
        return Frame(matrix, Leg.plain(rank), cut_by(tensor, mode, matrix), bare=True)

    def forward(
        self,
        tensor: Array,
        ranks: Sequence[int],
        *,
        tolerance: float | None = None,
        derivative_order: int = 2,
    ) -> Tucker:
        """Truncate mode r of an explicit tensor to at most `ranks[r]` states. Call the truncator.

        A rank comes out lower where it would part a multiplet, or keep round-off.

        Args:
            tensor: A torch tensor or a NumPy array. If the truncator is `paired`, modes 2k and
                2k + 1 must be equally long.
            ranks: One for each mode; equal within a pair if the truncator is `paired`.
            tolerance: Keep fewer states where a mode drops no more than this share of the squared
                norm.
            derivative_order: How many derivatives are exact.

        Raises:
            ValueError: The tensor is zero or not finite, or the ranks do not fit it.
        """
        tensor = checked_tensor(tensor)
        ranks = [checks.whole_number("each rank", rank) for rank in ranks]
        if len(ranks) != tensor.ndim:
            raise ValueError(f"give one rank for each of the {tensor.ndim} modes, not {len(ranks)}")
        if self.paired:
            check_pairs(tensor.shape)
            if ranks[::2] != ranks[1::2]:
                raise ValueError(f"the two modes of a direction need equal ranks, unlike {ranks}")
        tolerance = checks.tolerance(tolerance)
        limits = {r: k for r, k in enumerate(ranks) if k < tensor.shape[r] or tolerance is not None}
        context = Context(order=checks.whole_number("derivative_order", derivative_order))
        scale = tensor.detach().abs().max()
        unit, labels = tensor / scale, [f"axis {r}" for r in range(tensor.ndim)]
        network = Network([(Charged.plain(unit), labels)], [[n] for n in labels], context)
        modes = Modes(network, limits, tolerance)
        with full_precision(tensor.dtype):
            chosen = self.choose(modes)
            core = network.core(chosen).data
            frames = tuple(_basis(unit, mode, chosen.get(mode)) for mode in range(tensor.ndim))
            # By the residual itself, because 1 - |core|^2 / |tensor|^2 cancels below 1e-8.
            residual = torch.linalg.vector_norm(unit - _expand(core, frames))
        return Tucker(core * scale, frames, residual / torch.linalg.vector_norm(unit))


class Interlacing(Truncator):
    """A truncator whose later frames may see the tensor as the earlier ones have truncated it."""

    def __init__(self, *, interlaced: bool = False) -> None:
        super().__init__()
        self.interlaced = interlaced

    def extra_repr(self) -> str:
        return "interlaced=True" if self.interlaced else ""


def _basis(tensor: Tensor, mode: int, frame: Frame | None) -> Tensor:
    """The matrix that takes a mode of the core back to the states of the tensor."""
    if frame is None:
        return torch.eye(tensor.shape[mode], dtype=tensor.dtype, device=tensor.device)
    matrix = frame.matrix if frame.dual is None else frame.dual
    return matrix.conj().resolve_conj() if mode % 2 else matrix
