"""Derivatives by backpropagation: one run serves every coupling."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtrg import scheme_table
from torchtrg.measure.forward_mode import by_forward_mode
from torchtrg.measure.problem import Differentiated, Orders, Problem
from torchtrg.tensors.autodiff import is_transformed


def by_backprop(problem: Problem, orders: Orders) -> Differentiated:
    if not orders:
        return problem.run({}), {}
    # Within `torch.func`, no tensor may be told to require a gradient.
    if is_transformed(problem.zero()):
        if not problem.scheme.derivative_order:
            raise ValueError("torch.func cannot follow impurity tensors; use method='backprop'")
        return by_forward_mode(problem, orders)
    keep = problem.is_tracked
    with torch.inference_mode(False), torch.enable_grad():
        shifts = {name: problem.zero().requires_grad_() for name in orders}
        run = problem.run(shifts)
        # The last pass frees the graph as it goes, which lowers the peak of memory.
        passes = [(name, k) for name, order in orders.items() for k in range(2, order + 1)]
        more = keep or bool(passes)
        firsts = _gradient(run.ln_z, list(shifts.values()), more, more)
        derivatives = {name: [first] for name, first in zip(shifts, firsts, strict=True)}
        for name, k in passes:
            found, again = derivatives[name], keep or (name, k) != passes[-1]
            found += _gradient(found[-1], [shifts[name]], keep or k < orders[name], again)
    if keep:
        return run, derivatives
    detached = {name: [value.detach() for value in found] for name, found in derivatives.items()}
    return replace(run, ln_z=run.ln_z.detach()), detached


def by_impurities(problem: Problem, orders: Orders) -> Differentiated:
    """The frames stay those of the pure tensor, so each derivative inserts dT on every site."""
    if not problem.traits.frozen_frames:
        able = scheme_table.titles_having("frozen_frames")
        raise ValueError(f"impurity tensors need the frames of {able}; use method='backprop'")
    return by_backprop(problem.with_options(derivative_order=0), orders)


def _gradient(value: Tensor, shifts: Sequence[Tensor], create: bool, retain: bool) -> list[Tensor]:
    if value.is_complex():
        real = _gradient(value.real, shifts, create, retain=True)
        return list(map(torch.complex, real, _gradient(value.imag, shifts, create, retain)))
    if not value.requires_grad:
        return [torch.zeros_like(value) for _ in shifts]
    gradient = partial(torch.autograd.grad, materialize_grads=True)
    return list(gradient(value, shifts, retain_graph=retain, create_graph=create))
