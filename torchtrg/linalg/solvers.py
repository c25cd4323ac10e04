"""Dense decompositions, made reproducible and robust.

Every decomposition in the package comes from here. A GPU's solvers can fail, by an error or by a
result that is not finite, and all solvers give arbitrary signs, so the remedies stand in one place.
Only `cholesky`, `positive_solve` and `inverse` are meant for matrices with a graph.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache, partial
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtrg.runtime.memory import is_shortage
from torchtrg.scope import scoped
from torchtrg.tensors.autodiff import bare_list
from torchtrg.tensors.constants import moved, uploaded

S = TypeVar("S")
T = TypeVar("T")
Solve = Callable[[Tensor], Sequence[Tensor]]
_HOST = torch.device("cpu")
# The sums of the results whose check is put off, so that the host need not wait for it.
_UNCHECKED: ContextVar[list[Tensor] | None] = ContextVar("unchecked", default=None)


def _with_cpu_retry(solve: Solve, matrix: Tensor, on_device: Solve | None = None) -> list[Tensor]:
    """GPU solvers can fail on the graded, degenerate spectra that LAPACK handles.

    `on_device` takes the place of `solve` there, if that would wait just to learn of a failure.
    """
    try:
        if matrix.is_cpu:
            return list(solve(matrix))
        if _pass_check(parts := list((on_device or solve)(matrix))):
            return parts
    except RuntimeError as error:  # torch gives most of cuSOLVER's failures no class of their own
        if is_shortage(error):
            raise
    return [part.to(matrix.device) for part in solve(matrix.cpu())]


def _pass_check(parts: Sequence[Tensor]) -> bool:
    """Whether they are finite. If the check is put off, they pass for now."""
    sums = [part.detach().sum() for part in parts]
    total = sum(sums[1:], sums[0]).abs()
    if (unchecked := _UNCHECKED.get()) is None:
        return math.isfinite(bare_list(total))
    unchecked.append(total)
    return True


def fetched(
    compute: Callable[[], tuple[T, Sequence[Tensor]]], device: torch.device
) -> tuple[T, list[Tensor]]:
    """What `compute` gives, with its list of tensors brought from `device` to the host.

    The check of its decompositions comes along, so that it costs no wait of its own. If one fails,
    `compute` is called again, and each is then checked at once. It must have no side effects.
    """
    if device == _HOST:
        result, wanted = compute()
        return result, list(wanted)
    unchecked: list[Tensor] = []
    # An error may come from the result of an earlier solver. If not, it comes again below.
    with suppress(torch.linalg.LinAlgError), scoped(_UNCHECKED, unchecked):
        result, wanted = compute()
        copies = moved([*wanted, *unchecked], _HOST)
        if all(total.isfinite() for total in copies[len(wanted) :]):
            return result, copies[: len(wanted)]
    with scoped(_UNCHECKED, None):
        result, wanted = compute()
    return result, moved(wanted, _HOST)


def checked_together(compute: Callable[[], T], device: torch.device) -> T:
    """What `compute` gives, with one wait for the checks of all its decompositions."""
    return fetched(lambda: (compute(), []), device)[0]


def checked_by_use(decompose: Callable[[], S], use: Callable[[S], T]) -> T:
    """use(decompose()), with no wait for the check of `decompose`.

    `use` must pass all that it gets into another decomposition, which fails unless it is finite.
    Only then is the check looked at, and both are called again.
    """
    unchecked: list[Tensor] = []
    with scoped(_UNCHECKED, unchecked):
        parts = decompose()
    try:
        return use(parts)
    except torch.linalg.LinAlgError:
        if all(total.isfinite() for total in unchecked):
            raise
    return use(decompose())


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


def complex_eigenvalues(matrix: Tensor) -> Tensor:
    """The eigenvalues of any square matrix, in no order."""
    return _of_any_matrix(lambda m: [torch.linalg.eigvals(_finite(m))], matrix)[0]


def eig(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of any square matrix, in no order, and its right eigenvectors."""
    values, vectors = _of_any_matrix(lambda m: torch.linalg.eig(_finite(m)), matrix)
    return values, vectors


