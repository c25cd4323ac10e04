"""Which states a link keeps within a box: the message, and then those that weigh most in loops.

A box costs the number of states to the power of its cross-section. So each order has a number of
its own, and the higher orders, which add little, have few.

```text
      |              |
      +-----link-----+        A loop turns at both ends of the link. The singular values of this
                              piece of it, without the message, rank the link's states.
```
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.diagnostics import MultipletError
from torchtrg.linalg import solvers
from torchtrg.linalg.eigen import with_derivatives
from torchtrg.schemes.clusters import blocks
from torchtrg.schemes.clusters.blocks import Sizes
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.sites import Form
from torchtrg.schemes.protocol import Shape
from torchtrg.tensors.autodiff import is_tracked

# The constants were set by hand, and are checked by the benchmark `clusters`. The first three are
# ratios of singular values. A cut needs a gap, which then stays open as the messages move.
_GAP = 0.85
# States above this are kept at any cost, since without them an order would lose most of its loops.
_HEAVY = 0.25
# States below this are round-off, since the singular values come from their squares.
_LIGHTEST = 1e-6
# Further states are kept while the largest box takes fewer multiplications than this.
_AFFORDABLE = 1e8


@dataclass(frozen=True)
class Link:
    """The link that leaves one sublattice along one direction.

    Attributes:
        messages: Those that enter its first and its second site, with an overlap of 1.
        turns: For both sites, (state of the link, the states of all legs that a loop turns into).
        squares: The squared singular values, and `vectors` the right singular vectors.
    """

    messages: tuple[Tensor, Tensor]
    turns: tuple[Tensor, Tensor]
    piece: Tensor
    squares: Tensor
    vectors: Tensor

    @staticmethod
    def of(first: Tensor, second: Tensor, turns: tuple[Tensor, Tensor]) -> Link:
        second = second / (first @ second)
        turns = turns[0] - second.outer(first @ turns[0]), turns[1] - first.outer(second @ turns[1])
        piece = turns[0].T @ turns[1]
        return Link((first, second), turns, piece, *solvers.eigh((piece.mH @ piece).detach()))

    def states(self, size: int, derivatives: int) -> tuple[Tensor, Tensor]:
        """The kept states as the first and the second site have them: each (state, kept)."""
        kept, rest = self.vectors[:, : size - 1], self.vectors[:, size - 1 :]
        if size > 1 and is_tracked(self.piece):
            gaps = self.squares[: size - 1] - self.squares[size - 1 :, None]
            kept = with_derivatives(self.piece.mH @ self.piece, kept, rest, gaps, derivatives)
        kept = kept / self.squares[: size - 1].sqrt()
        image = self.piece @ kept
        dual = solvers.inverse(image.mH @ image) @ image.mH
        more = self.turns[1] @ kept, self.turns[0] @ dual.T
        first, second = (
            torch.cat([m[:, None], x], 1) for m, x in zip(self.messages, more, strict=True)
        )
        return first, second


def links_of(site: Form, cell: Cell, shape: Shape, messages: Tensor) -> dict[int, Link]:
    """Each link, by the slot of the forward leg that it leaves through."""
    messages = messages / torch.linalg.vector_norm(messages, dim=1, keepdim=True)
    pairs = torch.cat([site.pairs(each, cell.legs) for each in cell.around_sites(messages)])

    def turns(slot: int) -> Tensor:
        nu = cell.slots[slot][1] // 2
        # Around a finite side, a loop can go straight on.
        legs = [j for j in range(2 * len(shape)) if j // 2 != nu or shape[nu] < torch.inf]
        return torch.cat([pairs[slot, j] for j in legs], 1)

    forward = ((slot, cell.facing[slot]) for slot, (_, leg) in enumerate(cell.slots) if leg % 2)
    return {f: Link.of(messages[f], messages[b], (turns(f), turns(b))) for f, b in forward}


def kept_states(
    links: dict[int, Link], cell: Cell, sizes: Sizes, derivatives: int
) -> dict[int, Tensor]:
    """For the slot of each leg whose link is cut, the states that it keeps."""
    found = {}
    for slot, link in links.items():
        if (size := sizes[cell.slots[slot][1] // 2]) < len(link.messages[0]):
            found[slot], found[cell.facing[slot]] = link.states(size, derivatives)
    return found


def chosen_sizes(
    links: dict[int, Link], cell: Cell, shape: Shape, order: int, link_dim: int | None
) -> tuple[Sizes, float]:
    """The states on the links of each direction at an order, and the largest share dropped.

    Raises:
        MultipletError: `link_dim` would leave a link nothing but its message.
    """
    spectra: dict[int, list[list[float]]] = {nu: [] for nu in cell.directions}
    for slot, link in links.items():
        values = link.squares[: len(link.messages[0])].clamp_min(0).sqrt().tolist()
        spectra[cell.slots[slot][1] // 2].append(values)
    largest = max(values[0] for both in spectra.values() for values in both)
    possible = {nu: _possible_sizes(both, _LIGHTEST * largest) for nu, both in spectra.items()}

    def at_least(size: int) -> Sizes:
        return tuple(
            next((n for n in possible[nu] if n >= size), possible[nu][-1]) for nu in cell.alike
        )

    def dropped(sizes: Sizes) -> list[list[float]]:
        """For each link with loops, what it drops, beside its heaviest state."""
        own = ((values, sizes[nu]) for nu, both in spectra.items() for values in both)
        return [[x / values[0] for x in values[n - 1 :]] for values, n in own if n > 1]

    options = sorted({at_least(size) for size in range(2, max(map(max, possible.values())) + 2)})
    if link_dim is None:
        enough = (s for s in options if all(rest[0] < _HEAVY for rest in dropped(s)))
        # A loop needs both charges along time, although a chemical potential makes one light.
        sizes = at_least(max(next(enough, options[-1])))
        for larger in options[options.index(sizes) + 1 :]:
            if blocks.largest_cost(shape, order, larger) > _AFFORDABLE:
                break
            sizes = larger
    elif fitting := [sizes for sizes in options if max(sizes) <= link_dim]:
        sizes = fitting[-1]
    else:
        raise MultipletError(
            f"link_dim={link_dim} would part the leading states of a link, which are nearly "
            f"degenerate; raise it to {max(options[0])} or more"
        )
    return sizes, max((sum(x * x for x in rest) for rest in dropped(sizes)), default=0.0)


def _possible_sizes(spectra: list[list[float]], floor: float) -> list[int]:
    """Those at which the links of both sublattices have a gap. The message counts as one state."""
    rank = min(sum(x > floor for x in values[:-1]) for values in spectra)
    has_gap = (
        all(values[n] < _GAP * values[n - 1] for values in spectra) for n in range(1, rank + 1)
    )
    return [size for size, holds in enumerate(has_gap, start=2) if holds] or [1]
