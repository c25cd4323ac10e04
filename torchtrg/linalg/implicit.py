"""Second derivatives of a function that is stationary in variables of its own.

If F(x, t) is stationary in x, the first derivative in t needs no x'(t). The second one gains a term
from it, which takes a linear solve. `quadratic` puts that term into the graph as one node, so that
memory does not grow with the iterations that found x, nor with those of the solve.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.linear import Linear, self_adjoint
from torchtrg.runtime import deadline
from torchtrg.tensors.autodiff import off_graph, variation

Parts = Sequence[Tensor]
# GMRES keeps this many vectors before it restarts. More cost memory, and fewer can stall it near a
# critical point. Set by hand, and checked by the specific heat in the benchmark `plane`.
_RESTART = 80


def quadratic(hessian: Callable[[Parts], Parts], tensors: Parts) -> Tensor:
    """Zero, with a gradient of zero, and with the given Hessian in `tensors`.

    `hessian` takes a direction to the change of the gradient, both in the shapes of `tensors`. For
    complex tensors it is that of the real part, and the function is taken to be holomorphic.
    """
    patterns = [(tensor.shape, tensor.dtype) for tensor in tensors]
    last: list[Tensor] = []

    def apply(direction: Tensor) -> Tensor:
        # Both factors of the quadratic form ask for the same product.
        if last:
            factor = dot(last[0], direction) / dot(last[0], last[0])
            if torch.dist(direction, factor * last[0]) <= 1e-13 * direction.norm():
                return factor * last[1]
        last[:] = direction, joined(hessian(parted(direction, patterns)))
        return last[1].clone()

    change = variation(joined(tensors))
    return (self_adjoint(lambda x: off_graph(apply, x), change).conj() * change).sum() / 2


def gmres(matrix: Linear, target: Tensor, tolerance: float, most: int) -> tuple[Tensor, float]:
    """x with matrix(x) = target, for any real-linear map of vectors; and the relative residual."""
    solution, residual, size = torch.zeros_like(target), target, float(target.norm())
    left = size
    while left > tolerance * size and most > 0:
        count = min(most, _RESTART)
        basis = target.new_zeros(count + 1, len(target))
        basis[0] = residual / left
        hessenberg = torch.zeros(count + 1, count, dtype=torch.float64, device="cpu")
        goal = left * torch.eye(count + 1, 1, dtype=torch.float64, device="cpu")
        for k in range(1, count + 1):
            deadline.check()
            image = matrix(basis[k - 1])
            for _ in range(2):  # once more, for what round-off left
                overlaps = (basis[:k] @ image.conj()).real
                image = image - overlaps.to(image.dtype) @ basis[:k]
                hessenberg[:k, k - 1] += overlaps.cpu()
            hessenberg[k, k - 1] = length = float(image.norm())
            basis[k] = image / (length or 1)
            weights = solvers.least_squares(hessenberg[: k + 1, :k], goal[: k + 1])
            misfit = goal[: k + 1] - hessenberg[: k + 1, :k] @ weights
            if misfit.norm() <= tolerance * size or not length:
                break
        solution = solution + weights[:, 0].to(target) @ basis[:k]
        residual = misfit[:, 0].to(target) @ basis[: k + 1]
        before, left, most = left, float(misfit.norm()), most - k
        if left > 0.9 * before:
            break
    return solution, left / (size or 1)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The scalar product of two tensors, as real vectors."""
    return torch.vdot(first.flatten(), second.flatten()).real


def dot(first: Tensor, second: Tensor) -> float:
    """`inner` on the host, which waits for the device."""
    return float(inner(first, second))


def joined(parts: Parts) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


def parted(vector: Tensor, patterns: Sequence[tuple[torch.Size, torch.dtype]]) -> list[Tensor]:
    """The inverse of `joined`, given the shape and type of each part."""
    pieces = vector.split([shape.numel() for shape, _ in patterns])
    return [
        (piece if dtype.is_complex else piece.real).reshape(shape)
        for piece, (shape, dtype) in zip(pieces, patterns, strict=True)
    ]
