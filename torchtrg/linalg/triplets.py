"""The leading singular vectors of an operator's value, sector by sector.

The matrices that TRG and ATRG split are large, and only their leading D singular vectors matter.
Applying the network to a few vectors finds these without forming or fully decomposing it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import noise_floor
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.space import shared_sectors
from torchtrg.tensors.stacks import Batches, Stacks, stacked_alike

# Any seed would do. It is fixed so that runs repeat.
_SEED = 20221005
# Vectors in each sector beyond its share. More make each iteration slower, and fewer need more
# iterations. Set by hand, like those below; the benchmark `schemes` exercises them.
_SPARE_VECTORS = 4
# If larger, a hopeless iteration takes longer to fail; if smaller, a slow one fails too soon.
_MOST_ITERATIONS = 60
# The iteration stops at this residual, relative to the last kept singular value. If larger, the
# kept vectors are less exact; if smaller, they take more iterations.
_RESIDUAL = 1e-5


@dataclass(frozen=True)
class Triplets:
    """Singular vectors and values by sector, in each sector's own basis.

    spectra: the values, on the host. beyond: about the largest one that was not computed.
    """

    rows: Stacks
    columns: Stacks
    u: Batches
    s: Batches
    v: Batches
    spectra: list[list[float]]
    beyond: float = 0.0


def singular_triplets(operator: Operator, limit: int | None) -> Triplets:
    """All triplets of a small matrix; of a large one, about twice as many as `limit`."""
    device = operator.terms[0][0].data.device
    sizes = [min(map(len, pair)) for pair in shared_sectors(operator.range, operator.domain)]
    is_partial = bool(limit and sum(sizes) > max(6 * limit, 128))
    rows, columns = stacked_alike(operator.range, operator.domain, device, is_partial)
    if limit and is_partial:
        return _iterate(operator, rows, columns, sizes, limit)
    blocks = rows.blocks(operator.matrix(), columns)

    def decomposed() -> tuple[tuple[Batches, Batches, Batches], Batches]:
        u, s, v = map(list, zip(*map(solvers.svd, blocks), strict=True))
        return (u, s, v), s

    (u, s, v), spectra = solvers.with_spectra(decomposed, sizes, device)
    return Triplets(rows, columns, u, s, v, spectra)


def _iterate(
    operator: Operator, rows: Stacks, columns: Stacks, sizes: list[int], limit: int
) -> Triplets:
    """Subspace iteration from seeded random vectors, in all sectors at once.

    After each pass, `keeps` counts how many of the `limit` largest values each sector has, and
    `shares` how many of twice as many. A sector's next vectors are its share and a few spare ones.
    """
    data, adjoint = operator.terms[0][0].data, operator.adjoint()
    floor, random = noise_floor(torch.finfo(data.dtype).eps), np.random.default_rng(_SEED)

    def image(of: Operator, batch: Tensor, counts: list[int], into: Stacks, out: Stacks) -> Tensor:
        return out.restrict(of.apply(into.embed([batch], counts), into.leg(counts)), counts)[0]

    def decomposed(images: Tensor, counts: list[int]) -> tuple[list[Tensor], Batches]:
        basis = solvers.orthonormal_basis(images)
        v, s, rotation = solvers.svd(image(adjoint, basis, counts, rows, columns))
        return [basis @ rotation, s, v], [s]

    shares = [math.ceil(2 * limit * size / sum(sizes)) for size in sizes]
    keeps, cutoff, scale, found = shares, 0.0, 0.0, None
    trial, held = in_double(data.new_zeros(len(sizes), max(columns.sizes), 0)), [0] * len(sizes)
    for _ in range(_MOST_ITERATIONS):
        counts = [min(size, n + _SPARE_VECTORS) for size, n in zip(sizes, shares, strict=True)]
        trial = _with_random_columns(trial, held, counts, random)
        images = image(operator, trial, counts, columns, rows)
        if found is not None:
            worst = _largest_residual(images, found, keeps)
            if operator.context.decide(worst <= _RESIDUAL * cutoff + 4 * floor * scale):
                return found
        compute, held = partial(decomposed, images, counts), counts
        (u, s, trial), spectra = solvers.with_spectra(compute, counts, data.device)
        joint = sorted((value for part in spectra for value in part), reverse=True)
        scale, cutoff, reach = (joint[min(i, len(joint) - 1)] for i in (0, limit - 1, 2 * limit))
        keeps = [sum(value >= max(cutoff, floor * scale) for value in part) for part in spectra]
        shares = [sum(value >= max(reach, floor * scale) for value in part) for part in spectra]
        keeps, shares = operator.context.decide((keeps, shares))
        ends = [part[-1] for part, size in zip(spectra, sizes, strict=True) if len(part) < size]
        beyond = max(ends, default=0.0)
        found = Triplets(rows, columns, [u], [s], [trial], spectra, beyond)
    raise TruncationError(
        "the singular values at the cut lie too close together to be told apart; "
        "choose another bond dimension"
    )


def _with_random_columns(
    vectors: Tensor, held: list[int], counts: list[int], random: np.random.Generator
) -> Tensor:
    """The vectors, with random ones added where a sector has held[i] and needs counts[i]."""
    if all(count <= have for count, have in zip(counts, held, strict=True)):
        return vectors
    fresh = np.zeros((len(counts), vectors.shape[1], max(*counts, vectors.shape[2])))
    for block, have, count in zip(fresh, held, counts, strict=True):
        block[:, have:count] = random.standard_normal((len(block), max(count - have, 0)))
    mixed = torch.from_numpy(fresh).to(vectors)
    mixed[..., : vectors.shape[2]] += vectors
    return mixed


def _largest_residual(images: Tensor, found: Triplets, keeps: list[int]) -> float:
    """The largest |C v - s u| among the kept triplets, given the `images` C v."""
    most = max(keeps)
    u, s = found.u[0][..., :most], found.s[0][:, None, :most]
    misfit = torch.addcmul(images[..., :most], u, s, value=-1)
    residuals = solvers.to_host([torch.linalg.vector_norm(misfit, dim=1)], keeps)
    return max(value for part in residuals for value in part)
