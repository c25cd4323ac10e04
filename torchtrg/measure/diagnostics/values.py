"""Checks of observables: against their ranges, against round-off, and across a narrow cut.

The limits trade wrong values that pass against good ones that are flagged. Unless a comment says
more, they were set by hand, and are checked by `scripts/check_random_models.py`.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.diagnostics import Diagnostic
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import TILT, Derivatives, quantity
from torchtrg.schemes.protocol import Iteration, Record
from torchtrg.schemes.protocol.diagnostics import out_of_range

Found = Mapping[str, Tensor]
Compute = Callable[[Problem, list[str]], Found]
"""Gives the observables of another problem, for a check to compare with."""
# A crossing that weighs less, by 2^-k as step k enters ln Z, or whose gap is wider, changed the 2D
# Ising specific heat no more than truncation does anyway, in 240 runs from D = 6 to 16.
_CROSSING, _NARROW_GAP = 2e-3, 0.025
CLEAR_GAP = 0.1
"""A run whose cuts lie at gaps this wide is clear of any crossing. Wider gaps cost more states."""
# Second derivatives may differ this much between two cuts, in two dimensions and above.
_KINK_IN_A_PLANE, _KINK_ABOVE = 1e-2, 0.2
# The share of itself by which truncation may put a value outside its range; and the most by which
# blocking may put a zero there.
_OUT_OF_RANGE = 1e-3
# The share of a value that round-off may reach.
_NOISY = 1e-2
# A stiffness above the first number is flagged once the losses of all steps add up to the second,
# in tolerated losses. That of 2D O(2) falls by 0.5% for each.
_STIFF, _WINDING_LOSS = 0.05, 6
# A square of the magnetization above this counts as order.
_ORDERED = 1e-2
_DOUBLE_EPS = torch.finfo(torch.float64).eps


def of_ranges(
    problem: Problem, at: Derivatives, found: Found, record: Record
) -> Iterator[Diagnostic]:
    """Observables that lie outside what the model's positive weights allow."""
    if at.z.is_complex():
        return
    # A zero must be allowed to be as blurred as the truncation makes any value.
    last = record[-1] if record else None
    blur = min(math.sqrt(record.weighted_loss), _OUT_OF_RANGE)
    blur = math.sqrt(last.discarded) if isinstance(last, Iteration) else blur
    for name, tensor in found.items():
        value, (low, high) = tensor.item(), _range(problem, at, name)
        slack = _OUT_OF_RANGE * abs(value) + max(1e-6, 1e3 * _eps(at), blur) * _scale(at)
        if not low - slack <= value <= high + slack:
            remedy = "the truncation is too coarse for it, so raise the bond dimension"
            yield Diagnostic("range", out_of_range(name, value, low, high), remedy)


def of_round_off(at: Derivatives, found: Found, steps: Mapping[str, float]) -> Iterator[Diagnostic]:
    """Observables that round-off swamps. `steps` are those of finite differences, if any."""
    eps = _eps(at)
    for name, tensor in found.items():
        coupling, order = _derivative_behind(name)
        if coupling in steps:
            noise = 4 * eps * max(abs(at.z.item()), 1) / steps[coupling] ** order
        elif coupling == "beta":
            # Weights are computed in double precision. Small ones keep their own digits, until
            # they fall below the round-off of the large ones.
            beta = abs(at.beta.item())
            noise = eps if beta < 8 * eps else max(eps * min(beta, 1), _DOUBLE_EPS)
        else:
            continue
        spread, value = abs(_with(at, name, noise)), abs(tensor.item())
        # Zero to within round-off is a good answer, where that is small on the natural scale.
        if spread > max(_NOISY * value, max(1e-9, 1e3 * eps) * _scale(at)):
            cause = f"{name} is {value:.1e}, but round-off is about {spread:.0e}"
            remedy = "method='backprop'" if steps else "float64, or a less extreme beta"
            yield Diagnostic("round_off", cause, f"use {remedy}")


