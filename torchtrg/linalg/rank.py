"""Choosing how many states to keep: a pure function of the spectrum.

Simply keeping D states can part a multiplet, which breaks a symmetry, or keep round-off, whose
derivatives are noise. The choice also yields the figures that the record of a run shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

WIDE_GAP = 0.3
"""Across a relative gap this wide, even fourth derivatives of the kept states stay tame."""
_MARGIN_PRICE = 2


@dataclass(frozen=True)
class Cut:
    """Where a spectrum was cut.

    discarded: the share of the squared norm that was dropped.
    gap: 1 - (first dropped value) / (last kept value); 1 if nothing above round-off was dropped.
    crossing: the weight of a sector's first dropped state over its squared gap, at most. States of
        one sector mix as a coupling moves, and this measures how far that can bend ln Z.
    crossing_gap: the gap of that sector.
    forgone: the share of the squared norm in states that the limit had room for, but that were
        dropped with the rest of their multiplet. wanted: the limit that would hold all of it.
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


def choose_rank(
    values: Sequence[float],
    limit: int,
    eps: float,
    tolerance: float | None = None,
    *,
    power: int = 1,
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
    spectrum = np.append(np.maximum(values, 0.0), 0.0)
    if not (np.isfinite(spectrum).all() and spectrum[0] > 0):
        raise ArithmeticError(
            "the tensor vanished or overflowed, so it has no states to keep; check the couplings, "
            "or raise the bond dimension"
        )
    spectrum /= (largest := spectrum[0])
    weights = spectrum**power
    tails = np.cumsum(weights[::-1])[::-1] + unseen / largest**power
    floor = noise_floor(eps)
    # Symmetry makes multiplets exact, but every step adds round-off to their splitting.
    splits = spectrum[:-1] - spectrum[1:] > eps**0.4 * spectrum[:-1] + floor
    ranks = np.flatnonzero(splits) + 1
    possible = ranks[ranks <= limit]
    if not len(possible):
        raise ValueError(
            f"the {ranks[0]} leading states are degenerate, and keeping only {limit} of them would "
            f"break a symmetry; raise the bond dimension to {ranks[0]} or more"
        )
    gaps = 1 - spectrum[possible] / spectrum[possible - 1]
    wide = possible[(gaps > margin) & (possible >= possible[-1] - _MARGIN_PRICE)]
    enough = possible[tails[possible] <= (tolerance or 0.0) * tails[0]]
    rank = int(enough[0] if len(enough) else wide[-1] if len(wide) else possible[-1])
    if min_gap:
        near = (possible <= rank) & (2 * possible >= rank)
        rank = int(possible[near & (gaps >= min(min_gap, gaps[near].max()))][-1])
    gap = 1 - spectrum[rank] / spectrum[rank - 1] if spectrum[rank] > 2 * floor else 1.0
    cut = Cut(rank, float(tails[rank] / tails[0]), float(gap))
    if len(enough) or possible[-1] == limit or len(possible) == len(ranks):
        return cut
    forgone = weights[possible[-1] : limit].sum() / tails[0]
    return replace(cut, forgone=float(forgone), wanted=int(ranks[len(possible)]))


def choose_across(
    sectors: Sequence[Sequence[float]],
    limit: int,
    eps: float,
    tolerance: float | None = None,
    *,
    power: int = 1,
    unseen: float = 0.0,
    margin: float = 0.0,
    min_gap: float = 0.0,
) -> tuple[Cut, list[int]]:
    """One cut through the joint spectrum of all sectors, and how many states each one keeps."""
    values = np.concatenate([*sectors, []])
    order = np.argsort(-values, kind="stable")
    spectrum, gaps = values[order].tolist(), {"margin": margin, "min_gap": min_gap}
    cut = choose_rank(spectrum, limit, eps, tolerance, power=power, unseen=unseen, **gaps)
    owners = np.repeat(np.arange(len(sectors)), [len(sector) for sector in sectors])
    counts = np.bincount(owners[order[: cut.rank]], minlength=len(sectors)).tolist()
    total, noise = float((values**power).sum()) + unseen, 2 * noise_floor(eps) * values.max()
    edges = [
        (sector[count] ** power / total, 1 - sector[count] / sector[count - 1])
        for sector, count in zip(sectors, counts, strict=True)
        if 0 < count < len(sector) and sector[count] > noise
    ]
    crossing, gap = max(((weight / gap**2, gap) for weight, gap in edges), default=(0.0, 1.0))
    return replace(cut, crossing=crossing, crossing_gap=gap), counts
