"""What a truncator may ask of a tensor, whether it is stored whole or as an unformed product."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.algebra.autodiff import live, widened
from torchtrg.algebra.context import Context
from torchtrg.algebra.contract import Labels, Term, contract
from torchtrg.algebra.eigen import Frame, leading
from torchtrg.algebra.legs import Charged, Leg, from_columns
from torchtrg.algebra.mirrors import completed
from torchtrg.algebra.operator import Operator
from torchtrg.algebra.rank import Cut
from torchtrg.algebra.space import Space

Frames = Mapping[int, Frame]
Pair = tuple[int, int]
_NONE: Frames = MappingProxyType({})
_ALWAYS_FORMED = 1 << 16


class _Gram(NamedTuple):
    mode: int
    frames: Frames
    matrix: Tensor

    def answers(self, mode: int, frames: Frames) -> bool:
        same_modes = mode == self.mode and frames.keys() - {mode} == self.frames.keys()
        return same_modes and all(frames[r] is frame for r, frame in self.frames.items())


@dataclass
class Modes:
    """The tensor that `terms` contract to, whose mode r fuses the labels in `axes[r]`.

    Odd modes are forward ones. They take frames by U^T where backward ones take U^H, so that
    a shared frame puts the projector U U^H on the link.

    limits: the modes to truncate, with the most states that each may keep.
    mirrors: for a backward mode, the mirror that exchanges it with its forward partner.
    swap: the mirror that exchanges the two factors of the product, if it is a symmetry.
    step: the number of blocking steps before this one.
    margin: the relative gap to prefer at a cut.
    """

    terms: Sequence[Term]
    axes: Sequence[Labels]
    limits: dict[int, int]
    context: Context
    tolerance: float | None = None
    mirrors: dict[int, int] = field(default_factory=dict)
    swap: int | None = None
    step: int = 0
    margin: float = 0.0
    _last_gram: _Gram | None = None
    _unframed_grams: dict[int, Tensor] = field(default_factory=dict)

    @property
    def pairs(self) -> list[Pair]:
        """The (backward, forward) modes to truncate."""
        return [(mode, mode + 1) for mode in self.limits if mode % 2 == 0]

    @property
    def eps(self) -> float:
        return torch.finfo(self.terms[0][0].data.dtype).eps

    def gram(self, mode: int, frames: Frames = _NONE) -> Tensor:
        """The Gram matrix of one mode, with `frames` applied to the others."""
        others = {other: frame for other, frame in frames.items() if other != mode}
        if mode - 1 in self.mirrors:  # the mirror image of the backward question
            others = {mode if other == mode - 1 else other: f for other, f in others.items()}
            mode -= 1
        if not others:
            if mode not in self._unframed_grams:
                self._unframed_grams[mode] = self._gram(mode, others)
            return self._unframed_grams[mode]
        last = self._last_gram
        if last is None or not last.answers(mode, others):
            last = self._last_gram = _Gram(mode, others, self._gram(mode, others))
        return last.matrix

    def super_gram(self, pair: Pair, frames: Frames = _NONE) -> Tensor:
        """(Q_b + Q_f) / 2, half the SuperQ matrix of a direction."""
        back, ahead = (self.gram(mode, frames) for mode in pair)
        return back if ahead is back else back.lerp(ahead, 0.5)

    def leading(self, mode: int, gram: Tensor, rank: int | None = None) -> Frame:
        """The leading eigenvectors of `gram`: `rank` at most, or else as the settings allow."""
        if rank is None:
            return leading(
                gram, self.space(mode), self.limits[mode], self.context, self.tolerance, self.margin
            )
        return leading(gram, self.space(mode), rank, self.context)

    def symmetric_part(self, mode: int, matrix: Tensor, leg: Leg) -> Tensor:
        """Each column projected onto the sector that `leg` names for it."""
        space = self.space(mode)
        sectors = space.sectors()
        numbers = list(zip(leg.charges, leg.parities, strict=True))
        counts = [numbers.count((sector.charge, sector.parity)) for sector in sectors]
        blocks = widened(matrix).split(counts, dim=1)
        return space.embed(sectors, [s.restrict(b) for s, b in zip(sectors, blocks, strict=True)])

    def orthonormalized(self, mode: int, matrix: Tensor, like: Frame) -> Frame:
        """The frame that `matrix` spans, which has the quantum numbers of `like`."""
        wide = self.symmetric_part(mode, matrix.detach(), like.leg)
        if self.context.order:
            wide = wide + live(matrix)
        root = torch.linalg.cholesky(wide.mH @ wide, upper=True)
        frame = wide @ torch.linalg.inv(root)
        return Frame(frame.to(like.matrix.dtype), like.leg, like.cut)

    def space(self, mode: int) -> Space:
        legs = (self._legs[label] for label in self.axes[mode])
        return Space(tuple(leg.dual if mode % 2 else leg for leg in legs), self.swap)

    def core(self, frames: Frames) -> Charged:
        """The tensor with `frames` applied; a mode without one is fused whole."""
        terms, axes, halves = self._framed(frames)
        whole = all(len(labels) == 1 for labels in axes)
        mirrors = self.mirrors if whole else {}
        triangles = [(axes[mode][0], axes[mode + 1][0]) for mode in mirrors]
        output = [label for labels in axes for label in labels]
        core = contract(terms, output, self.context, halves=halves, triangles=triangles)
        return completed(core, mirrors) if whole else core.fused(list(map(len, axes)))

    def loss(self, frames: Frames) -> float:
        """1 - |core|^2 / |tensor|^2, the squared relative error down to round-off."""
        last = self._last_gram
        if last is not None and last.mode in frames and last.answers(last.mode, frames):
            return 1 - _weight(last.matrix, frames[last.mode].matrix) / self._squared_norm
        constant = {r: Frame(f.matrix.detach(), f.leg, f.cut) for r, f in frames.items()}
        kept = float(self._detached.core(constant).data.abs().square().sum())
        return 1 - kept / self._squared_norm

    def cut_by(self, mode: int, matrix: Tensor) -> Cut:
        """What an isometry that came from no spectrum discards of one mode."""
        gram = self._detached.gram(mode)
        kept = _weight(gram, matrix) / float(gram.trace().real)
        return Cut(matrix.shape[1], discarded=max(1 - kept, 0.0))

    def frame_term(self, mode: int, frame: Frame) -> Term:
        """A frame as a factor of a network; its new axis has the label `mode`."""
        factor = from_columns(frame.matrix, self.space(mode).legs, frame.leg)
        return factor if mode % 2 else factor.conj(), [*self.axes[mode], mode]

    def _framed(self, frames: Frames) -> tuple[list[Term], list[Labels], int | None]:
        """The network with frames, the labels of its modes, and where its second half begins."""
        sides = [
            [self.frame_term(mode, frames[mode]) for mode in sorted(frames) if mode % 2 == side]
            for side in (0, 1)
        ]
        terms = [self.terms[0], *sides[0], *self.terms[1:], *sides[1]]
        axes = [[mode] if mode in frames else labels for mode, labels in enumerate(self.axes)]
        return terms, axes, 1 + len(sides[0]) if len(self.terms) == 2 else None

    def _gram(self, mode: int, frames: Frames) -> Tensor:
        terms, axes, _ = self._framed(frames)
        summed = [label for other, labels in enumerate(axes) if other != mode for label in labels]
        sizes = [
            len(frames[r].leg) if r in frames else len(self.space(r)) for r in range(len(axes))
        ]
        if math.prod(sizes) <= max(_ALWAYS_FORMED, *(t.data.numel() for t, _ in self.terms)):
            labels = [label for labels in axes for label in labels]
            terms = [(contract(terms, labels, self.context), labels)]
        bra: list[Term] = [
            (tensor.conj(), [label if label in summed else (label, "bra") for label in labels])
            for tensor, labels in terms
        ]
        output = [*axes[mode], *((label, "bra") for label in axes[mode])]
        gram = contract(terms + bra, output, self.context).data.reshape(sizes[mode], -1)
        return gram.conj() if mode % 2 else gram

    @cached_property
    def _legs(self) -> dict[Hashable, Leg]:
        return {n: leg for t, names in self.terms for n, leg in zip(names, t.legs, strict=True)}

    @cached_property
    def _detached(self) -> Modes:
        terms = [(tensor.detach(), labels) for tensor, labels in self.terms]
        return Modes(terms, self.axes, self.limits, self.context, None, self.mirrors, self.swap)

    @cached_property
    def _squared_norm(self) -> float:
        labels = [label for labels in self.axes for label in labels]
        return Operator(self._detached.terms, labels, [], self.context).squared_norm()


def _weight(gram: Tensor, frame: Tensor) -> float:
    return float((frame.conj() * (gram.detach() @ frame)).detach().sum().real)
