"""The anisotropic TRG (Adachi, Okubo, Todo, Phys. Rev. B 102, 054432)."""

import math
from collections.abc import Iterable
from dataclasses import replace

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.linalg.eigen import Diagonalized, Frame, diagonalized
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.svd import Split, split
from torchtrg.runtime.context import Context
from torchtrg.schemes.blocking import boundary_conditions
from torchtrg.schemes.blocking.base import BlockingScheme, Entries
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import Shape, Step, Traits
from torchtrg.schemes.protocol.error_models import of_blocking
from torchtrg.schemes.protocol.lattice import (
    cyclic_directions,
    in_pair,
    is_strip,
    next_on_a_strip,
    strip_directions,
)
from torchtrg.tensors.legs import Charged, Leg, Term
from torchtrg.tensors.site import Site, backward, forward, link_labels
from torchtrg.tensors.space import Space
from torchtrg.truncators import Oblique
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Network

# The step that leaves only a chain joins its two blocks into a ring, with no swap, which on a thin
# lattice would set the error. That takes D^4 numbers, so a wider link goes the usual way.
# At this width, the ring takes 130 MB in double precision.
_WIDEST_RING = 64
# A strip's ring keeps this many times more states, since a cut of its transfer matrix is blind to
# the high power that is taken of it. On `scripts/check_random_models.py --fermions`, that is nearly
# as accurate as keeping all, which can take ten times as long.
_RING_OF_A_STRIP = 4


