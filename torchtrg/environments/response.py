"""How a converged environment responds when its plane changes, for second derivatives.

With x' = J x' + f' for one sweep f, the gradient of ln Z changes by f'^T (1 - J^T)^(-1) F_x'. One
sweep is recorded once, and GMRES pulls vectors back through it. In that sweep the singular vectors
are unknowns of their own, moved by a step of the power method, so nothing divides by a gap.

The constants were set by hand, and are checked by the benchmark `plane`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Cuts, Limit, find_cuts, grown, resized
from torchtrg.linalg.implicit import gmres, joined, parted, quadratic
from torchtrg.tensors.autodiff import off_graph, variation

# Those of GMRES. It needs more the longer the correlation length, so this bounds the time.
_MOST_ITERATIONS = 800
# A relative residual above this warns: the second derivative may then be off by about as much.
_UNCONVERGED = 1e-2
# The first-order response is small, so two digits of it are enough, and more would cost time.
_FIRST_ORDER_TOLERANCE = 3e-3


def second_order_response(environment: Environment, plane: Plane, tolerance: float) -> Tensor:
    """What ln Z per site gains, to second order, as the environment follows the plane.

    Add it to the value at a fixed environment. `tolerance` is that of the linear solve.
    """
    response = off_graph(
        lambda *tensors: _Response(environment, plane.like(*tensors), tolerance), *plane.tensors
    )
    return quadratic(response, plane.tensors)


def first_order_response(environment: Environment, plane: Plane) -> Tensor:
    """What ln Z per site gains to first order, because two-sided cuts are not quite stationary.

    It vanishes for a symmetric tensor.
    """

    def gradient(*tensors: Tensor) -> Sequence[Tensor]:
        return _Response(environment, plane.like(*tensors), _FIRST_ORDER_TOLERANCE).gradient()

    pairs = zip(off_graph(gradient, *plane.tensors), plane.tensors, strict=True)
    return torch.stack([(slope.conj() * variation(tensor)).sum() for slope, tensor in pairs]).sum()


class _Response:
    """Takes a change of the plane to the change of ln Z's gradient, through the environment."""

    def __init__(self, environment: Environment, plane: Plane, tolerance: float) -> None:
        self.environment, self.plane, self.tolerance = environment, plane, tolerance

    def __call__(self, direction: Sequence[Tensor]) -> Sequence[Tensor]:
        unknowns, _, slopes, _ = self._graph
        change, residual = self._solved(_pulled_back(slopes, unknowns, direction))
        if not residual <= max(_UNCONVERGED, 2 * self.tolerance):
            warn(
                "response",
                f"the environment's response converged only to {residual:.0e}, so second "
                "derivatives are doubtful, and may diverge here, as at a critical point",
                "try another bond dimension",
            )
        return change

    def gradient(self) -> Sequence[Tensor]:
        """The gradient of ln Z by way of the environment; zero if that does not converge."""
        unknowns, ln_z, _, _ = self._graph
        change, residual = self._solved(_pulled_back([ln_z], unknowns, [torch.ones_like(ln_z)]))
        return [part * (residual < 10 * self.tolerance) for part in change]

    def _solved(self, source: Sequence[Tensor]) -> tuple[Sequence[Tensor], float]:
        """f'^T (1 - J^T)^(-1) source, and the relative residual."""
        unknowns, _, _, images = self._graph
        patterns = [(x.shape, x.dtype) for x in unknowns]

        def matrix(vector: Tensor) -> Tensor:
            return vector - joined(_pulled_back(images, unknowns, parted(vector, patterns)))

        solution, residual = gmres(matrix, joined(source), self.tolerance, _MOST_ITERATIONS)
        return _pulled_back(images, self.plane.tensors, parted(solution, patterns)), residual

    @cached_property
    def _graph(self) -> tuple[list[Tensor], Tensor, Sequence[Tensor], list[Tensor]]:
        """The unknowns, ln Z, its gradient in the plane, and the unknowns after a sweep."""
        old, plane = self.environment, self.plane
        cuts = find_cuts(old, plane, Limit(old.rank))
        kept = cuts.weights > 0
        vectors = cuts.left @ cuts.u * kept, cuts.right @ cuts.v * kept
        with torch.enable_grad():
            for tensor in plane.tensors:
                tensor.requires_grad_()
            unknowns = [x.clone().requires_grad_() for x in (old.corners, old.edges, *vectors)]
            now = replace(old, corners=unknowns[0], edges=unknowns[1])
            ln_z = now.kappa(plane).abs().log() / now.cell.sites
            slopes = torch.autograd.grad(ln_z, plane.tensors, create_graph=True)
            return unknowns, ln_z, slopes, _swept(now, plane, cuts, *unknowns[2:])


def _swept(now: Environment, plane: Plane, cuts: Cuts, u: Tensor, v: Tensor) -> list[Tensor]:
    """The corners, edges and singular vectors after a sweep, right to first order."""
    first = now.enlarged(plane)
    second = first[now.cell.following]
    w, p = first.transposed.times(u.conj()), second.times(v)
    image = first.times(p)
    moved = [
        _outside(product, basis.detach()) * cuts.weights**2 + basis.detach()
        for product, basis in ((image, u), (second.transposed.times(w).conj(), v))
    ]
    w, p, image = (x * cuts.weights for x in (w, p, image))
    # The kept states do not turn among themselves, and w^T p stays 1.
    twice = 2 * torch.eye(p.shape[-1], dtype=p.dtype, device=p.device)
    held = twice - w.detach().mT @ p
    p, image = p @ held, image @ held
    w = w @ (twice - p.mT @ w)
    w, p, image = (
        resized(x @ turn, now.size)
        for x, turn in ((w, cuts.turn.conj()), (p, cuts.turn), (image, cuts.turn))
    )
    corners, edges = grown(now, plane, w.contiguous(), p, image)
    # The norm of an edge counts light states, which may still move. It must not scale the others.
    with torch.no_grad():
        old, new = (each.halves().flatten(1) for each in (now, replace(now, edges=edges)))
        scale = (new.conj() * old).sum(1) / (new.conj() * new).sum(1)
    return [corners, edges * scale.view(-1, 1, 1, 1, 1), *moved]


def _outside(vectors: Tensor, basis: Tensor) -> Tensor:
    return vectors - basis @ (basis.mH @ vectors)


def _pulled_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], vectors: Sequence[Tensor]
) -> Sequence[Tensor]:
    return torch.autograd.grad(outputs, inputs, vectors, retain_graph=True, materialize_grads=True)
