"""From a site to the tensor of a plane: light states go, and a finite third side is blocked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.rank import is_apart
from torchtrg.runtime.context import Context
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.protocol import Record, Shape, Step
from torchtrg.schemes.protocol.lattice import in_pair
from torchtrg.tensors.autodiff import bare_list
from torchtrg.tensors.legs import Charged, Leg, Term
from torchtrg.tensors.site import Site, backward, forward, link_labels
from torchtrg.truncators import Oblique
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Network

# So few states cost nothing, and the light ones may carry a derivative.
_ALWAYS_KEPT = 6
# The gap that a cut prefers, as in HOTRG: a narrower one would spoil second derivatives.
_MARGIN = 5e-3


def trimmed(
    sites: list[Site], most: int | None, lightest: float, context: Context
) -> tuple[list[Site], float]:
    """Without the link states that are light at both ends in the first; and the share dropped."""
    first, lost = sites[0], 0.0
    for nu, size in enumerate(first.sizes):
        weights = (_weights(first, backward(nu)) + _weights(first, forward(nu))) / 2
        ordered = weights.sort(descending=True).values
        count = min(max(int((ordered > lightest).sum()), _ALWAYS_KEPT), most or size)
        # A multiplet goes whole, unless it is about as heavy as the heaviest state.
        is_kept = is_apart(weights, ordered[count] if count < size else -ordered[0])
        is_kept |= weights > ordered[0] / 2
        kept = context.decide([n for n, keep in enumerate(bare_list(is_kept)) if keep])
        if len(kept) < size:
            lost = max(lost, float(ordered[len(kept) :].sum()))
            sites = [
                replace(site, factors=tuple(_selected(term, nu, kept) for term in site.terms()))
                for site in sites
            ]
    return sites, lost


def stacked(
    sites: Sequence[Site],
    shape: Shape,
    limit: int,
    tolerance: float | None,
    context: Context,
    afterwards: Callable[[int], int],
) -> tuple[list[Tensor], Tensor, Record]:
    """Rings of sites around the finite side, as tensors of the two infinite directions.

    Each ring has one of `sites` once, and the first of them everywhere else. With them come the
    logarithm of their common scale, per site, and the steps. A step puts one site on the stack,
    and cuts each pair of legs in the plane to `limit` states:

    ```text
               |b                      |b
         ,-- site --,                  |
    -- W       |m     P --    ->  -- stack --         The last site closes the ring, with b = a.
         '-- stack -'                  |
               |a                      |a
    ```

    `afterwards` takes the states on a link of the plane to the numbers that its run will hold.
    """
    site, *impurities = sites
    direction, count = shape.index(min(shape)), int(min(shape))
    plane = [nu for nu in range(3) if nu != direction]
    order = [*link_labels(plane), *link_labels([direction])]
    if count == 1:
        axes = [link_labels(range(3)).index(label) for label in order]
        wholes = (each.whole().data.permute(axes) for each in sites)
        traces = [torch.einsum("lrduxx->lrdu", whole) for whole in wholes]
        return traces, site.log_scale * 0, Record()
    _check_memory(site, direction, count, limit, afterwards)
    steps: list[Step] = []

    def product(lower: list[Term], upper: list[Term], closes: bool) -> Network:
        terms = [(t, in_pair(labels, direction, 0, closes)) for t, labels in lower]
        terms += [(t, in_pair(labels, direction, 1, closes)) for t, labels in upper]
        axes = [[(label, 0), (label, 1)] for label in order[:4]]
        if any(tensor.legs[0].modulus == 1 for tensor, _ in terms):
            terms = [(Charged.plain(tensor.data), labels) for tensor, labels in terms]
        return Network(terms, axes if closes else [*axes, ["a"], ["b"]], context)

    def joined(network: Network) -> tuple[Charged, Tensor, dict[int, Frame]]:
        limits = dict.fromkeys(range(4), limit)
        frames = Oblique().choose(Modes(network, limits, tolerance, len(steps), _MARGIN))
        core = network.core(frames)
        ranks = [1] * 3
        for nu, leg in zip(plane, core.legs[::2], strict=False):
            ranks[nu] = len(leg)
        steps.append(Step.of(direction, ranks, [frame.cut for frame in frames.values()], True))
        norm = torch.vdot(core.data.flatten(), core.data.flatten()).real.sqrt()
        return core.like(core.data / norm), norm, frames

    single = site.terms()
    stack, log_scale = single, site.log_scale * 0
    for _ in range(count - 2):
        core, norm, _ = joined(product(stack, single, False))
        stack, log_scale = [(core, order)], log_scale + norm.log()
    ring, norm, frames = joined(product(stack, single, True))
    plain = {mode: replace(frame, leg=Leg.plain(len(frame.leg))) for mode, frame in frames.items()}
    rings = [product(stack, each.terms(), True).core(plain).data / norm for each in impurities]
    return [ring.data, *rings], (log_scale + norm.log()) / count, Record(steps)


def _check_memory(
    site: Site, direction: int, count: int, limit: int, afterwards: Callable[[int], int]
) -> None:
    data = site.factors[0].data
    across = [size for nu, size in enumerate(site.sizes) if nu != direction]
    copies = 6 + 4 * count * (data.requires_grad and torch.is_grad_enabled())

    def needed(link_dim: int) -> int:
        links = math.prod(min(size**count, link_dim) for size in across)
        return data.itemsize * copies * (links * (site.sizes[direction] if count > 2 else 1)) ** 2

    def enough(link_dim: int) -> int:
        links = min(max(across) ** count, link_dim)
        return max(needed(link_dim), data.itemsize * afterwards(links))

    check_fits(needed, limit, data.device, "link_dim", enough)


def _weights(site: Site, label: str) -> Tensor:
    """The share of the site's squared norm in each state of one leg."""
    terms = [(tensor.data.detach(), list(labels)) for tensor, labels in site.terms()]
    (data, labels), *others = sorted(terms, key=lambda term: label not in term[1])
    seen = data
    for other, _ in others:
        flat = other.flatten(0, -2)
        seen = data @ (flat.mT @ flat.conj())
    weights = (seen * data.conj()).real.movedim(labels.index(label), 0).flatten(1).sum(1)
    return weights / weights.sum()


def _selected(term: Term, direction: int, states: list[int]) -> Charged:
    tensor, labels = term
    data, legs = tensor.data, list(tensor.legs)
    for axis, label in enumerate(labels):
        if label in link_labels([direction]):
            leg = legs[axis]
            data = data.index_select(axis, torch.tensor(states, device=data.device))
            legs[axis] = Leg.of((leg.charges[i] for i in states), leg.modulus)
    return Charged(data, tuple(legs))
