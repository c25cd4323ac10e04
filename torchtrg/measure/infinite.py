"""What observables mean on an infinite lattice.

Without a field, an ordered phase has a kink in ln Z. Derivatives in the field are then those at
h -> 0+, and so those of the one pure state that a field prefers.
"""

from collections.abc import Collection
from dataclasses import replace

from torch import Tensor

from torchtrg import scheme_table
from torchtrg.diagnostics import collected
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import Derivatives
from torchtrg.models import Model
from torchtrg.schemes.protocol.lattice import infinite


def check_names(problem: Problem, names: list[str]) -> None:
    is_infinite = infinite(problem.shape)
    if is_infinite and "binder" in names:
        raise ValueError("binder is 0 or 2/3 on an infinite lattice; give the sides a size")
    if not is_infinite and "spontaneous_magnetization" in names:
        raise ValueError(
            "no symmetry breaks on a finite lattice, so spontaneous_magnetization needs infinite "
            "sides, as in the shape (inf, inf)"
        )
    if "correlation_length" in names and not problem.traits.spin_impurities:
        raise ValueError(
            f"correlation_length needs {scheme_table.titles_having('spin_impurities')}, on an "
            "infinite plane or cube; for a chain, or a strip whose width is a power of two, use "
            "`spectrum`"
        )


def at_kink(problem: Problem, orders: Collection[str]) -> bool:
    """Whether a derivative in the field could depend on the side that it is taken from."""
    return "h" in orders and len(infinite(problem.shape)) >= 2 and not problem.couplings["h"]


def in_small_field(problem: Problem) -> Problem:
    """The problem with the symmetry-breaking field, which only double precision can feel."""
    double = replace(problem, input=problem.model.in_double_precision())
    return double.with_couplings(h=double.couplings["h"] + problem.field)


def without_its_weight(in_field: Derivatives) -> Derivatives:
    """The derivatives in that field, with ln Z as it is without it."""
    return replace(in_field, z=in_field.z - (in_field.couplings["h"] * in_field.d("h")).detach())


def at_zero_plus(problem: Problem, at: Derivatives, in_field: Derivatives) -> Derivatives:
    """The derivatives at h -> 0+: those in h from `in_field`, and the others from `at`."""
    first, *higher = in_field.by_coupling["h"]
    # No continuous symmetry breaks in a plane (Mermin and Wagner), though a truncation breaks it.
    if len(infinite(problem.shape)) == 2 and problem.model.has_continuous_symmetry():
        first = first - first.detach()
    # ln Z is convex, so its slope at 0+ is the largest of any state. A weak order can turn over as
    # it converges; where the field is odd, the state that it left has the opposite slope.
    elif not first.is_complex() and first < 0 and abs(symmetric_slope(problem.model, "h")) < 1e-12:
        first = -first

    def rounded(value: Tensor) -> Tensor:
        real = problem.model.result_dtype()
        return value.to(real.to_complex() if value.is_complex() else real)

    derivatives = {**at.by_coupling, "h": [first, *higher]}
    by_coupling = {name: list(map(rounded, values)) for name, values in derivatives.items()}
    return replace(at, z=rounded(at.z), by_coupling=by_coupling, couplings=problem.couplings)


def symmetric_slope(model: Model, coupling: str) -> complex:
    """The derivative of z in a coupling for a ring of two sites, which cannot order."""
    scheme = scheme_table.class_of(scheme_table.GENERAL)(4)
    ring = Problem(model.held_constant(), scheme, (2,) + (1,) * (model.dim - 1))
    with collected():
        return by_backprop(ring, {coupling: 1})[1][coupling][0].item()