class ATRG(BlockingScheme):
    """The anisotropic TRG, for two or more sides that are powers of two.

    It keeps a block as two halves, one with the backward legs and one with the forward legs, and
    never forms the whole. A step takes O(D^(2d+1)) time and O(D^(d+1)) memory.

    ```text
           |b              |b
           D-- f1          D-- f1           1. Swap the legs of B and C, by a partial SVD.
           |q              |q               2. Cut (b0, b1) and (f0, f1) to one leg each.
      b1 --C               Y-- f0           3. A X is the new backward half, and Y D the new
           |m     ->       |g                  forward half.
           B-- f0     b1 --X
           |p              |p
      b0 --A          b0 --A
           |a              |a
    ```

    The arguments and errors are those of `BaseScheme`.
    """

    def traits(self, shape: Shape) -> Traits:
        return replace(super().traits(shape), error_model=of_blocking)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or any(side & (side - 1) for side in shape):
            raise ValueError(
                f"ATRG needs two or more sides that are powers of two, not {shape}; use HOTRG"
            )

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        halves = [math.prod(sizes) * sum(sizes)]
        order = strip_directions(shape) if is_strip(shape) else cyclic_directions(shape)
        for direction, bond_dim in zip(order, limits, strict=True):
            sizes = [n if nu == direction else min(n**2, bond_dim) for nu, n in enumerate(sizes)]
            halves.append(math.prod(sizes) * min(math.prod(sizes), bond_dim))
        ring = min(max(sizes), _WIDEST_RING) ** 4
        return max(50 * max(halves), 4 * ring), 80 * sum(halves) + 4 * ring

    def begin(self, site: Site, state: State, tools: Tools) -> State:
        halves = site.factors if len(site.factors) == 2 else _halves(site, tools.context)
        return self._with_halves(replace(state, mirrors=()), halves, range(site.dim), tools)

    def block(self, state: State) -> list[Term]:
        return Site((state.tensors["backward"], state.tensors["forward"]), state.log_scale).terms()

    def _with_halves(
        self, state: State, halves: Iterable[Charged], new: Iterable[int], tools: Tools
    ) -> State:
        """`new` are the directions that may have been finished just now."""
        back, ahead = _closed_where_finished(list(halves), state, new, tools.context)
        ahead = ahead.like(ahead.data.to(back.data.dtype))  # a twist makes one half complex
        state = replace(state, tensors={"backward": back, "forward": ahead})
        state = rescaled(state, "backward", math.prod(state.sides))
        return rescaled(state, "forward", math.prod(state.sides), self.block(state))

    def step(self, state: State, tools: Tools) -> State:
        context = tools.context
        direction = cyclic_directions(state.shape)[len(state.record)]
        if is_strip(state.shape):
            direction = next_on_a_strip(state.shape, state.sides)
        every, limit = range(len(state.shape)), tools.limit
        across = [nu for nu in every if nu != direction]

        def labels(along: str, side: str, bond: str) -> list[str]:
            """Of one half in the diagram: its leg `along` the direction, those across, its bond."""
            return [along if nu == direction else f"{side}{nu}" for nu in every] + [bond]

        def fat(side: str) -> list[str]:
            return [f"{side}{nu}" for nu in across]

        back, ahead = state.tensors["backward"], state.tensors["forward"]
        sides = state.halved(direction)
        leaves_a_chain = sides[direction] == 1 and sides.count(1) == len(sides) - 1
        if leaves_a_chain and math.prod(len(back.legs[nu]) for nu in across) <= _WIDEST_RING:
            return self._close_ring(state, tools, direction)

        rows, columns = ["p", *fat("b1")], ["q", *fat("f0")]

        def swapped(grams: list[Diagonalized]) -> tuple[Charged, Charged, Split]:
            # A and D are isometries, so that B and C carry all the weight into the swap.
            a, b = _isometry_and_rest(back, ahead, grams[0], context)
            d, c = _isometry_and_rest(ahead, back, grams[1], context)
            inner = [(b, labels("m", "f0", "p")), (c, labels("m", "b1", "q"))]
            return a, d, split(Operator(inner, rows, columns, context), limit, self.tolerance)

        a, d, swap = solvers.checked_by_use(
            lambda: [_gram_of_bond(half, context) for half in (back, ahead)], swapped
        )
        x, y = swap.halves()

        lower: list[Term] = [(a, labels("a", "b0", "p")), (x, [*rows, "g"])]
        upper: list[Term] = [(y, [*columns, "g"]), (d, labels("b", "f1", "q"))]
        axes = [
            [thin] if nu == direction else [f"{end}0{nu}", f"{end}1{nu}"]
            for nu in every
            for thin, end in ("ab", "bf")
        ]
        limits = {2 * nu + end: limit for nu in across for end in (0, 1)}
        network = Network(lower + upper, axes, context)
        chain = Modes(network, limits, self.tolerance)
        if len(across) > 1:
            frames = Oblique().choose(chain)
        else:
            frames = _frames_in_a_plane(chain, *swap.halves(1))

        def truncated(half: list[Term], thin: str, end: int) -> Charged:
            projectors = [network.frame_term(2 * nu + end, frames[2 * nu + end]) for nu in across]
            legs = [thin if nu == direction else 2 * nu + end for nu in every]
            return contract([*half, *projectors], [*legs, "g"], context)

        back, ahead = truncated(lower, "a", 0), truncated(upper, "b", 1)
        cuts = [swap.cut, *(frame.cut for frame in frames.values())]
        ranks = (len(leg) if side > 1 else 1 for leg, side in zip(back.legs, sides, strict=False))
        step = Step.of(direction, ranks, cuts, two_sided=True)
        return self._with_halves(state.after(step, sides), (back, ahead), [direction], tools)

    def _close_ring(self, state: State, tools: Tools, direction: int) -> State:
        """Join the last two blocks of a row, and leave the matrix of a chain."""
        every, sides = range(len(state.sides)), state.halved(direction)
        block = contract(self.block(state), link_labels(every), tools.context)
        blocks = boundary_conditions.ring(block, block, every, state, direction)
        ring = [(t, in_pair(link_labels(every), direction, i, True)) for i, t in enumerate(blocks)]
        across = [nu for nu in every if nu != direction]
        fat = [(end(nu), i) for end in (backward, forward) for i in (0, 1) for nu in across]
        matrix = contract(ring, fat, tools.context).fused([len(fat) // 2] * 2)
        operator = Operator([(matrix, "bf")], "b", "f", tools.context)
        limit = tools.limit * (_RING_OF_A_STRIP if is_strip(state.shape) else 1)
        parts = split(operator, limit, self.tolerance)
        back, ahead = _chain_link(parts, sides, tools.context)
        step = Step.of(direction, map(len, back.legs[:-1]), [parts.cut])
        return self._with_halves(state.after(step, sides), (back, ahead), [], tools)


def _closed_where_finished(
    halves: list[Charged], state: State, directions: Iterable[int], context: Context
) -> tuple[Charged, Charged]:
    """The two halves, where each link from the block to itself has become part of their bond.

    Left open, such a link would be truncated at every further step, blind to its being a loop.
    """
    dim = len(state.sides)
    for nu in (nu for nu in directions if state.sides[nu] == 1):
        halves = list(boundary_conditions.applied_to_halves(halves[0], halves[1], state, nu))
        for end, half in enumerate(halves):
            others = [axis for axis in range(dim) if axis != nu]
            half = half.permute([*others, nu, dim]).fused([1] * (dim - 1) + [2])
            single = Leg.of([0], half.legs[0].modulus)
            legs = (*half.legs[:nu], single, *half.legs[nu:])
            halves[end] = Charged(half.data.unsqueeze(nu), legs)
    site = Site(tuple(halves), state.log_scale)
    if len(halves[0].legs[-1]) > math.prod(site.sizes) and 1 in state.sides:
        return _halves(site, context)
    return halves[0], halves[1]


def _chain_link(ring: Split, sides: tuple[int, ...], context: Context) -> tuple[Charged, Charged]:
    """The halves of the matrix that is left when only one direction is still open.

    A chain of matrices u s v^H is also one of s^(1/2) v^H u s^(1/2), which is small.
    """
    back, ahead = ring.halves()
    matrix = contract([(ahead, "ib"), (back, "if")], "bf", context)
    single = Leg.of([0], ring.leg.modulus)
    legs = tuple(leg for side in sides for leg in (matrix.legs if side > 1 else (single, single)))
    site = Charged(matrix.data.reshape([len(leg) for leg in legs]), legs)
    return _halves(Site((site,), matrix.data.new_zeros(())), context)


def _halves(site: Site, context: Context) -> tuple[Charged, Charged]:
    """The site tensor split between its backward and its forward legs, without loss."""
    rows, columns = ([end(nu) for nu in range(site.dim)] for end in (backward, forward))
    operator = Operator(site.terms(), rows, columns, replace(context, min_gap=0.0))
    return split(operator, math.prod(site.sizes)).halves()


def _frames_in_a_plane(chain: Modes, x: Charged, y: Charged) -> dict[int, Frame]:
    """The oblique frames, without the Gram matrices that would cost D^6 here.

    Given the whole weight of the swap, A X and Y D serve as their own roots R_b and R_f.
    """
    ((b, f),), context = chain.pairs, chain.context
    (a, a_labels), (_, x_labels), (_, y_labels), (d, d_labels) = chain.network.terms
    fat = chain.network.axes[b]
    joined = {"g": "h", **dict(zip(chain.network.axes[f], fat, strict=True))}
    lower = [(a, a_labels), (x, x_labels)]
    upper = [(t, [joined.get(n, n) for n in names]) for t, names in ((y, y_labels), (d, d_labels))]
    parts = split(Operator(upper + lower, "bh", "ag", context), chain.limits[b], chain.tolerance)
    weight = parts.middle.power(-0.5, parts.u.dtype)
    p = Operator(lower, fat, "ag", context).apply(parts.v @ weight, parts.leg)
    w = Operator(upper, "bh", fat, context).adjoint().apply(parts.u @ weight, parts.leg)
    p, w = p.to(a.data.dtype), w.to(a.data.dtype)
    return {b: Frame(w, parts.leg, parts.cut, dual=p), f: Frame(p, parts.leg, parts.cut, dual=w)}


def _gram_of_bond(half: Charged, context: Context) -> Diagonalized:
    outer = range(len(half.legs) - 1)
    gram = contract([(half, [*outer, "i"]), (half.conj(), [*outer, "j"])], "ij", context)
    return diagonalized(gram.data, Space((half.legs[-1],)), context)


def _isometry_and_rest(
    half: Charged, other: Charged, gram: Diagonalized, context: Context
) -> tuple[Charged, Charged]:
    """Regauge the bond between two halves, so that the first, with this `gram`, is an isometry."""
    outer, bond = list(range(len(half.legs) - 1)), half.legs[-1]
    basis, middle, leg = gram
    shrink, grow = (
        (basis @ middle.power(exponent, basis.dtype)).to(half.data.dtype)
        for exponent in (-0.5, 0.5)
    )
    gauges = Charged(shrink, (bond, leg.dual)).conj(), Charged(grow, (bond, leg.dual))
    first, second = (
        contract([(tensor, [*outer, "i"]), (gauge, "ij")], [*outer, "j"], context)
        for tensor, gauge in zip((half, other), gauges, strict=True)
    )
    return first, second
