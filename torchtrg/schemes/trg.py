"""TRG (Levin, Nave, Phys. Rev. Lett. 99, 120601) with bond weights (Adachi, Okubo, Todo, Phys.
Rev. B 105, L060402)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtrg.algebra.context import Context
from torchtrg.algebra.contract import Term, contract
from torchtrg.algebra.legs import Charged, Leg
from torchtrg.algebra.operator import Operator
from torchtrg.algebra.site import Site, link_labels
from torchtrg.algebra.svd import split
from torchtrg.schemes.base import Scheme
from torchtrg.schemes.boundary import twisted
from torchtrg.schemes.state import State, Step


class TRG(Scheme):
    """Splits each tensor along a diagonal, and joins the four halves around a plaquette.

          B           a'        T = (l, d | r, u) = a' . a     T = (l, u | r, d) = B' . B
            o---x---o
            y       y           A split u s v gives each half s^((1 - k) / 2), and leaves s^k as
            o---x---o           the weight x or y of the new link.
          a           B'

    exponent: k. The default, -1/2, is the most accurate; 0 gives Levin and Nave's scheme.
    The other options are those of `Scheme`.
    """

    def __init__(
        self, bond_dim: int | Sequence[int], *, exponent: float = -0.5, **options: Any
    ) -> None:
        super().__init__(bond_dim, **options)
        if not -1 <= exponent <= 1:
            raise ValueError(f"exponent must lie in [-1, 1], not {exponent!r}; -0.5 is best")
        self.exponent = float(exponent)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, exponent={self.exponent}"

    def _tolerated_loss(self, dim: int) -> float:
        return 0.005  # a split drops squares of what the other schemes count

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] & (shape[0] - 1):
            raise ValueError(
                f"TRG needs a square lattice whose side is a power of two, not {shape}; use HOTRG"
            )

    def _entries(
        self, sizes: list[int], shape: tuple[int, ...], limits: list[int]
    ) -> tuple[int, int]:
        tensors = [math.prod(sizes) ** 2]
        for bond_dim in limits:
            tensors.append(min(math.isqrt(tensors[-1]), bond_dim) ** 4)
        return 5 * max(tensors), 2 * sum(tensors)

    def _begin(self, site: Site, state: State) -> State:
        state = _with_unit_weights(replace(state, mirrors=()), site.whole())
        return self._rescaled(state, "site", state.volume, self._cell(state))

    def _cell(self, state: State) -> list[Term]:
        site, x, y = (state.tensors[name] for name in ("site", "x", "y"))
        return [(site, ["b0", "r", "b1", "u"]), (x, ["r", "f0"]), (y, ["u", "f1"])]

    def _block(self, state: State, context: Context) -> State:
        site, x, y = (state.tensors[name] for name in ("site", "x", "y"))
        if state.sides == (2, 2) or (state.sides == (1, 2) and len(x.data) == 1):
            return self._close(state, context)
        splits = [
            split(
                Operator([(site, "lrdu")], rows, columns, context),
                self._limit(state),
                self.tolerance,
            )
            for rows, columns in (("ld", "ru"), ("lu", "rd"))
        ]
        (top_right, bottom_left), (bottom_right, top_left) = (
            parts.halves((1 - self.exponent) / 2) for parts in splits
        )
        terms: list[Term] = [
            (bottom_left, "ija"), (x, "iI"), (y, "jJ"), (top_left, "kJb"),
            (top_right, "KLA"), (x, "kK"), (y, "lL"), (bottom_right, "IlB"),
        ]  # fmt: skip
        tensors = {"site": contract(terms, "aAbB", context)}
        for name, parts in zip("xy", splits, strict=True):
            weight = parts.middle.power(self.exponent, site.data.dtype)
            tensors[name] = Charged(weight, (parts.leg, parts.leg.dual))
        # Two steps turn the lattice back, and together halve both sides.
        sides = list(state.sides)
        sides[len(state.record) % 2] //= 2
        step = Step.of(None, (parts.cut.rank for parts in splits), [parts.cut for parts in splits])
        state = replace(state, tensors=tensors).after(step, sides)
        for name in "xy":
            # By a constant: the lightest state has the largest weight, and so sets the norm. Its
            # huge derivative would enter ln Z twice, and leave only round-off as it cancelled.
            largest = state.tensors[name].data.detach().abs().max()
            state = state.divided(name, math.prod(sides), largest)
        return self._rescaled(state, "site", math.prod(sides), self._cell(state))

    def _close(self, state: State, context: Context) -> State:
        """Join the last two blocks of a row into a ring. That needs no cut, and costs one step."""
        direction = state.sides.index(2)
        block = contract(self._cell(state), link_labels([0, 1]), context)
        block = block.permute([2, 3, 0, 1]) if direction else block
        first = twisted(block, 0, state, direction)
        ring = contract([(first, "amdu"), (block, "maDU")], "dDuU", context).fused([2, 2])
        single = Leg.of([0], ring.legs[0].modulus)
        site = Charged(ring.data[None, None], (single, single, *ring.legs))
        sides = (1, 1 if direction else 2)
        step = Step.of(None, (1, len(ring.data)), [])
        state = _with_unit_weights(state, site).after(step, sides)
        return self._rescaled(state, "site", math.prod(sides), self._cell(state))


def _with_unit_weights(state: State, site: Charged) -> State:
    like = site.data
    weights = {
        name: Charged(torch.eye(len(leg), dtype=like.dtype, device=like.device), (leg, leg.dual))
        for name, leg in zip("xy", site.legs[::2], strict=True)
    }
    return replace(state, tensors={"site": site, **weights})
