"""What TRG and LoopTNR share: they split tensors along diagonals, and so turn the lattice."""

import math

from torchtrg.contraction import contract
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.svd import Split, split
from torchtrg.runtime.context import Context
from torchtrg.schemes.blocking import boundary_conditions
from torchtrg.schemes.blocking.base import BlockingScheme
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import SITE, Step
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.site import link_labels

_DIAGONALS = ("ld", "ru"), ("lu", "rd")  # the rows and the columns of the two splits


class DiagonalScheme(BlockingScheme):
    """A scheme for squares of side 2^n. Its last four blocks are contracted exactly."""

    def turn(self, state: State, tools: Tools) -> State:
        """A step that turns the lattice by 45 degrees, and leaves it with `turned_sides`."""
        raise NotImplementedError

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] & (shape[0] - 1):
            raise ValueError(
                f"{type(self).__name__} needs a square lattice whose side is a power of two, not "
                f"{shape}; use HOTRG"
            )

    def step(self, state: State, tools: Tools) -> State:
        if max(state.sides) > 2:
            return self.turn(state, tools)
        return self._close(state, tools.context)

    def _close(self, state: State, context: Context) -> State:
        """Join the last two blocks of a row into a ring. That needs no cut, and costs one step."""
        direction = state.sides.index(2)
        block = contract(self.block(state), link_labels([0, 1]), context)
        block = block.permute([2, 3, 0, 1]) if direction else block
        directions = [direction, 1 - direction]
        first, second = boundary_conditions.ring(block, block, directions, state, direction)
        ring = contract([(first, "amdu"), (second, "maDU")], "dDuU", context).fused([2, 2])
        single = Leg.of([0], ring.legs[0].modulus)
        site = Charged(ring.data[None, None], (single, single, *ring.legs))
        sides = state.halved(direction)
        step = Step.of(None, (1, len(ring.data)), [])
        state = state.after(step, sides, tensors={SITE: site})
        return rescaled(state, SITE, math.prod(sides), self.block(state))


def turned_sides(state: State) -> tuple[int, ...]:
    """Two steps turn the lattice back, and together halve both sides."""
    return state.halved(len(state.record) % 2)


def diagonal_splits(first: Charged, second: Charged, tools: Tools) -> list[Split]:
    """Of the tensors at the bottom left and at the top left of a plaquette."""
    pairs = zip((first, second), _DIAGONALS, strict=True)
    matrices = (Operator([(tensor, "lrdu")], *ends, tools.context) for tensor, ends in pairs)
    return [split(matrix, tools.limit, tools.tolerance) for matrix in matrices]
