"""Checks of observables: against their ranges, against round-off, and across a narrow cut."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import QUANTITIES, Point
from torchtrg.schemes.shared.state import Iteration, Record

# A crossing that weighs less, by 2^-k as step k enters ln Z, or whose gap is wider, bent the 2D
# Ising specific heat no more than truncation does anyway, in 240 runs from D = 6 to 16.
_CROSSING, _NARROW_GAP = 2e-3, 0.025
CLEAR_GAP = 0.1
"""A run whose cuts lie at gaps this wide is clear of any crossing."""
# Second derivatives may differ this much between two cuts, in two dimensions and above.
_KINK_IN_A_PLANE, _KINK_ABOVE = 1e-2, 0.2
_OUT_OF_RANGE = 1e-3
_NOISY = 1e-2
# The stiffness of 2D O(2) falls by 0.5% for each tolerated loss that the steps add up to.
_STIFF, _WINDING_LOSS = 0.05, 6
_ORDERED = 1e-2  # the square of the magnetization
_DOUBLE_EPS = torch.finfo(torch.float64).eps


def of_ranges(
    problem: Problem, point: Point, found: Mapping[str, Tensor], record: Record
) -> Iterator[str]:
    """Observables that lie outside what the model's positive weights allow."""
    if point.z.is_complex():
        return
    # A fixed point knows how blurred its averages are, which a zero must be allowed to be.
    last = record[-1] if record else None
    blur = math.sqrt(last.discarded) if isinstance(last, Iteration) else 0.0
    for name, tensor in found.items():
        value, (low, high) = tensor.item(), _range(problem, point, name)
        slack = _OUT_OF_RANGE * abs(value) + max(1e-6, 1e3 * _eps(point), blur) * _scale(point)
        if not low - slack <= value <= high + slack:
            side = f"at least {low + 0.0:.6g}" if value < low else f"at most {high + 0.0:.6g}"
            yield (
                f"{name} came out as {value:.6g}, but these positive weights make it {side}; the "
                "truncation is too coarse for it, so raise the bond dimension"
            )


def of_round_off(
    point: Point, found: Mapping[str, Tensor], steps: Mapping[str, float]
) -> Iterator[str]:
    """Observables that round-off swamps. `steps` are those of finite differences, if any."""
    eps = _eps(point)
    for name, tensor in found.items():
        for coupling, order in _derivative_behind(name):
            size = max(abs(point.z.item()), 1)
            if coupling in steps:
                noise = 4 * eps * size / steps[coupling] ** order
            elif coupling == "beta":
                # Weights are computed in double precision. Small ones keep their own digits, until
                # they fall below the round-off of the large ones.
                beta = abs(point.beta.item())
                noise = eps if beta < 8 * eps else max(eps * min(beta, 1), _DOUBLE_EPS)
            else:
                continue
            spread = abs(_with(point, name, noise) - _with(point, name, 0.0))
            value = abs(tensor.item())
            # Zero to within round-off is a good answer, where that is small on the natural scale.
            if spread > max(_NOISY * value, max(1e-9, 1e3 * eps) * _scale(point)):
                remedy = "method='backprop'" if steps else "float64, or a less extreme beta"
                yield f"{name} is {value:.1e}, but round-off is about {spread:.0e}; use {remedy}"


def of_stiffness(problem: Problem, found: Mapping[str, Tensor], record: Record) -> Iterator[str]:
    """Currents that wind around the lattice lose at every step, the last as much as the first."""
    names = ["helicity_modulus"]
    if problem.couplings.get("mu") == 0:  # then it is the stiffness along time
        names.append("number_susceptibility")
    loss = sum(step.heaviest for step in record) / problem.scheme.tolerated_loss(len(problem.shape))
    for name in names:
        if name in found and abs(found[name].item()) > _STIFF and loss > _WINDING_LOSS:
            yield (
                f"{name} counts currents around the whole lattice, and over {len(record)} steps "
                "the cuts have lost enough of them to make it several percent low; raise the bond "
                "dimension, or take a smaller lattice"
            )


def has_narrow_crossing(record: Record) -> bool:
    """Where two states nearly cross at a cut, ln Z has a rounded kink that the exact one lacks."""
    return any(
        step.crossing_gap < _NARROW_GAP and math.ldexp(step.crossing, -number) > _CROSSING
        for number, step in enumerate(record)
    )


def may_part_ground_states(point: Point, record: Record) -> bool:
    """Whether the phase is ordered, and a cut may run between the copies of a state.

    Each ground state has its copy, and they are nearly degenerate. A field mixes them in proportion
    to the volume of a block, so such a cut can put the susceptibility off by any factor.
    """
    variance = abs(point.d("h", 2).item()) / abs(point.beta.item()) ** 2
    is_ordered = variance > _ORDERED * math.prod(point.shape)
    return is_ordered and any(step.gap < 2 * _NARROW_GAP for step in record)


def differ(value: complex, other: complex, point: Point) -> bool:
    """Whether two second derivatives differ by more than two fair truncations would."""
    tolerance = _KINK_IN_A_PLANE if len(point.shape) <= 2 else _KINK_ABOVE
    return not abs(value - other) <= tolerance * abs(other) + max(1e-6, 1e3 * _eps(point))


def of_kinks(point: Point, wide: Point, found: Mapping[str, Tensor]) -> Iterator[str]:
    """Second derivatives that change when the cuts move to wide gaps, as they did for `wide`."""
    for name in found:
        if any(order == 2 for _, order in _derivative_behind(name)):
            value, other = found[name].item(), QUANTITIES[name].formula(wide).item()
            if differ(value, other, point):
                yield (
                    f"{name} is {value:.6g}, but {other:.6g} if every cut moves to a wider gap: "
                    "two states nearly cross at a cut, which bends ln Z; try a neighbouring bond "
                    "dimension"
                )


def _derivative_behind(name: str) -> list[tuple[str, int]]:
    """The coupling and order of the one derivative that an observable is proportional to."""
    needs = [(coupling, order) for coupling, order in QUANTITIES[name].needs.items() if order]
    return [] if name in ("entropy", "binder") else needs


def _range(problem: Problem, point: Point, name: str) -> tuple[float, float]:
    if name == "binder":  # <M^4> is at least <M^2>^2
        is_positive = math.isfinite(problem.derivative_range("h", 2)[0])
        return -math.inf, 2 / 3 if is_positive else math.inf
    for coupling, order in _derivative_behind(name):
        low, high = sorted(_with(point, name, d) for d in problem.derivative_range(coupling, order))
        return low, high
    return -math.inf, math.inf


def _with(point: Point, name: str, derivative: float) -> float:
    """The observable, were its derivative this."""
    ((coupling, order),) = _derivative_behind(name)
    tensor = torch.tensor(derivative, dtype=torch.float64, device=point.z.device)
    return QUANTITIES[name].formula(replace(point, derivatives={coupling: [tensor] * order})).item()


def _eps(point: Point) -> float:
    return torch.finfo(point.z.dtype).eps


def _scale(point: Point) -> float:
    """At high temperature, observables are small in proportion to beta."""
    return min(abs(point.beta.item()), 1.0) if "beta" in point.couplings else 1.0
