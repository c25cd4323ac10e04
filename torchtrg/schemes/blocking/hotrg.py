"""The higher-order tensor renormalization group (Xie et al., Phys. Rev. B 86, 045139)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import Any

from torchtrg import checks
from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.rank import noise_floor
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.blocking import boundary_conditions, odd_sides
from torchtrg.schemes.blocking.base import BlockingScheme, Entries
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import SITE, Shape, Sizes, Step, Traits
from torchtrg.schemes.protocol.error_models import of_blocking
from torchtrg.schemes.protocol.lattice import (
    cyclic_directions,
    halvings,
    in_pair,
    is_strip,
    next_on_a_strip,
    strip_directions,
)
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Charged, Labels, Term
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site, backward, forward, link_labels
from torchtrg.truncators import SuperQ, Truncator
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Network
from torchtrg.truncators.two_sided import biorthogonal, failing, one_sided, rebalanced

_ORDERS = ("auto", "cyclic", "adaptive")
# Across a narrower gap the frames turn fast enough with the couplings to swamp second derivatives.
# A wider margin gives up states more often. Set by hand, and checked by the specific heat of Ising.
_MARGIN = 5e-3


class HOTRG(BlockingScheme):
    """The higher-order TRG, for any lattice in any dimension.

    Each step joins neighbours along one direction, which doubles the legs across it, and truncates
    those to `bond_dim` states by frames U. It takes O(D^(4d-1)) time and O(D^(2d)) memory.

    ```text
           |b                           |b
      x1 --B-- x1'                  ,---B---,
           |m           ->     X --U    |    U-- X'
      x0 --A-- x0'                  '---A---'
           |a                           |a
    ```

    Where the truncator's frame loses far more of a link than two-sided projectors would, these
    take its place, and the record says so. In a plane, a frame that serves both ends of a link is
    taken in the gauge that makes these ends alike.

    Args:
        bond_dim: As for `BaseScheme`.
        truncator: Chooses the frames U. The default is `SuperQ()`.
        order: Which direction each step blocks: "cyclic"; a sequence of directions to repeat;
            "adaptive", the one that discards least; or "auto", which is cyclic on a square, closes
            the short side of a strip early, and is adaptive above two dimensions.
        **options: Those of `BaseScheme`.

    Raises:
        TypeError: `truncator` is not an instance of `Truncator`.
        ValueError: `order` is none of the above.
    """

    def __init__(
        self,
        bond_dim: int | Sequence[int],
        truncator: Truncator | None = None,
        *,
        order: str | Sequence[int] = "auto",
        **options: Any,
    ) -> None:
        super().__init__(bond_dim, **options)
        if not isinstance(truncator, Truncator | None):
            raise TypeError(f"truncator must be an instance such as SuperQ(), not {truncator!r}")
        self.truncator = SuperQ() if truncator is None else truncator
        self.order: str | tuple[int, ...] = (
            checks.known("order", order, _ORDERS)
            if isinstance(order, str)
            else tuple(checks.whole_number("each direction of the order", nu, 0) for nu in order)
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order!r}"

    def traits(self, shape: Shape) -> Traits:
        dim = len(shape)
        sizes = Sizes(cost=6) if dim <= 2 else Sizes(3 if dim == 3 else 2, 1.3, 4 * dim - 3, 2)
        traits = super().traits(shape)
        traits = replace(traits, frozen_frames=True, time_frames=attrgetter("time_frames"))
        return replace(traits, sizes=sizes, error_model=of_blocking)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        needed = {nu for nu, side in enumerate(shape) if side > 1}
        if self._pattern is not None and not needed <= set(self._pattern) <= set(range(len(shape))):
            raise ValueError(
                f"the order {self.order} must name the directions {sorted(needed)} of the shape "
                f"{shape}, counted from 0, and no others"
            )

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        orders = [cyclic_directions(shape, self._pattern)]
        if self._follows_a_strip(shape):
            orders = [strip_directions(shape)]
        if self._adapts(shape):
            # The data decide, so refuse only what fits in neither likely order. Each step checks.
            by_length = sorted(range(len(shape)), key=shape.__getitem__)
            orders.append([nu for nu in by_length for _ in range(halvings(shape[nu]))])
        return min(_entries_along(order, sizes, shape, limits) for order in orders)

    def begin(self, site: Site, state: State, tools: Tools) -> State:
        site = self.truncator.prepare(site, state.shape)
        whole, directions = site.whole(), list(range(site.dim))
        for nu in (nu for nu in range(site.dim) if state.shape[nu] == 1):
            whole = boundary_conditions.applied(whole, directions, state, nu)
            axis = 2 * directions.index(nu)
            data = whole.data.diagonal(0, axis, axis + 1).sum(-1)
            whole = Charged(data, whole.legs[:axis] + whole.legs[axis + 2 :])
            directions.remove(nu)
        keeps = self.truncator.keeps_mirrors
        if INVERSION in site.mirrors:
            keeps = self.truncator.keeps_inversion and not self.request.two_sided
        mirrors = site.mirrors if keeps else ()
        state = replace(state, tensors={SITE: whole}, mirrors=mirrors)
        if state.needs_charges and 1 in state.shape:
            state = state.without_mirrors()
        return rescaled(state, SITE, state.volume, self.block(state))

    def block(self, state: State, kind: str = SITE) -> list[Term]:
        return [(state.tensors[kind], link_labels(_open(state.sides)))]

    def step(self, state: State, tools: Tools) -> State:
        direction = tools.context.decide(self._next_direction(state, tools))
        has_twist = state.sides[direction] == 2 and state.needs_charges
        if state.sides[direction] % 2 or len(state.tensors) > 1 or has_twist:
            state = state.without_mirrors()
        sides = state.halved(direction)
        remaining = _open(sides)
        tensors, pairs = odd_sides.pair_up(state, direction)
        frames: dict[str, dict[int, Frame]] = {}
        used: list[Frame] = []
        for kind, factors in pairs.items():
            product = self.product(state, tools, direction, factors)
            # An edge shares its links along a direction, and so their frames, with its row.
            shared = {
                mode: frames[odd_sides.inner(kind, remaining[mode // 2])][mode]
                for mode in product.limits
                if odd_sides.is_edge(kind, remaining[mode // 2])
            }
            product.limits = {r: limit for r, limit in product.limits.items() if r not in shared}
            chosen = self.truncator.choose(product)
            if any(frame.bare for frame in chosen.values()) and _has_symmetry(state):
                return self.step(_without_symmetry(state), tools)
            chosen = _merged(chosen)
            for b, f in failing(product, chosen, self.request.two_sided):
                if product.network.is_inverted:  # two-sided projectors have no parity under it
                    return self.step(state.without_mirrors(), tools)
                chosen[b], chosen[f] = biorthogonal(product, (b, f))
            for b, f in one_sided(product, chosen) if self._rebalances(state.shape) else ():
                chosen[b], chosen[f] = rebalanced(product, (b, f), chosen[b])
            frames[kind] = shared | chosen
            tensors[kind] = product.network.core(frames[kind])
            used += chosen.values()
            if self.request.keeps_frames and direction == 0:
                earlier, later = (product.network.frame_term(r, chosen[r])[0] for r in (2, 3))
                state = replace(state, time_frames=(*state.time_frames, (earlier, later)))
        legs = dict(zip(remaining, tensors[SITE].legs[::2], strict=True))
        ranks = (len(legs[nu]) if nu in legs else 1 for nu in range(len(sides)))
        two_sided = any(frame.dual is not None for frame in used)
        step = Step.of(direction, ranks, [frame.cut for frame in used], two_sided)
        state = state.after(step, sides, tensors=tensors)
        if len(remaining) < 2:
            state = state.without_mirrors()
        for kind in pairs:
            state = rescaled(state, kind, odd_sides.copies(state, kind), self.block(state, kind))
        return state

    def product(
        self, state: State, tools: Tools, direction: int, factors: tuple[Charged, Charged]
    ) -> Modes:
        """Two neighbours, unformed. The last two of a row close on each other."""
        first, second = factors
        before, closes = _open(state.sides), state.sides[direction] == 2
        labels, axes, after = _wiring(tuple(before), direction, closes)
        if closes:
            first, second = boundary_conditions.ring(first, second, before, state, direction)
        # A chain of matrices costs less than one step, so the last direction keeps all its states.
        fat = [r for r, labels in enumerate(axes) if len(labels) == 2 and len(after) > 1]
        network = Network(
            [(first, labels[0]), (second, labels[1])],
            axes,
            tools.context,
            mirrors={2 * place: nu for place, nu in enumerate(after) if nu in state.mirrors},
            swap=next((nu for nu in (direction, INVERSION) if nu in state.mirrors), None),
        )
        limits = dict.fromkeys(fat, tools.limit)
        return Modes(network, limits, self.tolerance, len(state.record), _MARGIN)

    @property
    def _pattern(self) -> tuple[int, ...] | None:
        """The directions to repeat, if they were given."""
        return self.order if isinstance(self.order, tuple) and not self.request.cubes else None

    def _adapts(self, shape: Sequence[int]) -> bool:
        suits = len(shape) > 2 and not self.truncator.needs_fixed_order
        is_asked = self.order == "adaptive" or (self.order == "auto" and suits)
        return is_asked and not self.request.cubes

    def _rebalances(self, shape: Sequence[int]) -> bool:
        # Above a plane, truncation loses more of the density than one frame adds to it.
        return self.truncator.rebalances and len(_open(shape)) == 2

    def _follows_a_strip(self, shape: Sequence[int]) -> bool:
        is_free = self.order == "auto" and not self.truncator.needs_fixed_order
        return is_free and is_strip(shape) and not self.request.cubes

    def _most_entries(self, sizes: list[int], shape: tuple[int, ...], bond_dim: int) -> Entries:
        if not self._adapts(shape) or not _open(shape):
            return super()._most_entries(sizes, shape, bond_dim)
        # The data may choose any order, and so fill every link before any direction is closed.
        full = [max(size, bond_dim) for size in sizes]
        full = [n if side > 1 else size for n, size, side in zip(full, sizes, shape, strict=True)]
        sides = [3 if side & (side - 1) else min(side, 4) for side in shape]
        peak = max(_entries_along([nu], full, sides, [bond_dim])[0] for nu in _open(shape))
        order = cyclic_directions(shape)
        stored = _entries_along(order, sizes, shape, [bond_dim] * len(order))[1]
        # What the steps before have left is no longer free when a step is checked.
        return 2 * peak, max(stored, super()._most_entries(sizes, shape, bond_dim)[1])

    def _check_step_fits(self, state: State, direction: int, limit: int) -> None:
        bulk = state.tensors[SITE].data
        open_sizes = dict(zip(_open(state.sides), bulk.shape[::2], strict=True))
        sizes = [open_sizes.get(nu, 1) for nu in range(len(state.sides))]

        def needed(bond_dim: int) -> int:
            return bulk.itemsize * _entries_along([direction], sizes, state.sides, [bond_dim])[0]

        def enough(bond_dim: int) -> int:
            # A link is as the model gave it, until a step across it.
            is_given = [all(s.direction == nu for s in state.record) for nu in range(len(sizes))]
            first = [n if given else bond_dim for n, given in zip(sizes, is_given, strict=True)]
            peak, stored = self._most_entries(first, state.shape, bond_dim)
            return bulk.itemsize * (peak + stored * bulk.requires_grad * self._graphs)

        check_fits(needed, limit, bulk.device, enough=enough)

    def _next_direction(self, state: State, tools: Tools) -> int:
        if self._adapts(state.shape):
            direction = self._least_loss(state, tools)
            self._check_step_fits(state, direction, tools.limit)
            return direction
        if self._follows_a_strip(state.shape):
            return next_on_a_strip(state.shape, state.sides)
        return cyclic_directions(state.shape, self._pattern)[len(state.record)]

    def _least_loss(self, state: State, tools: Tools) -> int:
        bulk = state.tensors[SITE].detach()
        state = state.periodic()
        tools = replace(tools, context=tools.context.unrecorded())
        lengths = {nu: state.shape[nu] / state.sides[nu] for nu in _open(state.sides)}
        candidates = sorted(lengths, key=lengths.__getitem__)  # ties go to the shortest edge
        if len(candidates) == 1:
            return candidates[0]
        losses = []
        for direction in candidates:
            product = self.product(state, tools, direction, (bulk, bulk))
            losses.append(product.least_discarded())
        good = min(losses) * (1 + product.eps**0.3) + 64 * noise_floor(product.eps)
        return next(nu for nu, loss in zip(candidates, losses, strict=True) if loss <= good)


@cache
def _wiring(
    before: tuple[int, ...], direction: int, closes: bool
) -> tuple[list[Labels], list[Labels], list[int]]:
    """The labels of two neighbours, those of each mode of their product, and its directions."""
    labels = [in_pair(link_labels(before), direction, place, closes) for place in (0, 1)]
    after = [nu for nu in before if nu != direction or not closes]
    axes: list[Labels] = [
        (thin,) if nu == direction else ((end(nu), 0), (end(nu), 1))
        for nu in after
        for thin, end in (("a", backward), ("b", forward))
    ]
    return labels, axes, after


def _open(sides: Sequence[int]) -> list[int]:
    """The directions that are not yet traced out."""
    return [nu for nu, side in enumerate(sides) if side > 1]


def _entries_along(
    order: Sequence[int], sizes: list[int], shape: Sequence[int], limits: Sequence[int]
) -> Entries:
    """The peak and the stored numbers of a run that blocks these directions, one a step."""
    peak, stored = 3 * math.prod(sizes) ** 2, 0
    sides, uneven = list(shape), set()
    for direction, bond_dim in zip(order, limits, strict=True):
        uneven |= {direction} if sides[direction] % 2 else set()
        sides[direction] = (sides[direction] + 1) // 2
        fat = {nu: sizes[nu] ** 2 for nu in _open(sides) if nu != direction}
        cuts = len(_open(sides)) > 1
        grams = 2 * sum(size**2 for size in fat.values()) * cuts
        kept = {nu: min(size, bond_dim) if cuts else size for nu, size in fat.items()}
        sizes = [kept.get(nu, size) if sides[nu] > 1 else 1 for nu, size in enumerate(sizes)]
        tensor, kinds = math.prod(sizes) ** 2, 2 ** len(uneven & set(_open(sides)))
        peak = max(peak, (3 + 2 * kinds) * tensor + 2 * grams)
        stored += kinds * (2 * tensor + grams)
    return peak, stored


def _merged(frames: dict[int, Frame]) -> dict[int, Frame]:
    """Where a link has two frames U and V, put the merger V^H U into the forward one."""
    merged = dict(frames)
    for mode in (mode for mode in frames if mode % 2):
        u, v = frames[mode - 1], frames[mode]
        if u is not v and v.dual is None:
            back, ahead = in_double(u.matrix), in_double(v.matrix)
            matrix = (ahead @ (ahead.mH @ back)).to(u.matrix.dtype)
            merged[mode] = replace(u, matrix=matrix, cut=v.cut)
    return merged


def _has_symmetry(state: State) -> bool:
    return bool(state.mirrors) or state.tensors[SITE].legs[0].modulus != 1


def _without_symmetry(state: State) -> State:
    if state.needs_charges:
        raise ValueError(
            "a twist, fermions and gauge fields need frames with charges; build them with "
            "tensor.leading"
        )
    tensors = {kind: Charged.plain(tensor.data) for kind, tensor in state.tensors.items()}
    return replace(state, tensors=tensors, mirrors=())
