"""Derivatives by finite differences, stabilised so that all runs keep matching subspaces."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.problem import Differentiated, Orders, Problem
from torchtrg.models.shared.inputs import on_lattice
from torchtrg.runtime.context import Choices
from torchtrg.schemes.protocol import Run
from torchtrg.tensors.site import Site

# The stencils of one and of two steps may differ by this share. They differ by far less where ln Z
# is smooth, and by far more across a kink. Set by hand, and checked by the benchmark `methods`.
_SMOOTH = 1e-2
# A site that one shift changes by this share has changed its basis. If larger, frames are matched
# across unlike bases; if smaller, they are not matched where they could be. Set by hand.
_JUMP = 1e-2
_REMEDY = "use method='backprop'"


def by_differences(problem: Problem, orders: Orders) -> Differentiated:
    """Five-point stencils, whose outer runs replay the central one's directions, ranks, frames."""
    if not orders:
        return by_backprop(problem, orders)
    if max(orders.values()) > 2:
        raise ValueError(f"finite differences go up to second order; {_REMEDY}")
    zero, derivatives = problem.zero(), {}
    eps = _resolution(problem)
    for name, order in orders.items():
        step = step_for(problem, name)
        with torch.no_grad():
            runs = _stencil(problem, name, [zero + k * step for k in (0, 1, -1, 2, -2)])
        z, up, down, far_up, far_down = (run.ln_z for run in runs)
        problem = replace(problem, start=runs[0].solution)
        estimates = [
            ((up - down) / (2 * step), (far_up - far_down) / (4 * step)),
            ((up - 2 * z + down) / step**2, (far_up - 2 * z + far_down) / (2 * step) ** 2),
        ][:order]
        derivatives[name] = [(4 * near - far) / 3 for near, far in estimates]
        for k, (near, far) in enumerate(estimates, start=1):
            if abs(near - far) > _SMOOTH * abs(near) + 64 * eps * max(abs(z.item()), 1) / step**k:
                cause = f"ln Z is not smooth in {name} on the scale {step:.0e}"
                warn("not_smooth", f"{cause}, so its finite differences are doubtful", _REMEDY)
    return runs[0], derivatives


def step_for(problem: Problem, name: str) -> float:
    size = abs(problem.couplings[name].item()) if name == "beta" else 1.0
    return (size or 1.0) * _resolution(problem) ** (1 / 4)


def _resolution(problem: Problem) -> float:
    """How far ln Z jitters from one run to the next."""
    return max(torch.finfo(problem.zero().dtype).eps, problem.traits.noise)


def _stencil(problem: Problem, name: str, shifts: list[Tensor]) -> list[Run]:
    """The runs at these shifts. The first makes all choices, and the others start from it."""
    problem = replace(problem, input=problem.model.with_fixed_links())
    sites = [_site(problem, name, shift) for shift in shifts]
    # A shift that breaks a symmetry changes the sectors, and then no run may use them.
    symmetry = problem.scheme.symmetry and len({_structure(problem, name, s) for s in shifts}) == 1
    choices = Choices(same_basis=all(_have_one_basis(sites[0], site) for site in sites[1:]))
    request = problem.scheme.request._replace(choices=choices)
    problem = problem.with_options(request=request, symmetry=symmetry)
    runs = [problem.run({name: shifts[0]})]
    if runs[0].solution is None and any(site.sizes != sites[0].sizes for site in sites):
        raise ValueError(
            f"the number of states on a link changes with {name} right here (as at beta = 0), so "
            f"finite differences cannot compare their runs; move {name} slightly, say by 1e-3"
        )
    for shift in shifts[1:]:
        choices.rewind()
        runs.append(replace(problem, start=runs[0].solution).run({name: shift}))
    return runs


def _structure(problem: Problem, name: str, shift: Tensor) -> object:
    state = problem.first_state({name: shift})
    return getattr(state, "mirrors", ()), tuple(tensor.legs for tensor in state.tensors.values())


def _site(problem: Problem, name: str, shift: Tensor) -> Site:
    return problem.scheme.site_of(on_lattice(problem.shifted({name: shift}), problem.shape))


def _have_one_basis(site: Site, other: Site) -> bool:
    """A model splits its links in another basis once a shift breaks its symmetry."""
    pairs = ((a.data, b.data) for a, b in zip(site.factors, other.factors, strict=True))
    # Halves whose bonds differ come from a finer quadrature of the same states.
    return all(a.shape != b.shape or (a - b).abs().max() < _JUMP * a.abs().max() for a, b in pairs)
