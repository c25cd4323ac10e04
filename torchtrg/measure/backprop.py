"""Derivatives by backpropagation: one run serves every coupling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.schemes import HOTRG


def by_backprop(problem: Problem, orders: Orders) -> Derivatives:
    if not orders:
        run = problem.run({})
        return run.ln_z, {}, run.record
    keep = problem.is_tracked
    with torch.inference_mode(False), torch.enable_grad():
        shifts = {name: problem.zero().requires_grad_() for name in orders}
        run = problem.run(shifts)
        more = keep or max(orders.values()) > 1
        firsts = _gradient(run.ln_z, list(shifts.values()), more)
        derivatives = {name: [first] for name, first in zip(shifts, firsts, strict=True)}
        for name, found in derivatives.items():
            while len(found) < orders[name]:
                found += _gradient(found[-1], [shifts[name]], keep or len(found) + 1 < orders[name])
    if keep:
        return run.ln_z, derivatives, run.record
    detached = {name: [value.detach() for value in found] for name, found in derivatives.items()}
    return run.ln_z.detach(), detached, run.record


def by_impurities(problem: Problem, orders: Orders) -> Derivatives:
    """The frames stay those of the pure tensor, so each derivative inserts dT on every site."""
    if not isinstance(problem.scheme, HOTRG):
        raise ValueError("impurity tensors need the frames of HOTRG; use method='backprop'")
    return by_backprop(replace(problem, scheme=problem.scheme._variant(derivative_order=0)), orders)


def _gradient(value: Tensor, shifts: Sequence[Tensor], create_graph: bool) -> list[Tensor]:
    if value.is_complex():
        parts = (_gradient(part, shifts, create_graph) for part in (value.real, value.imag))
        return list(map(torch.complex, *parts))
    if not value.requires_grad:
        return [torch.zeros_like(value) for _ in shifts]
    return list(
        torch.autograd.grad(
            value, shifts, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
    )
