"""A site in either of two forms, and the three things that the expansion asks of it.

A model of spins is a short sum of products, which can have many states on its links. Any other
site is a whole tensor. All links have one size, to which the smaller are padded with zeros.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchtrg.tensors.constants import vector

SITE, WEIGHTS, ENDS = "site", "weights", "ends"


class Closings:
    """A site whose legs are closed by messages, or are open with some of their states.

    Results that agree on their first legs share that part of the work.

    Args:
        messages: A vector for each leg.
        states: For each leg a matrix, whose columns it has if it is open; None for all states.
    """

    def __init__(self, site: Form, messages: Tensor, states: Sequence[Tensor | None]) -> None:
        self.site = site
        pairs = enumerate(zip(messages.unbind(), states, strict=True))
        self.factors: list[list[Any]] = [
            [site.factor(leg, matrix) for matrix in pair] for leg, pair in pairs
        ]
        self.begun: dict[tuple[bool, ...], Tensor] = {(): site.unclosed}

    def __call__(self, is_open: tuple[bool, ...]) -> Tensor:
        """The site with an axis for each open leg."""
        return self.site.finished(self._partial(is_open))

    def _partial(self, is_open: tuple[bool, ...]) -> Tensor:
        if is_open not in self.begun:
            factor = self.factors[len(is_open) - 1][is_open[-1]]
            self.begun[is_open] = self.site.applied(self._partial(is_open[:-1]), factor)
        return self.begun[is_open]


@dataclass(frozen=True)
class SumOfProducts:
    """The site sum_s weights[s] ends[0, s, a] ends[1, s, b] .... `is_real`: that sum is real."""

    weights: Tensor
    ends: Tensor
    is_real: bool

    @property
    def unclosed(self) -> Tensor:
        return self.weights

    def factor(self, leg: int, matrix: Tensor | None) -> Tensor:
        """What `applied` takes for a message, or for some states of a leg."""
        return (
            self.ends[leg].T
            if matrix is None
            else matrix.to(self.ends).movedim(0, -1) @ self.ends[leg].T
        )

    def applied(self, partial: Tensor, factor: Tensor) -> Tensor:
        return (partial if factor.ndim == 1 else partial.unsqueeze(-2)) * factor

    def finished(self, partial: Tensor) -> Tensor:
        return self._real(partial.sum(-1))

    def outgoing(self, messages: Tensor, legs: list[int]) -> Tensor:
        """From messages (leg, state, start), those that leave through some legs."""
        fields = self.ends @ messages.to(self.ends)
        others = [_product([f for j, f in enumerate(fields) if j != leg]) for leg in legs]
        return self._real(self._ends_of(legs).mT @ (self.weights[:, None] * torch.stack(others)))

    def pairs(self, messages: Tensor, legs: list[int]) -> Tensor:
        """(i, j, a, b): the site with only legs[i] and j open; 0 if these are one leg."""
        fields = (self.ends @ messages.to(self.ends)[..., None])[..., 0]
        every = torch.arange(len(fields), device=fields.device)
        is_first = every == vector(tuple(legs), torch.int64, fields.device)[:, None]
        is_open = is_first.T[:, :, None] | (every[:, None, None] == every)
        others = _product(torch.where(is_open[..., None], 1, fields[:, None, None]).unbind())
        rest = others * self.weights * ~is_first[..., None]
        return self._real(self._ends_of(legs).mT[:, None] @ (rest[..., None] * self.ends))

    def _ends_of(self, legs: list[int]) -> Tensor:
        return self.ends[vector(tuple(legs), torch.int64, self.ends.device)]

    def _real(self, tensor: Tensor) -> Tensor:
        return tensor.real if self.is_real else tensor


@dataclass(frozen=True)
class Whole:
    """A site as one tensor, with the methods of `SumOfProducts`."""

    unclosed: Tensor

    def factor(self, leg: int, matrix: Tensor | None) -> Tensor | None:
        return matrix

    def applied(self, partial: Tensor, factor: Tensor | None) -> Tensor:
        return (
            partial.movedim(0, -1)
            if factor is None
            else torch.tensordot(partial, factor, ([0], [0]))
        )

    def finished(self, partial: Tensor) -> Tensor:
        return partial

    def outgoing(self, messages: Tensor, legs: list[int]) -> Tensor:
        halves, size = messages.chunk(2), messages.shape[1]
        matrix = self.unclosed.reshape(size ** len(halves[0]), -1)
        closed = matrix @ _outer(halves[1]), matrix.T @ _outer(halves[0])
        found = []
        for half, place in (divmod(leg, len(halves[0])) for leg in legs):
            own = [torch.ones_like(m) if j == place else m for j, m in enumerate(halves[half])]
            terms = closed[half] * _outer(own)
            found.append(terms.view(size**place, size, -1, terms.shape[-1]).sum((0, 2)))
        return torch.stack(found)

    def pairs(self, messages: Tensor, legs: list[int]) -> Tensor:
        every, closed = range(len(messages)), Closings(self, messages, [None] * len(messages))
        both = {(i, j): closed(tuple(k in (i, j) for k in every)) for j in every for i in range(j)}
        both |= {(j, i): matrix.T for (i, j), matrix in both.items()}
        zero = torch.zeros_like(both[0, 1])
        return torch.stack([both.get((i, j), zero) for i in legs for j in every]).unflatten(
            0, (len(legs), -1)
        )


Form = SumOfProducts | Whole


def form_of(tensors: Mapping[str, Tensor], is_real: bool) -> Form:
    if SITE in tensors:
        return Whole(tensors[SITE])
    return SumOfProducts(tensors[WEIGHTS], tensors[ENDS], is_real)


def _product(factors: Sequence[Tensor]) -> Tensor:
    """Unlike `prod`, its derivatives neither divide nor wait for the device."""
    return reduce(torch.mul, factors)


def _outer(vectors: Sequence[Tensor] | Tensor) -> Tensor:
    """For each column, the outer product of these vectors, flattened."""
    return reduce(lambda a, b: (a[:, None] * b).flatten(0, 1), vectors)
