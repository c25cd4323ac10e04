"""Lattice shapes, and the steps that it takes to block them."""

import math
import numbers
from collections.abc import Sequence
from functools import lru_cache

from torchtrg import checks
from torchtrg.tensors.legs import Labels
from torchtrg.tensors.site import backward, forward

Shape = tuple[float, ...]
"""The number of sites along each direction: a whole number, or `math.inf`."""
_VOLUME_BITS = 54  # a boundary then weighs less than round-off per site; each bit more is a step


def halvings(side: int) -> int:
    return (side - 1).bit_length()


def step_count(shape: Sequence[int]) -> int:
    return sum(map(halvings, shape))


@lru_cache(maxsize=64)
def cyclic_directions(
    shape: tuple[int, ...], pattern: tuple[int, ...] | None = None
) -> Sequence[int]:
    """The direction of every step, repeating `pattern` and passing over finished directions."""
    left, directions = list(map(halvings, shape)), []
    while any(left):
        for direction in pattern or range(len(shape)):
            if left[direction]:
                left[direction] -= 1
                directions.append(direction)
    return tuple(directions)


def is_strip(shape: Sequence[int]) -> bool:
    """Whether this is a plane whose sides differ."""
    return len(shape) == 2 and shape[0] != shape[1]


def next_on_a_strip(shape: Sequence[int], sides: Sequence[int]) -> int:
    """The direction to block on a strip of which `sides` are left.

    The two take turns, the short one first. Once that has two blocks left, it is closed at once.
    This ends all truncation, whereas one more step along the strip would cut the very link that
    is about to be traced, blind to the lines that wind around the short side.
    """
    short = int(shape[1] < shape[0])
    done = [halvings(n) - halvings(left) for n, left in zip(shape, sides, strict=True)]
    is_due = sides[short] == 2 or done[short] <= done[1 - short] or sides[1 - short] == 1
    return short if is_due and sides[short] > 1 else 1 - short


def strip_directions(shape: Sequence[int]) -> Sequence[int]:
    """The direction of every step, by `next_on_a_strip`."""
    sides, directions = list(shape), []
    while max(sides) > 1:
        directions.append(direction := next_on_a_strip(shape, sides))
        sides[direction] = (sides[direction] + 1) // 2
    return directions


def in_pair(labels: Labels, direction: int, place: int, closes: bool) -> Labels:
    """A block's labels as the first (0) or second (1) of two neighbours along a direction.

    The row reads a -- first -- m -- second -- b, with b = a if the two close on each other. Any
    other label n becomes (n, place).
    """
    row = "ama" if closes else "amb"
    along: dict[object, str] = {backward(direction): row[place], forward(direction): row[place + 1]}
    return tuple(along.get(label, (label, place)) for label in labels)


def checked_shape(shape: Sequence[float]) -> Shape:
    if isinstance(shape, str) or not hasattr(shape, "__len__") or not len(shape):
        raise ValueError(f"shape must hold one side per direction, like (64, 64), not {shape!r}")
    return tuple(
        math.inf
        if isinstance(side, numbers.Real) and side == math.inf
        else checks.whole_number("each side of the lattice, unless it is inf,", side)
        for side in shape
    )


def check_dimension(shape: Shape, dim: int) -> None:
    if len(shape) != dim:
        raise ValueError(
            f"the shape {shape} has {len(shape)} sides, but the input has {dim} dimensions; change "
            "the shape, or the model's dim"
        )


def infinite(shape: Sequence[float]) -> tuple[int, ...]:
    """The directions without end."""
    return tuple(nu for nu, side in enumerate(shape) if side == math.inf)


def stand_in(shape: Sequence[float]) -> tuple[int, ...]:
    """The shape with infinite sides so long that the boundary is below round-off per site."""
    side = 2 ** math.ceil(_VOLUME_BITS / max(len(infinite(shape)), 1))
    return tuple(side if n == math.inf else int(n) for n in shape)