def _of_any_matrix(solve: Solve, matrix: Tensor) -> list[Tensor]:
    """LAPACK can stall on entries far below round-off. A blur of that size covers them."""
    try:
        return _with_cpu_retry(solve, matrix)
    except torch.linalg.LinAlgError:
        host, size = matrix.cpu(), matrix.shape[-1]
        blur = _sines(size**2, host.dtype, _HOST).square().view(size, size)
        blurred = host + torch.finfo(host.dtype).eps * host.abs().amax((-2, -1), True) * blur
        return [part.to(matrix.device) for part in solve(blurred)]


def _finite(matrix: Tensor) -> Tensor:
    """MKL's general eigensolver prints its own error if it gets anything else."""
    if matrix.is_cpu and not matrix.isfinite().all():
        raise torch.linalg.LinAlgError("the matrix holds NaN or infinity")
    return matrix


def orthonormal_basis(columns: Tensor) -> Tensor:
    """Q of the QR decomposition."""
    return _with_cpu_retry(lambda m: [torch.linalg.qr(m).Q], columns)[0]


def cholesky(gram: Tensor) -> Tensor:
    """The upper triangular R with R^H R = gram."""
    quiet = partial(_nan_if_failed, partial(torch.linalg.cholesky_ex, upper=True))
    return _with_cpu_retry(lambda m: [torch.linalg.cholesky(m, upper=True)], gram, quiet)[0]


def inverse(matrix: Tensor) -> Tensor:
    quiet = partial(_nan_if_failed, torch.linalg.inv_ex)
    return _with_cpu_retry(lambda m: [torch.linalg.inv(m)], matrix, quiet)[0]


def shifted(matrix: Tensor, shift: float | Tensor) -> Tensor:
    """With `shift` added to its diagonal."""
    return matrix + torch.diag(matrix.new_ones(len(matrix)) * shift)


def positive_solve(gram: Tensor, targets: Tensor) -> Tensor:
    """X with gram X = targets, for a positive definite matrix."""
    root = cholesky(gram)
    halfway = torch.linalg.solve_triangular(root.mH, targets, upper=False)
    return torch.linalg.solve_triangular(root, halfway, upper=True)


def least_squares(matrix: Tensor, targets: Tensor) -> Tensor:
    """On the CPU, which alone has a driver that repeats bit for bit and takes any rank."""
    solution = torch.linalg.lstsq(matrix.cpu(), targets.cpu(), driver="gelsd").solution
    return solution.to(matrix.device)


def _nan_if_failed(solve: Solve, matrix: Tensor) -> list[Tensor]:
    result, status = solve(matrix)
    return [torch.where(status[..., None, None] == 0, result, torch.nan)]


def _driver(matrix: Tensor) -> str | None:
    """CUDA's default, a Jacobi method with a loose tolerance, loses small singular values."""
    return "gesvd" if matrix.is_cuda and torch.version.hip is None else None


def positive_root(gram: Tensor, shift: Tensor) -> Tensor:
    """R with R R^H = gram + shift, for Gram matrices that round-off may make indefinite.

    The argument is overwritten.
    """
    gram.diagonal(0, -2, -1).add_(shift)
    try:
        root, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any() | ~root.sum().isfinite():
            return root
    except RuntimeError as error:
        if is_shortage(error):
            raise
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


def with_spectra(
    compute: Callable[[], tuple[T, Sequence[Tensor]]], counts: Sequence[int], device: torch.device
) -> tuple[T, list[list[float]]]:
    """`fetched`, for batches of spectra, which come as from `to_host`."""
    result, spectra = fetched(compute, device)
    return result, to_host(spectra, counts)


def to_host(spectra: Sequence[Tensor], counts: Sequence[int]) -> list[list[float]]:
    """The first counts[i] values of each sector i as lists, from batches of spectra.

    They are fetched together, so that the host waits for the device only once.
    """
    flat = torch.cat([batch.flatten() for batch in spectra]) if spectra[1:] else spectra[0]
    values = iter(bare_list(flat.flatten()))
    shapes = (batch.shape for batch in spectra)
    rows = (list(islice(values, width)) for height, width in shapes for _ in range(height))
    return [row[:count] for row, count in zip(rows, counts, strict=True)]
