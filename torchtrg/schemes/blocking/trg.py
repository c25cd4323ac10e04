"""TRG (Levin, Nave, Phys. Rev. Lett. 99, 120601) with bond weights (Adachi, Okubo, Todo, Phys.
Rev. B 105, L060402)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchtrg.contraction import contract
from torchtrg.schemes.blocking.base import Entries
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.diagonal import DiagonalScheme, diagonal_splits, turned_sides
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import SITE, Shape, Step, Traits
from torchtrg.schemes.protocol.error_models import of_trg
from torchtrg.tensors.legs import Charged, Term
from torchtrg.tensors.site import Site


class TRG(DiagonalScheme):
    """The TRG with bond weights, for square lattices whose side is a power of two.

    Each step splits every tensor along a diagonal, and joins the four halves around a plaquette.
    It takes O(D^6) time and O(D^4) memory. The last four blocks are contracted exactly.

    ```text
     b                 A
      \\               /            A split u s v gives each half s^((1 - k) / 2), and
       o--k-- x --K--o             leaves s^k as the weight x or y of the new link.
       J             L
       y             y             The four halves around a plaquette make the new
       j             l             tensor, with the legs (a, A, b, B).
       o--i-- x --I--o
      /               \\
     a                 B
    ```

    Args:
        bond_dim: As for `BaseScheme`.
        exponent: k. The default, -1/2, is the most accurate; 0 gives Levin and Nave's scheme.
        **options: Those of `BaseScheme`.

    Raises:
        ValueError: `exponent` lies outside [-1, 1].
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

    def traits(self, shape: Shape) -> Traits:
        # A split drops the squares of what the other schemes count, so less is tolerated.
        return replace(super().traits(shape), error_model=of_trg, tolerated_loss=0.005)

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        tensors = [math.prod(sizes) ** 2]
        for bond_dim in limits:
            tensors.append(min(math.isqrt(tensors[-1]), bond_dim) ** 4)
        return 5 * max(tensors), 2 * sum(tensors)

    def begin(self, site: Site, state: State, tools: Tools) -> State:
        whole = site.whole()
        identity = partial(torch.eye, dtype=whole.data.dtype, device=whole.data.device)
        x, y = (Charged(identity(len(leg)), (leg, leg.dual)) for leg in whole.legs[::2])
        state = replace(state, tensors={SITE: whole, "x": x, "y": y}, mirrors=())
        return rescaled(state, SITE, state.volume, self.block(state))

    def block(self, state: State) -> list[Term]:
        if "x" not in state.tensors:  # a ring has taken in the weights
            return super().block(state)
        site, x, y = (state.tensors[name] for name in (SITE, "x", "y"))
        return [(site, ["b0", "r", "b1", "u"]), (x, ["r", "f0"]), (y, ["u", "f1"])]

    def turn(self, state: State, tools: Tools) -> State:
        site, x, y = (state.tensors[name] for name in (SITE, "x", "y"))
        splits = diagonal_splits(site, site, tools)
        (top_right, bottom_left), (bottom_right, top_left) = (
            parts.halves((1 - self.exponent) / 2) for parts in splits
        )
        terms: list[Term] = [
            (bottom_left, "ija"), (x, "iI"), (y, "jJ"), (top_left, "kJb"),
            (top_right, "KLA"), (x, "kK"), (y, "lL"), (bottom_right, "IlB"),
        ]  # fmt: skip
        tensors = {SITE: contract(terms, "aAbB", tools.context)}
        for name, parts in zip("xy", splits, strict=True):
            weight = parts.middle.power(self.exponent, site.data.dtype)
            tensors[name] = Charged(weight, (parts.leg, parts.leg.dual))
        sides = turned_sides(state)
        step = Step.of(None, (parts.cut.rank for parts in splits), [parts.cut for parts in splits])
        state = state.after(step, sides, tensors=tensors)
        for name in "xy":
            # By a constant: the lightest state has the largest weight, and so sets the norm. Its
            # huge derivative would enter ln Z twice, and leave only round-off as it cancelled.
            largest = state.tensors[name].data.detach().abs().max()
            state = state.divided(name, math.prod(sides), largest)
        return rescaled(state, SITE, math.prod(sides), self.block(state))
