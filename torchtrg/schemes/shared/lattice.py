"""Lattice shapes, and the steps that it takes to block them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchtrg import checks


def halvings(side: int) -> int:
    return (side - 1).bit_length()


def step_count(shape: Sequence[int]) -> int:
    return sum(map(halvings, shape))


def cyclic_directions(shape: Sequence[int], pattern: Sequence[int] | None = None) -> list[int]:
    """The direction of every step, repeating `pattern` and passing over finished directions."""
    left, directions = list(map(halvings, shape)), []
    while any(left):
        for direction in pattern or range(len(shape)):
            if left[direction]:
                left[direction] -= 1
                directions.append(direction)
    return directions


def checked_shape(shape: Any) -> tuple[int, ...]:
    if isinstance(shape, str) or not hasattr(shape, "__len__") or not len(shape):
        raise ValueError(f"shape must hold one side per direction, like (64, 64), not {shape!r}")
    return tuple(checks.whole_number("each side of the lattice", side) for side in shape)
