"""A network of tensors read as a matrix, which can be applied without being formed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Labels, Leg, Term, conjugated, from_columns
from torchtrg.tensors.space import Space


@dataclass(frozen=True)
class Operator:
    """The matrix that `terms` contract to, with the open labels in `rows` and `columns`."""

    terms: Sequence[Term]
    rows: Labels
    columns: Labels
    context: Context

    def _legs(self, labels: Labels) -> tuple[Leg, ...]:
        legs = {n: leg for t, names in self.terms for n, leg in zip(names, t.legs, strict=True)}
        return tuple(legs[label] for label in labels)

    @property
    def dtype(self) -> torch.dtype:
        return self.terms[0][0].data.dtype

    @cached_property
    def range(self) -> Space:
        return Space(self._legs(self.rows))

    @cached_property
    def domain(self) -> Space:
        return Space(tuple(leg.dual for leg in self._legs(self.columns)))

    def adjoint(self) -> Operator:
        terms = [(tensor.conj(), labels) for tensor, labels in self.terms]
        return Operator(terms, self.columns, self.rows, self.context)

    def detach(self) -> Operator:
        return replace(self, terms=[(tensor.detach(), labels) for tensor, labels in self.terms])

    def matrix(self) -> Tensor:
        whole = contract(self.terms, [*self.rows, *self.columns], self.context).data
        return in_double(whole.reshape(len(self.range), -1))

    def apply(self, vectors: Tensor, leg: Leg) -> Tensor:
        """The product with columns that have the charges in `leg`."""
        #  rows == terms == columns == block -- "vector"
        block = from_columns(vectors.to(self.dtype), self.domain.legs, leg)
        terms = [*self.terms, (block, [*self.columns, "vector"])]
        image = contract(terms, [*self.rows, "vector"], self.context).data
        return in_double(image.reshape(-1, len(leg)))

    def squared_norm(self) -> float:
        #   .== rows ==    terms    == columns ==.
        #   '== rows == conj(terms) == columns =='
        bra = conjugated(self.terms, {*self.rows, *self.columns})
        return float(contract([*self.terms, *bra], [], self.context).data.real)
