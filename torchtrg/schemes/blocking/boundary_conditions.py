"""What a link takes on where it crosses the boundary of the torus.

A twist is a phase for each charge. The two other kinds of `Boundary` go by the charges too:

Fermions. Their local signs are in the site tensor. What is left is (-1)^(P0 + P0 P1), for the total
parities P that cross the two boundaries: the lines around the torus cross each other, and a line
around space is a loop, whose minus sign antiperiodic time takes from the others.

No flux. The total charge through a boundary must vanish, which no single block can tell. So the
links within the boundary get a further index, on which each block passes its charge along.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtrg.runtime.memory import check_room
from torchtrg.schemes.blocking.state import State
from torchtrg.tensors.constants import vector
from torchtrg.tensors.legs import Charged, Leg, allowed, fuse
from torchtrg.tensors.site import Boundary


def weights(state: State, direction: int, leg: Leg, like: Tensor) -> Tensor | None:
    """For each state of a backward leg that crosses the boundary; None for all ones."""
    found = None
    if state.boundary is Boundary.FERMIONIC and direction == 0:
        found = 1 - 2 * _parities(leg, like)
    if state.twist is not None:
        phases = torch.exp(1j * state.twist[direction] * _charges(leg, like))
        found = phases if found is None else phases * found
    return found


def crossings(first: Leg, second: Leg, like: Tensor) -> Tensor:
    """The sign where the fermions of two legs cross."""
    return 1 - 2 * torch.outer(_parities(first, like), _parities(second, like))


def without_flux(leg: Leg, like: Tensor) -> Tensor:
    """The mean of the `weights` of all twists."""
    return (_charges(leg, like) == 0).to(like.real.dtype)


def applied(block: Charged, directions: Sequence[int], state: State, direction: int) -> Charged:
    """A block with legs along `directions`, once the boundary of `direction` lies behind it."""
    axis = 2 * directions.index(direction)
    across = {2 * place: nu for place, nu in enumerate(directions) if nu != direction}
    block = _crossed(_weighted(block, axis, state, direction), axis, list(across), state)
    if state.boundary is not Boundary.NO_FLUX:
        return block
    ends = [back for back, nu in across.items() if state.sides[nu] > 1]
    signs = dict.fromkeys(ends, 1) | {back + 1: -1 for back in ends}
    return _passing_on(block, axis, signs, 1 - len(ends))


def ring(
    first: Charged, second: Charged, directions: Sequence[int], state: State, direction: int
) -> tuple[Charged, Charged]:
    """Two blocks that close on each other. The boundary lies behind the first one."""
    axis = 2 * directions.index(direction)
    across = [back for back in range(0, len(second.legs), 2) if back != axis]
    return applied(first, directions, state, direction), _crossed(second, axis + 1, across, state)


def applied_to_halves(
    back: Charged, ahead: Charged, state: State, direction: int
) -> tuple[Charged, Charged]:
    """`applied`, for the two halves of a `Site`."""
    bond = len(state.sides)
    across = [nu for nu in range(bond) if nu != direction]
    back = _crossed(_weighted(back, direction, state, direction), direction, across, state)
    if state.boundary is not Boundary.NO_FLUX:
        return back, ahead
    ends = [nu for nu in across if state.sides[nu] > 1]
    return (
        _passing_on(back, direction, dict.fromkeys(ends, 1) | {bond: -1}, 1 - len(ends)),
        _passing_on(ahead, None, dict.fromkeys(ends, -1) | {bond: 1}, 0),
    )


def _weighted(tensor: Charged, axis: int, state: State, direction: int) -> Charged:
    factors = weights(state, direction, tensor.legs[axis], tensor.data)
    if factors is None:
        return tensor
    return tensor.like((tensor.data.movedim(axis, -1) * factors).movedim(-1, axis))


def _crossed(tensor: Charged, axis: int, across: Sequence[int], state: State) -> Charged:
    data = tensor.data
    for other in across if state.boundary is Boundary.FERMIONIC else ():
        signs = crossings(tensor.legs[axis], tensor.legs[other], data)
        data = (data.movedim((axis, other), (-2, -1)) * signs).movedim((-2, -1), (axis, other))
    return tensor.like(data)


def _passing_on(
    tensor: Charged, source: int | None, signs: Mapping[int, int], power: int
) -> Charged:
    """With an index of Z_N on some axes, whose sum, with these signs, cancels a leg's charge.

    Every loop of such indices sums to N, which the factor N^power makes up for.
    """
    data, modulus = tensor.data, tensor.legs[0].modulus
    size = 3 * data.itemsize * data.numel() * modulus ** len(signs)
    check_room(size, data.device, "closing a boundary of this gauge theory", "the bond dimension")
    legs = list(tensor.legs)
    none, flux = Leg.of([0], modulus), []
    for axis, leg in enumerate(legs):
        index = [signs[axis] * n for n in range(modulus)] if axis in signs else [0]
        flux += [leg if axis == source else none, Leg.of(index, modulus)]
    for axis in signs:
        legs[axis] = fuse((legs[axis], Leg.of([0] * modulus, modulus)))
    spread = data.reshape([n for size in data.shape for n in (size, 1)]) * math.pow(modulus, power)
    labelled = spread * allowed(flux, data.device)
    return Charged(labelled.reshape(list(map(len, legs))), tuple(legs))


def _charges(leg: Leg, like: Tensor) -> Tensor:
    return vector(leg.charges, like.real.dtype, like.device)


def _parities(leg: Leg, like: Tensor) -> Tensor:
    return _charges(leg, like) % 2
