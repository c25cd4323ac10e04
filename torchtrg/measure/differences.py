"""Derivatives by finite differences, stabilised so that all runs keep matching subspaces."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.runtime.context import Choices
from torchtrg.schemes.shared.base import Run
from torchtrg.schemes.shared.state import Record

_SMOOTH = 1e-2


def by_differences(problem: Problem, orders: Orders) -> Derivatives:
    """Five-point stencils, whose outer runs replay the central one's directions, ranks, frames."""
    if not orders:
        return by_backprop(problem, orders)
    if max(orders.values()) > 2:
        raise ValueError("finite differences go up to second order; use method='backprop'")
    zero, derivatives = problem.zero(), {}
    eps = problem.scheme.resolution(zero.dtype)
    for name, order in orders.items():
        step = step_for(problem, name)
        with torch.no_grad():
            values, record = _stencil(problem, name, [zero + k * step for k in (0, 1, -1, 2, -2)])
        z, up, down, far_up, far_down = values
        estimates = [
            ((up - down) / (2 * step), (far_up - far_down) / (4 * step)),
            ((up - 2 * z + down) / step**2, (far_up - 2 * z + far_down) / (2 * step) ** 2),
        ][:order]
        derivatives[name] = [(4 * near - far) / 3 for near, far in estimates]
        for k, (near, far) in enumerate(estimates, start=1):
            if abs(near - far) > _SMOOTH * abs(near) + 64 * eps * max(abs(z.item()), 1) / step**k:
                doubt = (
                    f"ln Z is not smooth in {name} on the scale {step:.0e}, so its finite "
                    "differences are doubtful; use method='backprop'"
                )
                checks.warn([doubt])
    return z, derivatives, record


def step_for(problem: Problem, name: str) -> float:
    size = abs(problem.couplings[name].item()) if name == "beta" else 1.0
    return (size or 1.0) * problem.scheme.resolution(problem.zero().dtype) ** (1 / 4)


def _stencil(problem: Problem, name: str, shifts: list[Tensor]) -> tuple[list[Tensor], Record]:
    choices = Choices()
    runs: list[Run] = []
    # A shift that breaks a symmetry changes the sectors, and then no run may use them.
    structures = {_structure(problem, name, shift) for shift in shifts}
    scheme = problem.scheme.with_options(
        choices=choices, symmetry=problem.scheme.symmetry and len(structures) == 1
    )
    for shift in shifts:
        runs.append(replace(problem, scheme=scheme.aside() if runs else scheme).run({name: shift}))
        choices.rewind()
    return [run.ln_z for run in runs], runs[0].record


def _structure(problem: Problem, name: str, shift: Tensor) -> object:
    state = problem.start({name: shift})
    return state.mirrors, tuple(tensor.legs for tensor in state.tensors.values())
