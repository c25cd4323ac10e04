"""One sweep: a row and a column join the environment on every side, and the bonds are cut again.

A cut runs between two enlarged corners A and B. With A B ~ u s v^H, the two-sided projector is
P W^T, for P = B v s^(-1/2) and W^T = s^(-1/2) u^H A (Corboz et al., Phys. Rev. Lett. 113, 046402).
Only the leading vectors are computed, by one subspace iteration from those of the last sweep.

```text
    corner --- edge ---,     ,--- edge --- corner
      |         |       P   W      |         |          A and B are the two groups of four.
     edge ---- site ---'     '--- site ---- edge
      |         |                  |         |
```
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane, pick
from torchtrg.linalg import solvers
from torchtrg.linalg.rank import is_apart
from torchtrg.tensors.constants import moved

_SEED = 19950720
# Singular values this close are kept together, and are free to mix. It is wider than a multiplet
# of `rank`, since those of an environment are equal only once it has converged. Less would break
# a symmetry on the way, and more gives up states. Set by hand, and checked on Potts with q = 20.
_UNCONVERGED_WIDTH = 1e-3
_TINY = 1e-150  # gives an overlap of zero a phase


@dataclass(frozen=True)
class Limit:
    """A cut keeps at most `states` singular values, and none below `floor` times the largest.

    What the default drops is below round-off in every local average.
    """

    states: int
    floor: float = 1e-10


@dataclass(frozen=True)
class Cuts:
    """The decomposition at the cut to the right of each view, as bases and small matrices.

    left, right: orthonormal bases that hold the leading singular vectors.
    w, p, image: A^T conj(left), B right, and A B right.
    u, v: the singular vectors within these bases. weights: s^(-1/2), or 0 for a dropped state.
    turn: the phases and rotations that bring the kept states closest to those of the last sweep.
    spectra: as for an `Environment`.
    """

    left: Tensor
    right: Tensor
    w: Tensor
    p: Tensor
    image: Tensor
    u: Tensor
    v: Tensor
    weights: Tensor
    turn: Tensor
    spectra: Tensor


def sweep(environment: Environment, plane: Plane, limit: Limit) -> Environment:
    """The next environment. Its size never falls: states that are dropped stay as zeros.

    Raises:
        ArithmeticError: It vanished.
    """
    cuts = find_cuts(environment, plane, limit)
    u = (cuts.u * cuts.weights @ cuts.turn).conj()
    v = cuts.v * cuts.weights @ cuts.turn
    p = cuts.p @ v
    corners, edges = grown(environment, plane, cuts.w @ u, p, cuts.image @ v)
    kept, probes = (x.view(*environment.edges.shape[:4], -1) for x in (p, cuts.left.contiguous()))
    return Environment(environment.cell, corners, edges, kept, probes, cuts.spectra)


def find_cuts(environment: Environment, plane: Plane, limit: Limit) -> Cuts:
    """The leading singular vectors of A B, where A is `first` and B is `second`.

    ```text
    conj(left) -- A -- B -- right   =   w^T -- p   =   u -- values -- v^H
    ```

    The small matrices are decomposed on the host. A device would make it wait for each of the two
    SVDs, and for the rank between them; this way a sweep has one download and one upload.
    """
    first = environment.enlarged(plane)
    second, device = first[environment.cell.following], first.blocks.device
    previous = resized(environment.kept, environment.size, 2).flatten(1, 3)

    def iterated() -> tuple[tuple[Tensor, ...], list[Tensor]]:
        w = first.transposed.times(_probes(environment, limit.states).conj())
        right = solvers.orthonormal_basis(second.transposed.times(w).conj())
        p = second.times(right)
        image = first.times(p)
        left = solvers.orthonormal_basis(image)
        w = first.transposed.times(left.conj())
        return (left, right, w, p, image), [w.mT @ p, w.mT @ previous]

    (left, right, w, p, image), (overlap, with_previous) = solvers.fetched(iterated, device)
    if not 0 < float(torch.linalg.matrix_norm(overlap).min()) < math.inf:
        raise ArithmeticError("the environment vanished: no configuration fits its boundary")
    u, values, v = solvers.svd(overlap)
    keep = _kept(values, limit)
    size = max(environment.size, int(keep.sum(1).max()))
    u, v = resized(u, size), resized(v, size)
    weights = resized(torch.where(keep, values, 1).rsqrt() * keep, size)[:, None]
    turn = _alignment((u * weights).mH @ resized(with_previous, size), resized(values, size))
    spectra = values / values[:, :1] * (2 * keep - 1)
    u, v, weights, turn = moved([u, v, weights, turn], device)
    return Cuts(left, right, w, p, image, u, v, weights, turn, spectra)


def grown(
    environment: Environment, plane: Plane, w: Tensor, p: Tensor, image: Tensor
) -> tuple[Tensor, Tensor]:
    """The corners and edges, with one more row and column, under the projectors p w^T.

    `image` is each enlarged corner times p.

    ```text
    corner --- edge ---,                 ,--- edge ---,
      |         |       p --        -- w       |       p --
     edge ---- site ---'                 '--- site ---'
      '--- w ---'                              |
           |
      the new corner                     the new edge
    ```
    """
    cell, (mpo, bonds) = environment.cell, plane.link
    corners = pick(pick(w, cell.preceding).mT @ image, cell.upper_left)
    left = pick(w, cell.left).view(len(cell), mpo, environment.size, bonds, -1)
    edges = plane.absorb(cell, left.transpose(2, 4), environment.edges).times(p)
    edges = pick(edges.view(len(cell), mpo, -1, bonds, p.shape[-1]), cell.above)
    return _normalized(corners, environment.corners), _normalized(edges, environment.edges)


def truncated(environment: Environment, size: int) -> Environment:
    """With its `size` heaviest states alone."""
    corners = environment.corners[:, :size, :size].contiguous()
    edges = environment.edges[:, :, :size, :, :size].contiguous()
    return replace(environment, corners=corners, edges=edges)


def resized(tensor: Tensor, size: int, axis: int = -1) -> Tensor:
    """Cut short along an axis, or padded with zeros."""
    if tensor.shape[axis] == size:
        return tensor
    return pad(tensor.movedim(axis, -1), (0, size - tensor.shape[axis])).movedim(-1, axis)


def _probes(environment: Environment, limit: int) -> Tensor:
    """The last left singular vectors, and random ones where the rank may grow."""
    probes = resized(environment.probes, environment.size, 2).flatten(1, 3)
    views, length, count = probes.shape
    wanted = min(length, min(limit, 2 * environment.size) + max(4, limit // 4))
    # Too few would split a large multiplet, and break a symmetry while its states are heavy.
    wanted = length if environment.size == 1 else wanted
    if count >= wanted:
        return probes[..., :wanted]
    random = torch.Generator().manual_seed(_SEED)
    fresh = torch.randn(length, wanted - count, generator=random, dtype=torch.float64, device="cpu")
    return solvers.orthonormal_basis(torch.cat([probes, fresh.to(probes).expand(views, -1, -1)], 2))


def _kept(values: Tensor, limit: Limit) -> Tensor:
    """Which values stay: as many as fit, up to a gap."""
    places = torch.arange(values.shape[1], device=values.device)
    at_gap = is_apart(values, pad(values[:, 1:], (0, 1)), _UNCONVERGED_WIDTH)
    may_end = at_gap & (values > limit.floor * values[:, :1]) & (places < limit.states)
    return places <= (places * may_end).amax(1, keepdim=True)


def _alignment(overlap: Tensor, values: Tensor) -> Tensor:
    """The phases, and the rotations within multiplets, that bring new states closest to the old."""
    rows, columns = values[:, :, None], values[:, None]
    may_mix = ~is_apart(rows.maximum(columns), rows.minimum(columns), _UNCONVERGED_WIDTH)
    # A state that is new has no overlap, and stays as it is.
    stay = 1e-6 * torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    left, _, right = solvers.svd(overlap * may_mix + stay)
    return left @ right.mH


def _normalized(new: Tensor, old: Tensor) -> Tensor:
    """Each view at norm 1, and in phase with the old one."""
    shared = new if new.shape == old.shape else new[tuple(map(slice, old.shape))]
    axes = tuple(range(1, new.ndim))
    overlap = (shared * old.detach().conj()).sum(axes, keepdim=True) + _TINY
    scale = overlap.sgn() * torch.linalg.vector_norm(new, dim=axes, keepdim=True)
    return (new * scale.reciprocal()).contiguous()
