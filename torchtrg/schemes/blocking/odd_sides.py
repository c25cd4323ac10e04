"""The bookkeeping for sides that are not powers of two.

Halving an odd row leaves one block over, so the last layer of blocks in that direction differs from
the rest from then on. A tensor's kind lists the directions in which it lies in such an edge layer.
"""

import math
from functools import cache

from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.protocol import SITE
from torchtrg.tensors.legs import Charged


@cache
def _edges(kind: str) -> frozenset[int]:
    return frozenset(map(int, kind.split("+")[1:]))


@cache
def _kind(edges: frozenset[int]) -> str:
    return "+".join([SITE, *map(str, sorted(edges))])


def is_edge(kind: str, direction: int) -> bool:
    return direction in _edges(kind)


def inner(kind: str, direction: int) -> str:
    """The kind of the other tensors in the same row along `direction`."""
    return _kind(_edges(kind) - {direction})


def copies(state: State, kind: str) -> int:
    return math.prod(
        1 if is_edge(kind, nu) else side - (_kind(frozenset([nu])) in state.tensors)
        for nu, side in enumerate(state.sides)
    )


def pair_up(
    state: State, direction: int
) -> tuple[dict[str, Charged], dict[str, tuple[Charged, Charged]]]:
    """By their kind after a step: the tensors left over, and the pairs to join, inner first."""
    side, left_over, pairs = state.sides[direction], {}, {}
    for kind, bulk in state.tensors.items():
        if is_edge(kind, direction):
            continue
        outer = _kind(_edges(kind) | {direction})
        last = state.tensors.get(outer, bulk)
        pairs[kind] = bulk, last if side == 2 else bulk
        if side % 2:
            left_over[outer] = last
        elif side > 2 and last is not bulk:
            pairs[outer] = bulk, last
    return left_over, dict(sorted(pairs.items(), key=lambda item: len(_edges(item[0]))))
