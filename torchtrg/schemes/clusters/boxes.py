"""The boxes of each order, and their coefficients by inclusion and exclusion.

ln Z per site is a sum over boxes of what each adds to the boxes within it (de Neef and Enting,
J. Phys. A 10, 801). Along one direction, a box of extent a adds L(a) - 2 L(a - 1) + L(a - 2), where
L is the ln Z of a box. Its order is a - 1, summed over the directions, so that order n holds every
loop of up to 2 n links.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import cache

from torchtrg.schemes.protocol import Shape

Box = tuple[int, ...]
"""The extent along each direction."""
RING = 0
"""The extent of a box that wraps around a finite side."""


def winding_order(side: float) -> int:
    """The order of the shortest loop around a side; 0 if that has no end."""
    return 0 if side == math.inf else math.ceil(side / 2)


@cache
def coefficients(shape: Shape, order: int) -> dict[Box, float]:
    """What one order adds to ln Z per site is the sum of coefficient * ln Z(box)."""
    total: dict[Box, Fraction] = defaultdict(Fraction)
    for cluster in itertools.product(*(_along(side, order) for side in shape)):
        orders, sums = zip(*cluster, strict=True)
        for terms in itertools.product(*sums) if sum(orders) == order else ():
            box, factors = zip(*terms, strict=True)
            total[box] += math.prod(factors)
    return {box: float(factor) for box, factor in total.items() if factor}


def _along(side: float, most: int) -> Iterator[tuple[int, list[tuple[int, Fraction]]]]:
    """Each cluster along one direction: its order, and what it adds as (extent, coefficient)."""

    def open_boxes(*terms: tuple[int, int]) -> list[tuple[int, Fraction]]:
        return [(extent, Fraction(factor)) for extent, factor in terms if extent > 0]

    for extent in range(1, int(min(most + 2, side))):
        yield extent - 1, open_boxes((extent, 1), (extent - 1, -2), (extent - 2, 1))
    if side < math.inf:
        n = int(side)
        yield winding_order(n), [(RING, Fraction(1, n)), *open_boxes((n - 1, -1), (n - 2, 1))]
