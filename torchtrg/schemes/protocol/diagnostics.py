"""Checks of a run that cost next to nothing, and catch what truncation got wrong.

The limits trade wrong results that pass against good ones that are flagged. They were set on the
models of `scripts/check_random_models.py`. Step k enters ln Z per site with the weight 2^-k.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtrg.diagnostics import Diagnostic, collected
from torchtrg.linalg.rank import WIDE_GAP
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.schemes.protocol.record import Record

# One cut may drop more than the first share only if, times 2^-k, that is less than the second.
_MOST, _HARMLESS = 0.5, 1e-2
# The weight, times 2^-k, that may be given up because its multiplet does not fit.
_MOST_FORGONE = 0.04
# The share of a block's norm that closing a boundary leaves: where it starts to magnify errors, and
# what is usual without signs.
_LITTLE_SURVIVES, _USUALLY_SURVIVES = 0.03, 0.2
# A side that closes within this many steps is short enough for its signs to cancel.
_EARLY_STEPS = 7
# How far ordinary truncation may put ln Z outside a bound that is nearly attained.
_OUT_OF_BOUNDS = 1e-3


def of_cuts(record: Record, tolerated: float) -> Iterator[Diagnostic]:
    """The first cut that lost too much; or else the cuts together, if they lost too much.

    Args:
        tolerated: The mean share that the cuts after the first step may drop. What the first one
            drops is mostly local, and says little about the error.
    """
    for number, step in enumerate(record):
        lost = f"step {number} dropped {step.heaviest:.0%} of the weight"
        if math.ldexp(step.forgone, -number) > _MOST_FORGONE:
            cause = f"{lost}, because a multiplet of equal states does not fit"
            remedy = f"raise the bond dimension to {step.wanted} or more"
            yield Diagnostic("multiplet", cause, remedy)
            return
        if step.heaviest > _MOST and math.ldexp(step.heaviest, -number) > _HARMLESS:
            yield Diagnostic("heavy_cut", f"a cut of {lost}", "raise the bond dimension")
            return
    mean = sum(math.ldexp(step.heaviest, -k) for k, step in enumerate(record) if k)
    if mean > tolerated:
        yield Diagnostic(
            "heavy_cuts",
            f"the early cuts drop {100 * mean:.2g}% of the weight on average, which for this "
            "scheme tends to put ln Z off in its third decimal or worse",
            "raise the bond dimension",
        )


def uncancelled(record: Record) -> float:
    """By how much less a plane's cuts may lose, because signs cancel as a short side closes."""
    return min([1.0, *(step.survival / _USUALLY_SURVIVES for step in record[:_EARLY_STEPS])])


def of_closing(record: Record, eps: float) -> Iterator[Diagnostic]:
    """A boundary that leaves little of a block magnifies all errors made before it was closed."""
    error, survival = eps ** (2 / 3), 1.0
    for number, step in enumerate(record):
        error = max(error, math.sqrt(step.heaviest) * survival)
        survival *= step.survival if step.survival < _LITTLE_SURVIVES else 1.0
        if survival < min(10 * error, 1):
            yield Diagnostic(
                "cancellation",
                f"closing the boundary at step {number} leaves {survival:.0e} of the weight, too "
                "little beside what truncation and round-off have lost: the lattice frustrates "
                "the order, or signs cancel",
                "choose sides that fit the order, or raise the bond dimension",
            )
            return


def of_bounds(
    model: ModelLike, shape: Sequence[float], bond_dim: int, ln_z: Tensor
) -> Iterator[Diagnostic]:
    """ln Z per site, against the rigorous bounds that positive weights imply."""
    if ln_z.is_complex():
        return
    with torch.no_grad(), collected():
        if isinstance(model, Model):
            low, high = model.on_lattice(shape).ln_z_bounds(shape, bond_dim)
        else:
            low, high = site_of(model, bond_dim, 0).ln_z_bounds(shape)
    if not low - _OUT_OF_BOUNDS <= (value := ln_z.item()) <= high + _OUT_OF_BOUNDS:
        remedy = "the truncation lost states that matter, so raise the bond dimension"
        yield Diagnostic("bounds", out_of_range("ln Z per site", value, low, high), remedy)


def out_of_range(name: str, value: float, low: float, high: float) -> str:
    """The cause of a diagnostic, for a value that positive weights do not allow."""
    side = f"at least {low + 0.0:.6g}" if value < low else f"at most {high + 0.0:.6g}"
    return f"{name} came out as {value:.6g}, but these positive weights make it {side}"


def of_high_derivatives(record: Record) -> Iterator[Diagnostic]:
    """Kept and dropped states mix as 1 / gap, and the k-th derivative as its k-th power."""
    for number, step in enumerate(record):
        if step.gap < WIDE_GAP / 3:
            yield Diagnostic(
                "narrow_gap",
                f"step {number} cuts between two states that lie only {step.gap:.1%} apart, which "
                "spoils derivatives beyond the third",
                f"give the scheme min_gap={WIDE_GAP}, or another bond dimension",
            )
            return
