"""A tensor that is known only as a network, and the contractions that truncating it needs.

HOTRG never forms the product of two site tensors, which has D^(4d-2) entries, nor ATRG its chain of
four. An explicit tensor is a network of one. This file is why no truncator needs to know which.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.operator import Operator
from torchtrg.runtime.buffers import elementwise
from torchtrg.runtime.context import Context
from torchtrg.tensors.legs import Charged, Labels, Term, conjugated, from_columns
from torchtrg.tensors.mirrors import INVERSION, completed, inversion_signs
from torchtrg.tensors.space import Space, shared_space

Frames = Mapping[int, Frame]
# A tensor of up to this many entries is formed before its Gram matrix is taken. If larger, that
# costs more flops than the network; if smaller, tiny tensors pay for a longer contraction. Set by
# hand; see the benchmark `small`.
_ALWAYS_FORMED = 1 << 16
# The entries of a site from which a core with mirrors is folded too. A fold halves the slices but
# doubles the triangles, so if smaller it slows down cores of few slices; if larger, big cores forgo
# its saving. Set by hand; see the benchmark `steps`.
SMALLEST_FOLDED = 1 << 20


@dataclass
class Network:
    """The tensor that `terms` contract to, whose mode r fuses the labels in `axes[r]`.

    Odd modes are forward ones. They take frames by U^T where backward ones take U^H, so that
    a shared frame puts the projector U U^H on the link.

    mirrors: for a backward mode, the mirror that exchanges it with its forward partner.
    swap: the mirror that exchanges the two factors of the product, if it is a symmetry. If that
        is the inversion, it also exchanges the two modes of every direction.
    """

    terms: Sequence[Term]
    axes: Sequence[Labels]
    context: Context
    mirrors: dict[int, int] = field(default_factory=dict)
    swap: int | None = None
    _spaces: list[Space] = field(init=False)

    def __post_init__(self) -> None:
        legs = {n: leg for t, names in self.terms for n, leg in zip(names, t.legs, strict=True)}
        self._spaces = [
            shared_space(tuple(legs[n].dual if mode % 2 else legs[n] for n in labels), self.swap)
            for mode, labels in enumerate(self.axes)
        ]

    @property
    def is_inverted(self) -> bool:
        return self.swap == INVERSION

    def space(self, mode: int) -> Space:
        """The states of a mode, with their charges."""
        return self._spaces[mode]

    def gram(self, mode: int, frames: Frames) -> Tensor:
        """The Gram matrix of one mode, with `frames` applied to the others."""
        #  axes[mode] == terms == summed == conj(terms) == (axes[mode], "bra")
        #
        # `terms` include the frames, and `summed` has the labels of all other modes.
        terms, axes, _ = self._framed(frames)
        summed = [label for other, labels in enumerate(axes) if other != mode for label in labels]
        sizes = [len(frames[r].leg if r in frames else self.space(r)) for r in range(len(axes))]
        if math.prod(sizes) <= max(_ALWAYS_FORMED, *(t.data.numel() for t, _ in self.terms)):
            labels = [label for labels in axes for label in labels]
            terms = [(contract(terms, labels, self.context), labels)]
        output = [*axes[mode], *((label, "bra") for label in axes[mode])]
        gram = contract(terms + conjugated(terms, summed), output, self.context).data
        gram = gram.reshape(sizes[mode], -1)
        return gram.conj() if mode % 2 else gram

    def inverted(self, mode: int, data: Tensor) -> Tensor:
        """A vector or a Gram matrix of a mode, at the other end of its link.

        The inversion exchanges the two factors of each state.
        """
        leg = self.space(mode).legs[0]
        image = data.reshape([len(leg)] * 2 * data.ndim)
        image = image.permute([axis ^ 1 for axis in range(image.ndim)])
        for signs in inversion_signs((leg,) * data.ndim, self._inversion, data.dtype, data.device):
            image = elementwise(torch.mul, image, signs)
        return image.reshape(data.shape)

    def core(self, frames: Frames) -> Charged:
        """The tensor with `frames` applied; a mode without one is fused whole."""
        # For two terms, and one direction with the modes r (backward) and r + 1 (forward):
        #
        #                       r
        #                       |
        #                conj(frames[r])
        #       axes[r][0] /         \ axes[r][1]
        #          -- terms[0] ----- terms[1] --
        #   axes[r + 1][0] \         / axes[r + 1][1]
        #                 frames[r + 1]
        #                       |
        #                     r + 1
        terms, axes, halves = self._framed(frames)
        whole = all(len(labels) == 1 for labels in axes)
        mirrors = self.mirrors if whole else {}
        triangles = [(axes[mode][0], axes[mode + 1][0]) for mode in mirrors]
        output = [label for labels in axes for label in labels]
        is_large = self.terms[0][0].data.numel() > SMALLEST_FOLDED
        if whole and frames and self._inversion and (self.is_inverted or is_large):
            core = self._folded(terms, output, halves, triangles)
        else:
            core = contract(terms, output, self.context, halves=halves, triangles=triangles)
        return completed(core, mirrors) if whole else core.fused(list(map(len, axes)))

    def frame_term(self, mode: int, frame: Frame) -> Term:
        """A frame as a factor of a network; its new axis has the label `mode`."""
        factor = from_columns(frame.matrix, self.space(mode).legs, frame.leg)
        return factor if mode % 2 else factor.conj(), [*self.axes[mode], mode]

    def detach(self) -> Network:
        return replace(self, terms=[(tensor.detach(), labels) for tensor, labels in self.terms])

    @cached_property
    def squared_norm(self) -> float:
        labels = [label for labels in self.axes for label in labels]
        return Operator(self.terms, labels, [], self.context).detach().squared_norm()

    @property
    def _inversion(self) -> int:
        """As bits, the mirrors that together reverse every direction; 0 if there are none."""
        if self.swap is None or not (self.is_inverted or 2 * len(self.mirrors) == len(self.axes)):
            return 0
        return sum(1 << mirror for mirror in {self.swap, *self.mirrors.values()})

    def _folded(
        self,
        terms: list[Term],
        output: Labels,
        halves: int | None,
        triangles: Sequence[tuple[Hashable, Hashable]],
    ) -> Charged:
        """The core from half the terms of its sum.

        In the diagram of `core`, one half of the network is terms[0] with the backward frames, and
        the other is terms[1] with the forward ones. The inversion exchanges two of the links
        between them, axes[r + 1][0] and axes[r][1]. So only the terms with i <= j on these links
        are summed, and the result is averaged with its image under the inversion.
        """
        back = next(mode for mode, labels in enumerate(self.axes) if len(labels) == 2)
        fold = self.axes[back + 1][0], self.axes[back][1]
        frame, labels = terms[-1]
        terms = [*terms[:-1], (frame.like(frame.data / 2), labels)]  # the 1/2 of the average
        half = contract(terms, output, self.context, halves=halves, triangles=triangles, fold=fold)
        data = half.data
        first, second = inversion_signs(half.legs[::2], self._inversion, data.dtype, data.device)
        image = elementwise(torch.mul, data.permute([n ^ 1 for n in range(data.ndim)]), first)
        return half.like(elementwise(torch.addcmul, data, image, second))

    def _framed(self, frames: Frames) -> tuple[list[Term], list[Labels], int | None]:
        """The network with frames, the labels of its modes, and where its second half begins."""
        sides = [
            [self.frame_term(mode, frames[mode]) for mode in sorted(frames) if mode % 2 == side]
            for side in (0, 1)
        ]
        terms = [self.terms[0], *sides[0], *self.terms[1:], *sides[1]]
        axes = [[mode] if mode in frames else labels for mode, labels in enumerate(self.axes)]
        return terms, axes, 1 + len(sides[0]) if len(self.terms) == 2 else None
