"""Choosing how many states to keep: a pure function of the spectrum.

Simply keeping D states can part a multiplet, which breaks a symmetry, or keep round-off, whose
derivatives are noise. The choice also yields the figures that the record of a run shows.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from operator import neg
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtrg.diagnostics import MultipletError, TruncationError

Values = TypeVar("Values", float, Tensor)
# The relative gap at which fourth derivatives are taken. A wider one costs more states, and across
# a narrower one they grow without bound. Set by hand; the benchmark `binder` exercises it.
WIDE_GAP = 0.3
# The most states that a cut drops to reach its `margin`. More cost accuracy in the value, and fewer
# leave narrow gaps, which spoil derivatives. Set by hand; see tests/linalg/test_decompositions.py.
_STATES_FOR_MARGIN = 2
_DOUBLE = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Cut:
    """Where a spectrum was cut.

    discarded: the share of the squared norm that was dropped.
    gap: 1 - (first dropped value) / (last kept value); 1 if nothing above round-off was dropped.
    crossing: the weight of a sector's first dropped state over its squared gap, in the sector
        where that is largest. States of one sector mix as a coupling moves, and this measures how
        much that can change the curvature of ln Z.
    crossing_gap: the gap of that sector.
    forgone: the share of the squared norm in states that the limit had room for, but that were
        dropped with the rest of their multiplet.
    wanted: the limit that would hold that whole multiplet.
    """

    rank: int
    discarded: float = 0.0
    gap: float = 1.0
    crossing: float = 0.0
    crossing_gap: float = 1.0
    forgone: float = 0.0
    wanted: int = 0


def noise_floor(eps: float) -> float:
    """Values this far below the largest are round-off."""
    return 16 * eps


def multiplet_width(eps: float) -> float:
    """The relative splitting up to which two values count as one multiplet.

    Symmetry makes multiplets exact, but every step adds round-off to their splitting. A smaller
    width would part them after some steps, and a larger one would join states that differ.
    """
    return eps**0.4


def is_apart(larger: Values, smaller: Values, width: float = multiplet_width(_DOUBLE)) -> Any:
    """Whether two values of a spectrum belong to different multiplets; entry by entry."""
    return larger - smaller > width * larger


def choose_rank(
    values: Sequence[float],
    limit: int,
    eps: float,
    tolerance: float | None = None,
    *,
    power: float = 1,
    unseen: float = 0.0,
    margin: float = 0.0,
    min_gap: float = 0.0,
) -> Cut:
    """Keep at most `limit` of the descending `values`, and cut only at a gap.

    values ** power are the weights: power is 1 for a Gram matrix and 2 for singular values.
    `unseen` is the weight of values beyond those given. With a tolerance, keep the fewest states
    that discard no more than that share. Otherwise, give up a state or two for a relative gap of
    more than `margin`, and up to half of them for one of `min_gap`, or for the widest there is.
    """
    if not (len(values) and math.isfinite(sum(values)) and values[0] > 0):
        raise TruncationError(
            "the tensor vanished or overflowed, so it has no states to keep; check the couplings, "
            "or raise the bond dimension"
        )
    # In plain Python, which is several times faster than NumPy on a short spectrum.
    largest, floor, width = values[0], noise_floor(eps), multiplet_width(eps)
    spectrum = [value / largest if value > 0 else 0.0 for value in (*values, 0)]
    weights = spectrum if power == 1 else [value**power for value in spectrum]
    tails = list(accumulate(reversed(weights), initial=unseen / largest**power))[::-1]

    def is_split(rank: int) -> bool:
        return is_apart(spectrum[rank - 1], spectrum[rank] + floor, width)

    possible = filter(is_split, range(1, min(limit, len(values)) + 1))
    gaps = {rank: 1 - spectrum[rank] / spectrum[rank - 1] for rank in possible}
    wanted = next(filter(is_split, range(limit + 1, len(spectrum))), 0)
    if not gaps:
        raise MultipletError(
            f"the {wanted} leading states are degenerate, and keeping only {limit} of them would "
            f"break a symmetry; raise the bond dimension to {wanted} or more"
        )
    most = max(gaps)
    wide = [n for n in gaps if gaps[n] > margin and n >= most - _STATES_FOR_MARGIN]
    enough = [n for n in gaps if tails[n] <= (tolerance or 0.0) * tails[0]]
    rank = enough[0] if enough else max(wide, default=most)
    if min_gap:
        near = {n: gap for n, gap in gaps.items() if n <= rank <= 2 * n}
        rank = max(n for n, gap in near.items() if gap >= min(min_gap, max(near.values())))
    cut = Cut(rank, tails[rank] / tails[0], gaps[rank] if spectrum[rank] > 2 * floor else 1.0)
    if enough or most == limit or not wanted:
        return cut
    return replace(cut, forgone=sum(weights[most:limit]) / tails[0], wanted=wanted)


def choose_across(
    sectors: Sequence[Sequence[float]],
    limit: int,
    eps: float,
    tolerance: float | None = None,
    *,
    power: float = 1,
    unseen: float = 0.0,
    **gaps: float,
) -> tuple[Cut, list[int]]:
    """One cut through the joint spectrum of all sectors, and how many states each one keeps.

    The options are those of `choose_rank`; `gaps` are its `margin` and `min_gap`.
    """
    values = sorted(chain(*sectors), reverse=True)
    cut = choose_rank(values, limit, eps, tolerance, power=power, unseen=unseen, **gaps)
    counts = [bisect_right(sector, -values[cut.rank - 1], key=neg) for sector in sectors]
    total = sum(value**power for value in values) + unseen
    noise = 2 * noise_floor(eps) * values[0]
    edges = [
        (sector[count] ** power / total, 1 - sector[count] / sector[count - 1])
        for sector, count in zip(sectors, counts, strict=True)
        if 0 < count < len(sector) and sector[count] > noise
    ]
    crossing, gap = max(((weight / gap**2, gap) for weight, gap in edges), default=(0.0, 1.0))
    return replace(cut, crossing=crossing, crossing_gap=gap), counts
