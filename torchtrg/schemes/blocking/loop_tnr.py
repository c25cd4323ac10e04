"""Loop-TNR (Yang, Gu and Wen, arXiv:1512.04938)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtrg import checks
from torchtrg.linalg.rank import Cut
from torchtrg.schemes.blocking.base import Entries
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.diagonal import DiagonalScheme, diagonal_splits, turned_sides
from torchtrg.schemes.blocking.loop_filtering import filtered_halves
from torchtrg.schemes.blocking.loop_optimisation import optimised
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import SITE, Shape, Sizes, Step, Traits
from torchtrg.schemes.protocol.error_models import of_trg
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Charged

_BLOCK_WIDTH = 2
_STORED_PER_SWEEP = 50


class LoopTNR(DiagonalScheme):
    """DOC"""

    def __init__(self, bond_dim: int | Sequence[int], *, sweeps: int = 10, **options: Any) -> None:
        super().__init__(bond_dim, **options)
        self.sweeps = checks.whole_number("sweeps", sweeps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, sweeps={self.sweeps}"

    def traits(self, shape: Shape) -> Traits:
        return replace(
            super().traits(shape), sizes=Sizes(), error_model=of_trg, tolerated_loss=0.005
        )

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        return 0, 0

    def turn(self, state: State, tools: Tools) -> State:
        pair, cuts = (state.tensors[SITE],) * 2, list[Cut]()
        if "even" in state.tensors:
            pair, cuts = _coarser(state.tensors["even"], state.tensors["odd"], self.sweeps, tools)
        block, block_cuts = _block(*pair, tools)
        sides = turned_sides(state)
        # The run goes on from the block if that fits, and it ends on the last four.
        if max(block.data.shape) <= tools.limit or max(sides) == 2:
            step = Step.of(None, block.data.shape[::2], cuts + block_cuts)
            state = state.after(step, sides, tensors={SITE: block})
            return rescaled(state, SITE, math.prod(sides), self.block(state))
        even, odd = pair
        step = Step.of(None, (max(even.data.shape[:2]), max(even.data.shape[2:])), cuts)
        state = state.after(step, sides, tensors={SITE: block})
        state = rescaled(state, SITE, math.prod(sides), self.block(state))
        # The pair stands for the same sites as the block, and so gives up the same factor.
        factor = torch.vdot(state.tensors[SITE].data.flatten(), block.data.flatten())
        tensors = state.tensors | {"even": even.like(even.data / factor), "odd": odd}
        return replace(state, tensors=tensors)


def _coarser(
    even: Charged, odd: Charged, sweeps: int, tools: Tools
) -> tuple[tuple[Charged, Charged], list[Cut]]:
    """The two tensors of the next checkerboard, and what the step has lost."""
    dtype = even.data.dtype
    # The normal equations square the condition number.
    even, odd = (tensor.like(in_double(tensor.data)) for tensor in (even, odd))
    loop = [
        even.permute([3, 0, 2, 1]),
        odd.permute([0, 2, 1, 3]),
        even.permute([2, 1, 3, 0]),
        odd.permute([1, 3, 0, 2]),
    ]
    halves, cuts = filtered_halves(loop, tools)
    halves, cost = optimised(loop, halves, sweeps, tools.context)
    beside = tools.contract("aij,jkb,Akl,liB->aAbB", *(halves[n] for n in (3, 4, 7, 0)))
    above = tools.contract("ija,Bki,lkA,bjl->aAbB", *(halves[n] for n in (6, 5, 2, 1)))
    even, odd = (tensor.like(tensor.data.to(dtype)) for tensor in (beside, above))
    return (even, odd), [Cut(0, cost), *(replace(cut, discarded=0.0) for cut in cuts)]


def _block(even: Charged, odd: Charged, tools: Tools) -> tuple[Charged, list[Cut]]:
    """One tensor for both of the checkerboard, by a step of TRG with wider links."""
    splits = diagonal_splits(even, odd, replace(tools, limit=_BLOCK_WIDTH * tools.limit))
    (top_right, bottom_left), (bottom_right, top_left) = (parts.halves() for parts in splits)
    corners = bottom_left, top_left, top_right, bottom_right
    return tools.contract("ija,kjb,klA,ilB->aAbB", *corners), [parts.cut for parts in splits]
