"""Closing a network on itself, under its boundary conditions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import opt_einsum
import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.schemes.blocking import boundary_conditions
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.protocol.lattice import infinite
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Leg, Term
from torchtrg.tensors.site import Boundary, Site, backward, forward

# A smaller block can have a transfer matrix of rank one by chance, and a larger one costs steps.
# Set by hand, and checked by the tests of blocking on infinite sides.
_SMALLEST_BLOCK = 8


def traced(block: list[Term], state: State, directions: Sequence[int]) -> Tensor:
    """Close a network on itself along these directions. What stays open is sorted by label."""
    closing = {forward(nu): backward(nu) for nu in directions}
    operands = [(t.data, [closing.get(str(n), str(n)) for n in labels]) for t, labels in block]
    legs = {str(n): leg for t, names in block for n, leg in zip(names, t.legs, strict=True)}
    every = [label for _, labels in operands for label in labels]
    if every and state.needs_charges:
        operands += _boundary_factors(legs, state, directions, operands[0][0])
        dtype = reduce(torch.promote_types, (data.dtype for data, _ in operands))
        operands = [(data.to(dtype), labels) for data, labels in operands]
    if not every:
        return operands[0][0]
    output = sorted(label for label in every if every.count(label) == 1)
    # In double precision, which no setting of the caller's can lower in the backward pass.
    parts = (part for data, labels in operands for part in (in_double(data), labels))
    return opt_einsum.contract(*parts, output, backend="torch").to(operands[0][0].dtype)


def closed(block: list[Term], state: State) -> tuple[Tensor, float]:
    """The trace in every direction, and what share of its terms' size survives their signs."""
    every = range(len(state.shape))
    trace = traced(block, state, every)
    sizes = [(tensor.like(tensor.data.detach().abs()), labels) for tensor, labels in block]
    bound = float(traced(sizes, state.periodic(), every))
    return trace, abs(complex(trace.detach())) / bound if bound else 0.0


def ln_z(block: list[Term], state: State) -> Tensor:
    """ln Z per site, if every block of the state is closed on itself."""
    z, share = closed(block, state)
    is_zero = share < 64 * torch.finfo(z.dtype).eps
    if is_zero or (not z.is_complex() and z < 0):
        raise TruncationError(
            f"the truncated Z is {'zero' if is_zero else 'negative'}, so ln Z does not exist; "
            "raise the bond dimension, choose sides that do not frustrate the order, or pass a "
            "complex tensor if Z can be negative"
        )
    return state.log_scale + z.log() * (math.prod(state.sides) / state.volume)


def is_infinite(block: list[Term], state: State) -> bool:
    """Whether a block is too large to feel its boundary, in every infinite direction.

    Its transfer matrices then have rank one. A settled ln Z would not do: a weak field chooses
    among ordered states, and so moves the derivatives, long after that.
    """
    every = range(len(state.sides))
    if any(side > 1 for nu, side in enumerate(state.sides) if nu not in state.infinite):
        return False
    if min(state.shape[nu] // state.sides[nu] for nu in state.infinite) < _SMALLEST_BLOCK:
        return False
    constant = [(tensor.detach(), labels) for tensor, labels in block]
    for direction in (nu for nu in state.infinite if state.sides[nu] > 1):
        matrix = traced(constant, state, [nu for nu in every if nu != direction])
        square, trace = (matrix * matrix.T).sum(), matrix.trace()
        if not (square - trace**2).abs() <= torch.finfo(matrix.dtype).eps ** 0.75 * square.abs():
            return False
    return True


def rescaled(state: State, name: str, copies: int, block: list[Term] | None = None) -> State:
    """Normalise a tensor; if it is complex, so that the trace of its `block` is positive."""
    phase = None
    if block is not None and state.tensors[name].data.is_complex():
        trace, share = closed(block, replace(state, twist=None))
        if share > 1e-3:
            phase = trace / trace.abs()
    return state.normalized(name, copies, phase)


def _boundary_factors(
    legs: dict[str, Leg], state: State, directions: Sequence[int], like: Tensor
) -> Iterator[tuple[Tensor, list[str]]]:
    """The further factors of a network that is closed along these directions."""
    closing = {label: nu for nu in directions if (label := backward(nu)) in legs}
    for label, nu in closing.items():
        if (weights := boundary_conditions.weights(state, nu, legs[label], like)) is not None:
            yield weights, [label]
        if state.boundary is Boundary.NO_FLUX and len(legs[label]) > 1:  # or it is closed already
            # On an infinite side a block stands for many, so it must not count the twists.
            twists = 1 if nu in state.infinite else legs[label].modulus
            yield twists * boundary_conditions.without_flux(legs[label], like), [label]
    both = [backward(0), backward(1)]
    if state.boundary is Boundary.FERMIONIC and closing and legs.keys() >= set(both):
        yield boundary_conditions.crossings(legs[both[0]], legs[both[1]], like), both


def boundary_on(site: Site, shape: Sequence[float]) -> tuple[Boundary, float]:
    """The site's boundary on this lattice, and what it adds to ln Z per site."""
    if site.boundary is not Boundary.NO_FLUX:
        return site.boundary, 0.0
    if len(infinite(shape)) > 1:  # a flux through the boundary costs nothing per site
        return Boundary.PERIODIC, 0.0
    return site.boundary, -math.log(site.factors[0].legs[0].modulus) / math.prod(shape)
