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
from torchtrg.schemes.protocol.error_models import of_loop_tnr
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Charged
from torchtrg.tensors.site import Site

# The links of a block over the bond dimension. At D = 16, a block as narrow as the pair puts the
# critical Ising model's c and scaling dimensions off by 2e-3, and this one by 1e-4.
_BLOCK_WIDTH = 2
# In 70 runs of 14 models, those that lost less had ln Z within 7e-4, and the others were off by
# 4e-4 to 5e-3.
_TOLERATED_LOSS = 0.0025


class LoopTNR(DiagonalScheme):
    """Loop-TNR with entanglement filtering, for square lattices whose side is a power of two.

    It removes the short-range correlations that pile up in TRG, and so keeps the spectrum of a
    critical point over many scales. The lattice is a checkerboard of two tensors. Each step splits
    the four around a plaquette, and fits the eight halves to that loop as a whole. A sweep of the
    fit takes O(D^6) time and O(D^4) memory. The weight that a step discards is the fit's squared
    error, relative to the loop.

    ```text
        |      |               |    |
     -- odd -- even --         6 -- 5          The halves 3, 4, 7 and 0 of two loops side by
        |      |          -- 7        4 --     side make the new even tensor, and 6, 5, 2
        |      |             |        |        and 1 of two loops above each other the new
     -- even - odd --     -- 0        3 --     odd one.
        |      |               1 -- 2
                               |    |
    ```

    A block, as `Snapshot.tensor` and `spectrum` see it, is made of both tensors by one step of TRG.
    It has up to twice `bond_dim` states on a link. The last four blocks are contracted exactly.

    Args:
        bond_dim: As for `BaseScheme`.
        sweeps: How often each step fits each half.
        **options: Those of `BaseScheme`.

    Raises:
        ValueError: `sweeps` is not a positive whole number; or, in a run, `derivative_order` is
            above 2.
    """

    def __init__(self, bond_dim: int | Sequence[int], *, sweeps: int = 10, **options: Any) -> None:
        super().__init__(bond_dim, **options)
        self.sweeps = checks.whole_number("sweeps", sweeps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, sweeps={self.sweeps}"

    def traits(self, shape: Shape) -> Traits:
        return replace(
            super().traits(shape),
            # Up to D = 22, the time goes as D^3 and the error as D^-5; D^6 sets in later.
            sizes=Sizes(first=4, stride=1.4, cost=4, gain=5),
            error_model=of_loop_tnr,
            tolerated_loss=_TOLERATED_LOSS,
            # One sweep with the penalty, and one without; fewer where that leaves any.
            with_other_kinks={"sweeps": self.sweeps - 2 if self.sweeps > 2 else self.sweeps + 2},
        )

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        blocks = [math.prod(sizes) ** 2]
        for bond_dim in limits:
            blocks.append(min(math.isqrt(blocks[-1]), _BLOCK_WIDTH * bond_dim) ** 4)
        # Backprop stores a sweep at a time: some 50 transfer matrices, or four blocks.
        return 5 * max(blocks), 3 * sum(blocks) + 4 * max(blocks)

    def begin(self, site: Site, state: State, tools: Tools) -> State:
        # Here and not in the constructor, since `observables` sets the order of a copy.
        if self.derivative_order > 2:
            raise ValueError(
                f"LoopTNR gives two derivatives, not {self.derivative_order}: its fit makes higher "
                "ones, such as the Binder cumulant or the slope of the specific heat, wrong by up "
                "to their own size; use TRG or HOTRG"
            )
        return super().begin(site, state, tools)

    def turn(self, state: State, tools: Tools) -> State:
        """The state holds the block, and the pair of tensors behind it unless the block fits."""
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
    # Counter-clockwise from the bottom left. The next loops lie where these do: with the two new
    # tensors exchanged, short-range correlations pile up.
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
