"""Letting the errors of blocking cancel, on finite lattices and slabs above two dimensions.

Most of that error is made in the first steps, and is the same on every lattice. So

    x(finite) = x(infinite, by the best scheme) + x(finite, by blocking) - x(large, by blocking),

where the large lattice stands for the infinite one. The last two terms are the finite-size effect.

The constants were set by hand, and are checked by the benchmark `finite` and by
`scripts/check_error_bars.py`.
"""

import math
from collections.abc import Iterable, Sequence

from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import TILT, quantity
from torchtrg.schemes.protocol import Shape
from torchtrg.schemes.protocol.error_models import Estimate
from torchtrg.schemes.protocol.lattice import halvings

# How many times longer each side of the large lattice is. Each doubling costs further steps. Even
# at a critical point, this leaves only a twentieth of the energy's finite-size effect.
_LARGER = 8
# The share of blocking's error that does not cancel, and that of the effect which is left out.
_UNCANCELLED, _LEFT_OUT = 0.15, 0.05
# The runs that a bar needs, since two coarse ones can both miss a long correlation length.
FEWEST_RUNS = 3
# Blocking alone is kept only if its bar is this many times shorter. Its drift can point away from
# the truth, whereas the infinite lattice measures its error.
FAVOUR = 2
_ORDERING = 100


def large_lattice(shape: Shape) -> Shape:
    """An infinite side ends too, at a power of two, which saves most of its steps."""
    longest = 2 ** halvings(int(max(side for side in shape if side < math.inf)))
    return tuple(_LARGER * (longest if side == math.inf else side) for side in shape)


def correctable(problem: Problem, names: Iterable[str]) -> list[str]:
    """Those that are linear in ln Z, and mean the same on an infinite lattice."""

    volume = math.prod(large_lattice(problem.shape))

    def suits(name: str) -> bool:
        needs = [coupling for coupling, order in quantity(name).needs.items() if order]
        if TILT in needs or name in ("binder", "correlation_length", "spontaneous_magnetization"):
            return False
        # A field must be strong enough to order the large lattice as it does the infinite one.
        return all(abs(problem.couplings[each].item()) * volume > _ORDERING for each in needs)

    return list(filter(suits, names))


def corrected(value: complex, effects: Sequence[complex], infinite: Estimate) -> Estimate:
    """From blocking's last value, its `effects` at rising sizes, and the infinite lattice."""
    *_, first, second, last = effects
    drift = max(abs(last - second), abs(last - first) / 2)
    error = infinite.value + last - value
    # An error as large as the value comes from an onset that blocking has misplaced. That is a
    # matter of long distances, which a finite lattice does not share.
    uncancelled = max(_UNCANCELLED, abs(error) / max(abs(value + error), abs(error), 1e-300))
    bar = drift + uncancelled * abs(error) + _LEFT_OUT * abs(last)
    return Estimate(value + error, bar + infinite.bar)
