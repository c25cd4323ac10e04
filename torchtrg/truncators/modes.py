"""What a truncator may ask of a tensor, whether it is stored whole or as an unformed product."""

from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.linalg.eigen import Frame, leading, least_cut
from torchtrg.runtime.buffers import elementwise
from torchtrg.runtime.context import Context
from torchtrg.tensors.space import Space
from torchtrg.truncators.network import Frames, Network

Pair = tuple[int, int]
_NONE: Frames = MappingProxyType({})


class _Gram(NamedTuple):
    """A Gram matrix, with the mode and the frames on other modes that it was computed for."""

    mode: int
    frames: Frames
    matrix: Tensor

    def answers(self, mode: int, frames: Frames) -> bool:
        same_modes = mode == self.mode and frames.keys() - {mode} == self.frames.keys()
        return same_modes and all(frames[r] is frame for r, frame in self.frames.items())


@dataclass
class Modes:
    """The argument of `Truncator.frames`: a tensor that answers questions about its modes.

    Mode 2k is the backward end of a link, and mode 2k + 1 its forward end. A frame is a matrix with
    a row for each state of a mode, and a column for each state that it keeps.

    Attributes:
        limits: The modes to truncate, each with the most states that it may keep.
        tolerance: The share of the squared norm that a cut may drop to keep fewer states, or None.
        step: The number of blocking steps before this one.
        margin: The relative gap that a cut prefers, at the price of a state or two.
    """

    network: Network
    limits: dict[int, int]
    tolerance: float | None = None
    step: int = 0
    margin: float = 0.0
    _last_gram: _Gram | None = field(default=None, init=False)
    _unframed_grams: dict[int, Tensor] = field(default_factory=dict, init=False)

    @property
    def pairs(self) -> list[Pair]:
        """The (backward, forward) modes to truncate."""
        return [(mode, mode + 1) for mode in self.limits if mode % 2 == 0]

    @property
    def eps(self) -> float:
        """The precision of the tensor's entries."""
        return torch.finfo(self.network.terms[0][0].data.dtype).eps

    @property
    def device(self) -> torch.device:
        """Where the tensor's entries are."""
        return self.network.terms[0][0].data.device

    @property
    def context(self) -> Context:
        """Pass each choice that depends on the data through `context.decide(choice)`.

        Finite differences then make the same choice at all their points.
        """
        return self.network.context

    def space(self, mode: int) -> Space:
        """The states of a mode. `len` gives their number."""
        return self.network.space(mode)

    def is_mirrored(self, pair: Pair) -> bool:
        """Whether a symmetry makes the two modes of a pair equal."""
        return pair[0] in self.network.mirrors

    def gram(self, mode: int, frames: Frames = _NONE) -> Tensor:
        """Q = M M^H, where M is the tensor unfolded with this mode as its rows.

        `frames` are applied to the other modes first. Q is n by n, for a mode of n states.
        """
        others = {other: frame for other, frame in frames.items() if other != mode}
        if self.is_mirrored((mode - 1, mode)):  # the mirror image of the backward question
            others = {mode if other == mode - 1 else other: f for other, f in others.items()}
            mode -= 1
        if not others and mode in self._unframed_grams:
            return self._unframed_grams[mode]
        if self.network.is_inverted and mode % 2:  # the backward question, under the inversion
            image = {other ^ 1: frame for other, frame in others.items()}
            gram = self.network.inverted(mode, self.gram(mode - 1, image))
            return gram if others else self._unframed_grams.setdefault(mode, gram)
        if not others:
            return self._unframed_grams.setdefault(mode, self.network.gram(mode, others))
        last = self._last_gram
        if last is None or not last.answers(mode, others):
            last = self._last_gram = _Gram(mode, others, self.network.gram(mode, others))
        return last.matrix

    def super_gram(self, pair: Pair, frames: Frames = _NONE) -> Tensor:
        """(Q_b + Q_f) / 2, half the SuperQ matrix of a direction."""
        back, ahead = (self.gram(mode, frames) for mode in pair)
        return back if ahead is back else elementwise(torch.lerp, back, ahead, 0.5)

    def leading(self, mode: int, gram: Tensor, rank: int | None = None) -> Frame:
        """The frame of the leading eigenvectors of `gram`, with safe derivatives.

        It has `rank` columns at most, or else as many as `limits` and `tolerance` allow. It never
        parts a multiplet, and keeps the charges. Its entries are in `.matrix`.

        Raises:
            ValueError: The leading multiplet alone has more states than that.
        """
        space = self.space(mode)
        if rank is not None:
            return leading(gram, space, rank, self.context)
        return leading(gram, space, self.limits[mode], self.context, self.tolerance, self.margin)

    def least_discarded(self) -> float:
        """What the cuts of plain SuperQ would drop, in all."""
        options = self.context, self.tolerance, self.margin
        return sum(
            least_cut(self.super_gram((b, f)), self.space(b), self.limits[b], *options).discarded
            for b, f in self.pairs
        )

    def loss(self, frames: Frames) -> float:
        """1 - |core|^2 / |tensor|^2, the squared relative error of these frames."""
        last = self._last_gram
        if last is not None and last.mode in frames and last.answers(last.mode, frames):
            kept = weight_in(last.matrix, frames[last.mode].matrix)
        else:
            constant = {r: Frame(f.matrix.detach(), f.leg, f.cut) for r, f in frames.items()}
            kept = float(self.network.detach().core(constant).data.abs().square().sum())
        return 1 - kept / self.network.squared_norm


def weight_in(gram: Tensor, frame: Tensor) -> float:
    """tr(U^H Q U), the squared norm that a frame keeps of one mode."""
    return float((frame.conj() * (gram.detach() @ frame)).detach().sum().real)