def of_stiffness(problem: Problem, found: Found, record: Record) -> Iterator[Diagnostic]:
    """Currents that wind around the lattice lose at every step, the last as much as the first."""
    # At mu = 0, the second derivative in mu is the stiffness along time.
    stiffnesses = [(TILT, 2), *[("mu", 2)] * bool(problem.couplings.get("mu") == 0)]
    loss = sum(step.heaviest for step in record) / problem.traits.tolerated_loss
    for name, value in found.items():
        if _derivative_behind(name) in stiffnesses and abs(value) > _STIFF and loss > _WINDING_LOSS:
            yield Diagnostic(
                "stiffness",
                f"{name} counts currents around the whole lattice, and over {len(record)} steps "
                "the cuts have lost enough of them to make it several percent low",
                "raise the bond dimension, or take a smaller lattice",
            )


def has_narrow_crossing(record: Record) -> bool:
    """Where two states nearly cross at a cut, ln Z has a rounded kink that the exact one lacks."""
    return any(
        step.crossing_gap < _NARROW_GAP and math.ldexp(step.crossing, -number) > _CROSSING
        for number, step in enumerate(record)
    )


def may_part_ground_states(problem: Problem, at: Derivatives, record: Record) -> bool:
    """Whether the phase is ordered, and a cut may run between the copies of a state.

    Each ground state has its copy, and they are nearly degenerate. A field mixes them in proportion
    to the volume of a block, so such a cut can put the susceptibility off by any factor.
    """
    variance = abs(at.d("h", 2).item()) / abs(field_scale(at)) ** 2
    is_ordered = variance > _ORDERED * math.prod(problem.shape)
    return is_ordered and any(step.gap < 2 * _NARROW_GAP for step in record)


def differ(problem: Problem, value: Tensor, other: Tensor) -> bool:
    """Whether two second derivatives differ by more than two fair truncations would."""
    tolerance = _KINK_IN_A_PLANE if len(problem.shape) <= 2 else _KINK_ABOVE
    noise = max(1e-6, 1e3 * torch.finfo(value.dtype).eps)
    return not abs(value.item() - other.item()) <= tolerance * abs(other.item()) + noise


def of_crossings(problem: Problem, again: Derivatives, found: Found) -> Iterator[Diagnostic]:
    """Second derivatives that differ in a run whose ln Z has its kinks elsewhere."""
    for name in (name for name in found if _derivative_behind(name)[1] == 2):
        if differ(problem, found[name], other := quantity(name).formula(again)):
            yield Diagnostic(
                "crossing",
                f"{name} is {found[name].item():.6g}, but {other.item():.6g} with slightly other "
                "cuts: the truncation bends ln Z here, as where two states nearly cross at a cut",
                "try a neighbouring bond dimension",
            )


def field_scale(at: Derivatives) -> complex:
    """What multiplies the field h in the weights: beta, unless the model has none or it is 0."""
    return (at.beta.item() if "beta" in at.couplings else 0) or 1.0


def _derivative_behind(name: str) -> tuple[str, int]:
    """The coupling and order of the derivative that an observable is proportional to, if any."""
    own = quantity(name)
    return max(own.needs.items(), key=lambda pair: pair[1]) if own.is_proportional else ("", 0)


def _range(problem: Problem, at: Derivatives, name: str) -> tuple[float, float]:
    if name == "binder":  # <M^4> is at least <M^2>^2
        is_positive = math.isfinite(problem.derivative_range("h", 2)[0])
        return -math.inf, 2 / 3 if is_positive else math.inf
    if not quantity(name).is_proportional:
        return -math.inf, math.inf
    ends = [_with(at, name, end) for end in problem.derivative_range(*_derivative_behind(name))]
    return min(ends), max(ends)


def _with(at: Derivatives, name: str, derivative: float) -> float:
    """The observable, were its derivative this."""
    coupling, order = _derivative_behind(name)
    tensor = torch.tensor(derivative, dtype=torch.float64, device=at.z.device)
    return quantity(name).formula(replace(at, by_coupling={coupling: [tensor] * order})).item()


def _eps(at: Derivatives) -> float:
    return torch.finfo(at.z.dtype).eps


def _scale(at: Derivatives) -> float:
    """At high temperature, observables are small in proportion to beta."""
    return min(abs(at.beta.item()), 1.0) if "beta" in at.couplings else 1.0
