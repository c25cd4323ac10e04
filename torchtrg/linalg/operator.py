"""A network of tensors read as a matrix, and the leading singular vectors of its value.

The matrices that TRG and ATRG split are large, and only their leading D singular vectors matter.
Applying the network to a few vectors finds these without forming or fully decomposing it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.linalg.rank import noise_floor
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Labels, Leg, Term, from_columns
from torchtrg.tensors.space import Sector, Space

_SEED = 20221005
_SPARE_VECTORS = 4
_MOST_ITERATIONS = 60
_RESIDUAL = 1e-5
"""A partial decomposition stops at this residual, relative to the last kept singular value."""


@dataclass(frozen=True)
class Operator:
    terms: Sequence[Term]
    rows: Labels
    columns: Labels
    context: Context

    def _legs(self, labels: Labels) -> tuple[Leg, ...]:
        legs = {n: leg for t, names in self.terms for n, leg in zip(names, t.legs, strict=True)}
        return tuple(legs[label] for label in labels)

    @property
    def range(self) -> Space:
        return Space(self._legs(self.rows))

    @property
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
        block = from_columns(vectors.to(self.terms[0][0].data.dtype), self.domain.legs, leg)
        terms = [*self.terms, (block, [*self.columns, "vector"])]
        image = contract(terms, [*self.rows, "vector"], self.context).data
        return in_double(image.reshape(-1, len(leg)))

    def squared_norm(self) -> float:
        outer = {*self.rows, *self.columns}
        bra = [
            (tensor.conj(), [label if label in outer else (label, "bra") for label in labels])
            for tensor, labels in self.terms
        ]
        return float(contract([*self.terms, *bra], [], self.context).data.real)


@dataclass
class Triplets:
    """Singular vectors and values by sector, in each sector's own basis."""

    rows: list[Sector]
    columns: list[Sector]
    u: list[Tensor]
    s: list[Tensor]
    v: list[Tensor]
    beyond: float = 0.0  # about the largest singular value that was not computed


def singular_triplets(operator: Operator, limit: int | None) -> Triplets:
    """All triplets of a small matrix; of a large one, about twice as many as `limit`."""
    across = {(s.charge, s.parity): s for s in operator.domain.sectors()}
    rows = [s for s in operator.range.sectors() if (s.charge, s.parity) in across]
    columns = [across[s.charge, s.parity] for s in rows]
    sizes = [min(len(row), len(column)) for row, column in zip(rows, columns, strict=True)]
    if limit and sum(sizes) > max(6 * limit, 128):
        return _iterate(operator, Triplets(rows, columns, [], [], []), sizes, limit)
    matrix = operator.matrix()
    parts = [
        solvers.svd(c.restrict(r.restrict(matrix), 1)) for r, c in zip(rows, columns, strict=True)
    ]
    u, s, v = map(list, zip(*parts, strict=True))
    return Triplets(rows, columns, u, s, v)


def _iterate(operator: Operator, found: Triplets, sizes: list[int], limit: int) -> Triplets:
    """Seeded subspace iteration, which moves its vectors to the sectors that hold the weight."""
    sample = in_double(operator.terms[0][0].data.new_zeros(()))
    floor = noise_floor(torch.finfo(operator.terms[0][0].data.dtype).eps)
    random = np.random.default_rng(_SEED)
    adjoint = operator.adjoint()

    def topped_up(block: Tensor, count: int) -> Tensor:
        fresh = random.standard_normal((len(block), max(count - block.shape[1], 0)))
        return torch.cat([block[:, :count], torch.from_numpy(fresh).to(sample)], dim=1)

    def image(
        of: Operator, blocks: list[Tensor], into: list[Sector], out: list[Sector]
    ) -> list[Tensor]:
        counts = [block.shape[1] for block in blocks]
        product = of.apply(of.domain.embed(into, blocks), of.domain.leg(into, counts))
        return [s.restrict(part) for s, part in zip(out, product.split(counts, dim=1), strict=True)]

    shares = [math.ceil(2 * limit * size / sum(sizes)) for size in sizes]
    keeps, cutoff, scale = shares, 0.0, 0.0
    found.v = [sample.new_zeros(len(column), 0) for column in found.columns]
    for iteration in range(_MOST_ITERATIONS):
        counts = [min(size, n + _SPARE_VECTORS) for size, n in zip(sizes, shares, strict=True)]
        trial = list(map(topped_up, found.v, counts))
        images = image(operator, trial, found.columns, found.rows)
        if iteration:
            residuals = [
                torch.linalg.vector_norm(y[:, :n] - u[:, :n] * s[:n], dim=0)
                for y, u, s, n in zip(images, found.u, found.s, keeps, strict=True)
            ]
            worst = float(torch.cat(residuals).max())
            if operator.context.decide(worst <= _RESIDUAL * cutoff + 4 * floor * scale):
                return found
        bases = [torch.linalg.qr(block).Q for block in images]
        parts = list(map(solvers.svd, image(adjoint, bases, found.rows, found.columns)))
        found.v, found.s = [part[0] for part in parts], [part[1] for part in parts]
        found.u = [basis @ part[2] for basis, part in zip(bases, parts, strict=True)]
        spectra = solvers.to_host(found.s)
        joint = sorted((value for part in spectra for value in part), reverse=True)
        scale, cutoff, reach = (joint[min(i, len(joint) - 1)] for i in (0, limit - 1, 2 * limit))
        keeps, shares = operator.context.decide(
            tuple(
                [sum(value >= max(bound, floor * scale) for value in part) for part in spectra]
                for bound in (cutoff, reach)
            )
        )
        ends = [part[-1] for part, size in zip(spectra, sizes, strict=True) if len(part) < size]
        found.beyond = max(ends, default=0.0)
    raise ArithmeticError(
        "the singular values at the cut lie too close together to be told apart; "
        "choose another bond dimension"
    )
