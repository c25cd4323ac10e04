"""Belief propagation: the environment of a single state, which is a message on each link.

It is exact on a tree. On a lattice it costs next to nothing, and lists the phases that a larger
environment should try.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Messages = list[Tensor]
"""Each has the axes (..., state, start): the last runs over starts, which propagate at once."""

# Messages that move less have converged. A larger value would save iterations, but two starts of
# one phase could then pass for two phases. Set by hand, and checked by the tests of both schemes.
_CONVERGED = 1e-9
# The first iterations sharpen a random start, which damping would only slow. Set likewise.
_UNDAMPED = 3
# The iterations for which the host does not wait for a device. More waste launches after
# convergence, and fewer take more waits. Set by hand, without a GPU; see the benchmark `sweeps`.
_BETWEEN_WAITS = 16


def propagated(
    update: Callable[[Messages], Messages], messages: Messages, iterations: int, *, damped: bool
) -> tuple[Messages, Tensor]:
    """The messages at their fixed point, or after `iterations`; and how far each start last moved.

    Args:
        update: Gives the messages that leave a site, from those that enter it.
        damped: Keep a quarter of the old message, which ends the oscillations of repulsive links.
    """
    # A device goes on between two looks at the changes, and what it has done too much is dropped.
    stride = 1 if messages[0].is_cpu else _BETWEEN_WAITS
    unseen: list[tuple[Messages, Tensor]] = []
    for iteration in range(iterations):
        new = list(map(unit, update(messages)))
        if damped:  # two messages can be mixed only if they are in phase
            new = list(map(in_phase, new, messages))
        moves = [(a - b).abs().flatten(0, -2) for a, b in zip(new, messages, strict=True)]
        changes = torch.cat(moves).amax(0)
        if damped and iteration >= _UNDAMPED:
            new = [unit(3 * a + b) for a, b in zip(new, messages, strict=True)]
        messages = new
        unseen.append((messages, changes))
        if len(unseen) == stride or iteration == iterations - 1:
            largest = torch.stack([each for _, each in unseen]).nan_to_num(0).amax(1).tolist()
            for found, change in zip(unseen, largest, strict=True):
                if change < _CONVERGED:
                    return found
            unseen = []
    return messages, changes


def in_phase(messages: Tensor, others: Tensor) -> Tensor:
    """The messages, with the sign or phase that makes their overlap with the others positive."""
    phase = (messages.conj() * others).sum(-2, keepdim=True).sgn()
    return messages * torch.where(phase == 0, 1, phase)


def unit(messages: Tensor) -> Tensor:
    return messages / torch.linalg.vector_norm(messages, dim=-2, keepdim=True)
