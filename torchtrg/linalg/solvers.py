"""Dense decompositions of matrices without a graph, made reproducible and robust.

The eigenvectors and singular vectors of a cut come from here. A GPU's solvers can fail on them,
and all solvers give them arbitrary signs, so the remedies stand in one place.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice

import torch
from torch import Tensor


def _with_cpu_retry(solve: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> list[Tensor]:
    """GPU solvers can fail on the graded, degenerate spectra that LAPACK handles."""
    try:
        return list(solve(matrix))
    except torch.linalg.LinAlgError:
        return [part.to(matrix.device) for part in solve(matrix.cpu())]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in descending order, and their vectors."""
    values, vectors = _with_cpu_retry(torch.linalg.eigh, matrix)
    return values.flip(0), vectors.flip(1)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """u, s, v with matrix = u diag(s) v^H."""
    u, s, vh = _with_cpu_retry(lambda m: torch.linalg.svd(m, full_matrices=False), matrix)
    return u, s, vh.mH


def positive_root(gram: Tensor, shift: Tensor) -> Tensor:
    """R with R R^H = gram + shift, for a Gram matrix whose round-off may make it indefinite."""
    shifted = gram + torch.diag(shift.expand(len(gram)))
    root, failed = torch.linalg.cholesky_ex(shifted)
    if not failed:
        return root
    values, vectors = eigh(gram)
    return vectors * (values.clamp_min(0) + shift).sqrt()


def generic_vector(matrix: Tensor) -> Tensor:
    """A fixed vector as long as the matrix, with no symmetry that would hide anything from it."""
    places = torch.arange(1, len(matrix) + 1, dtype=torch.float64, device=matrix.device)
    return places.sin().to(matrix.dtype)


def phases(vectors: Tensor) -> Tensor:
    """Factors that fix the columns' arbitrary phases, so that they vary smoothly with the input."""
    overlap = generic_vector(vectors) @ vectors
    return torch.where(overlap == 0, 1, overlap.sgn().conj())


def to_host(spectra: Sequence[Tensor]) -> list[list[float]]:
    """All sectors' values, with one synchronisation."""
    values = iter(torch.cat(list(spectra)).tolist())
    return [list(islice(values, len(spectrum))) for spectrum in spectra]
