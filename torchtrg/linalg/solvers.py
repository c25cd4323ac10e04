"""Dense decompositions of matrices without a graph, made reproducible and robust.

The eigenvectors and singular vectors of a cut come from here. A GPU's solvers can fail on them,
and all solvers give them arbitrary signs, so the remedies stand in one place.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import bare_list
from torchtrg.tensors.constants import uploaded


def _with_cpu_retry(solve: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> list[Tensor]:
    """GPU solvers can fail on the graded, degenerate spectra that LAPACK handles."""
    try:
        return list(solve(matrix))
    except torch.linalg.LinAlgError:
        return [part.to(matrix.device) for part in solve(matrix.cpu())]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in descending order, and their vectors."""
    values, vectors = _with_cpu_retry(torch.linalg.eigh, matrix)
    return values.flip(-1), vectors.flip(-1)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """u, s, v with matrix = u diag(s) v^H."""
    u, s, vh = _with_cpu_retry(lambda m: torch.linalg.svd(m, False, driver=_driver(m)), matrix)
    return u, s, vh.mH


def singular_values(matrix: Tensor) -> Tensor:
    return _with_cpu_retry(lambda m: [torch.linalg.svdvals(m, driver=_driver(m))], matrix)[0]


def eigenvalues(matrix: Tensor) -> Tensor:
    """The eigenvalues of a Hermitian matrix, in descending order."""
    return _with_cpu_retry(lambda m: [torch.linalg.eigvalsh(m)], matrix)[0].flip(-1)


def _driver(matrix: Tensor) -> str | None:
    """CUDA's default, a Jacobi method with a loose tolerance, loses small singular values."""
    return "gesvd" if matrix.is_cuda and torch.version.hip is None else None


def positive_root(gram: Tensor, shift: Tensor) -> Tensor:
    """R with R R^H = gram + shift, for Gram matrices that round-off may make indefinite.

    The argument is overwritten.
    """
    gram.diagonal(0, -2, -1).add_(shift)
    root, failed = torch.linalg.cholesky_ex(gram)
    if not failed.any():
        return root
    values, vectors = eigh(gram)
    return vectors * values.maximum(shift).sqrt()[..., None, :]


def generic_vector(matrix: Tensor) -> Tensor:
    """A fixed vector with an entry for each row, and with no symmetry of its own."""
    return _sines(len(matrix), matrix.dtype, matrix.device)


@lru_cache(maxsize=256)
def _sines(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return uploaded([np.sin(np.arange(1, count + 1))], dtype, device)[0]


def phases(vectors: Tensor) -> Tensor:
    """Factors that fix the columns' arbitrary phases, so that they vary smoothly with the input."""
    overlap = generic_vector(vectors) @ vectors
    return torch.where(overlap == 0, 1, overlap.sgn().conj())


def to_host(spectra: Sequence[Tensor], counts: Sequence[int]) -> list[list[float]]:
    """The first counts[i] values of each sector i as lists, from batches of spectra.

    They are fetched together, so that the host waits for the device only once.
    """
    flat = torch.cat([batch.flatten() for batch in spectra]) if spectra[1:] else spectra[0]
    values = iter(bare_list(flat.flatten()))
    shapes = (batch.shape for batch in spectra)
    rows = (list(islice(values, width)) for height, width in shapes for _ in range(height))
    return [row[:count] for row, count in zip(rows, counts, strict=True)]
