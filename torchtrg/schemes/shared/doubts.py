"""Checks of a finished run that cost next to nothing, and catch what truncation got wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torchtrg.linalg.rank import WIDE_GAP
from torchtrg.schemes.shared.state import Iteration, Record

# Step k enters ln Z per site with the weight 2^-k. A loss that then weighs less is harmless.
_HARMLESS = 1e-2
_MOST = 0.5
_CRAMPED = 0.04
_LITTLE_SURVIVES, _USUALLY_SURVIVES = 0.03, 0.2
_EARLY_STEPS = 7
_OUT_OF_BOUNDS = 1e-3


def of_cuts(record: Record, tolerated: float) -> Iterator[str]:
    """The first cut that lost too much; or else the cuts together, if they lost too much.

    tolerated: the mean share that the cuts after the first step may drop. What the first one drops
        is mostly local, and says little about the error.
    """
    for number, step in enumerate(record):
        if math.ldexp(step.forgone, -number) > _CRAMPED:
            yield (
                f"step {number} dropped {step.heaviest:.0%} of the weight, because a multiplet of "
                f"equal states does not fit; raise the bond dimension to {step.wanted} or more"
            )
            return
        if step.heaviest > _MOST and math.ldexp(step.heaviest, -number) > _HARMLESS:
            yield (
                f"a cut of step {number} dropped {step.heaviest:.0%} of the weight; raise the "
                "bond dimension"
            )
            return
    mean = sum(math.ldexp(step.heaviest, -k) for k, step in enumerate(record) if k)
    if mean > tolerated:
        yield (
            f"the early cuts drop {mean:.1%} of the weight on average, which for this scheme "
            "tends to put ln Z off in its third decimal or worse; raise the bond dimension"
        )


def uncancelled(record: Record) -> float:
    """By how much less a plane's cuts may lose, because signs cancel as a short side closes."""
    return min([1.0, *(step.survival / _USUALLY_SURVIVES for step in record[:_EARLY_STEPS])])


def of_closing(record: Record, eps: float) -> Iterator[str]:
    """A boundary that leaves little of a block magnifies all errors made before it was closed."""
    error, survival = eps ** (2 / 3), 1.0
    for number, step in enumerate(record):
        error = max(error, math.sqrt(step.heaviest) * survival)
        survival *= step.survival if step.survival < _LITTLE_SURVIVES else 1.0
        if survival < min(10 * error, 1):
            yield (
                f"closing the boundary at step {number} leaves {survival:.0e} of the weight, too "
                "little beside what truncation and round-off have lost: the lattice frustrates "
                "the order, or signs cancel; choose sides that fit the order, or raise the bond "
                "dimension"
            )
            return


def of_convergence(last: Iteration, scheme: str) -> Iterator[str]:
    if not last.converged:
        yield (
            f"{scheme} has not converged: the residual is {last.residual:.0e}. Allow it more "
            "iterations, or try another bond dimension; if the order has a period above two, or "
            "the weights' signs cancel, use HOTRG"
        )


def of_bounds(ln_z: float, low: float, high: float) -> Iterator[str]:
    """`low` and `high` are rigorous bounds on ln Z per site."""
    if not low - _OUT_OF_BOUNDS <= ln_z <= high + _OUT_OF_BOUNDS:
        side = f"at least {low:.6g}" if ln_z < low else f"at most {high:.6g}"
        yield (
            f"ln Z per site came out as {ln_z:.6g}, but these positive weights make it {side}; "
            "the truncation lost states that matter, so raise the bond dimension"
        )


def of_high_derivatives(record: Record) -> Iterator[str]:
    """Kept and dropped states mix as 1 / gap, and the k-th derivative as its k-th power."""
    for number, step in enumerate(record):
        if step.gap < WIDE_GAP / 3:
            yield (
                f"step {number} cuts between two states that lie only {step.gap:.1%} "
                "apart, which spoils derivatives beyond the third; give the scheme "
                f"min_gap={WIDE_GAP}, or another bond dimension"
            )
            return
