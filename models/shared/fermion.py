"""Fermions that are given by their action, and the Grassmann integral over one site.

Each hopping term is a sum of terms of rank one. Such a hop contributes the factor 1 + start * end,
where `start` is a Grassmann number at the start of the link and `end` one at its end. The state of
a link says which of its hops are taken, and the site tensor is the integral over all that they
bring to the site. With n components, an element of the site's Grassmann algebra is a vector of 4^n
numbers, one for each monomial.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.models.shared import links
from torchtrg.models.shared.base import DEFAULT_ORDER, Coupling
from torchtrg.models.shared.tensor import TensorModel
from torchtrg.models.shared.weighted import PERTURBATION
from torchtrg.runtime.memory import check_room
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.constants import uploaded
from torchtrg.tensors.legs import Charged

# These are set by hand, and test_no_random_fermionic_model_is_silently_wrong builds on them.
# The most components of psi. Its generators take 2n 16^n numbers: 84 MB at five, and 1.6 GB at six.
_MOST_COMPONENTS = 5
# Singular values of a hopping matrix below this fraction of the largest count as round-off. Each
# one that is kept doubles the states of the link.
_NEGLIGIBLE = 1e-14
# The peak memory of building the tensor, in units of its last intermediate result.
_COPIES = 3


class FermionModel(TensorModel):
    """The base of fermions in two dimensions with a nearest-neighbour action.

        S = sum_x [ psibar(x) M psi(x) + sum_abcd V[a, b, c, d] psibar_a psi_b psibar_c psi_d
            + sum_nu (psibar(x) F_nu psi(x + nu) + psibar(x + nu) B_nu psi(x)) ]

    Z is the integral of exp(-S), and so a determinant if V is zero. The fields are periodic in
    space and antiperiodic in time. A subclass passes its couplings to `__init__` by name, and
    implements `on_site` and `hopping`. A link has 2^k states, where k is the sum of the ranks of
    its F and B. The fermion number is a U(1) charge.

    Args:
        dim: The number of dimensions, which must be 2.
        **couplings: As for `Model`.

    Raises:
        ValueError: `dim` is not 2; in a run, the matrices do not fit each other, or psi has more
            than 5 components.
    """

    def __init__(self, *, dim: int = 2, **couplings: Coupling) -> None:
        super().__init__(dim=dim, **couplings)
        self.check_plane(dim)

    def on_site(self) -> Tensor:
        """M, an n by n matrix for the n components of psi."""
        raise NotImplementedError(f"{type(self).__name__} must implement on_site()")

    def hopping(self, direction: int) -> tuple[Tensor, Tensor]:
        """F and B of a direction: the n by n matrices for the forward and the backward hop."""
        raise NotImplementedError(f"{type(self).__name__} must implement hopping(direction)")

    def interaction(self) -> Tensor | None:
        """V, with four axes of length n; None for free fermions."""
        return None

    def charges(self) -> list[list[int]]:
        # A state has one bit for each hop. Forward hops carry the charge 1, and backward ones -1.
        ranks = _ranks(map(self.hopping, range(2)))
        steps = ([1] * forward + [-1] * backward for forward, backward in ranks)
        return [[int(np.dot(bits, s)) for bits in np.ndindex(*[2] * len(s))] for s in steps]

    def fermion_parities(self) -> list[list[int]]:
        return [[charge % 2 for charge in link] for link in self.charges()]

    def site_tensor(self) -> Tensor:
        mass, quartic, hops = self._action()
        self._check_ranks(hops)
        psi, bar = (part.to(mass.dtype) for part in _generators(len(mass), mass.device))
        by_direction = [_ends(forward, backward, psi, bar) for forward, backward in hops]
        hop_count = sum(len(starts) for starts, _ in by_direction)
        size = _COPIES * mass.itemsize * psi.shape[-1] * 4**hop_count
        check_room(size, mass.device, "the site tensor", "the ranks of the hopping matrices")

        def pairs(element: Tensor) -> Tensor:
            """psibar_a psi_b times this element, with a and b as two new first axes."""
            with_psi = torch.einsum("bij,...j->b...i", psi, element)
            return torch.einsum("aij,b...j->ab...i", bar, with_psi)

        # exp(-S) of the site, as a power series that ends after n terms.
        weight = term = torch.eye(psi.shape[-1], dtype=mass.dtype, device=mass.device)[0]
        for power in range(1, len(mass) + 1):
            once = pairs(term)
            term = torch.tensordot(mass, once, 2) + torch.tensordot(quartic, pairs(once), 4)
            weight = weight + (term := -term / power)
        # Taking the link variables out, in the order of the axes, nests the factors like this.
        for starts, ends in by_direction:
            weight = _products(ends, weight, backwards=False)
            weight = _products([-start for start in starts], weight, backwards=True)
        return weight[..., -1]

    def _action(self) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        """M, V, and F and B of each direction: checked, and in one precision on one device."""
        name, mass = type(self).__name__, self.on_site()
        hops, quartic = [hop for nu in range(2) for hop in self.hopping(nu)], self.interaction()
        count = len(mass) if isinstance(mass, Tensor) and mass.ndim else 0
        quartic = torch.zeros([count] * 4, device="cpu") if quartic is None else quartic
        parts = [mass, *hops, quartic]
        shapes = [part.shape if isinstance(part, Tensor) else None for part in parts]
        if shapes != [(count,) * 2] * 5 + [(count,) * 4] or not 0 < count <= _MOST_COMPONENTS:
            raise ValueError(
                f"{name} must give n by n tensors from on_site, pairs of them from hopping, and "
                f"four axes of length n from interaction, for n up to {_MOST_COMPONENTS}"
            )
        if not all(part.detach().isfinite().all() for part in parts):
            raise ValueError(f"the action of {name} is not finite at these couplings; lower them")
        dtype = torch.complex128 if any(part.is_complex() for part in parts) else torch.float64
        mass, *hops, quartic = (part.to(self.result_device(), dtype) for part in parts)
        return mass, quartic, list(zip(hops[::2], hops[1::2], strict=True))

    def _check_ranks(self, hops: list[tuple[Tensor, Tensor]]) -> None:
        """Raise a ValueError if a hopping matrix gains rank as a differentiated coupling moves."""
        if not any(is_tracked(hop) for pair in hops for hop in pair):
            return
        moved = map(self.perturbed_copy(PERTURBATION).hopping, range(2))
        if np.less(_ranks(hops), _ranks(moved)).any():
            raise ValueError(
                "the rank of a hopping matrix jumps at these couplings, so the links lack the "
                "states that a derivative needs; move them slightly, say by 1e-6"
            )


def _rank(matrix: Tensor) -> int:
    values = solvers.singular_values(in_double(matrix.detach()))
    return int((values > _NEGLIGIBLE * values[0]).sum())


def _ranks(hops: Iterable[tuple[Tensor, Tensor]]) -> list[tuple[int, int]]:
    return [(_rank(forward), _rank(backward)) for forward, backward in hops]


def _ends(
    forward: Tensor, backward: Tensor, psi: Tensor, bar: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """The `start` and the `end` of each hop of a link, as matrices that multiply from the left."""
    hops = [(-u, v) for u, v in _factors(forward, bar, psi)]
    hops += [(v, u) for u, v in _factors(backward, bar, psi)]
    return [start for start, _ in hops], [end for _, end in hops]


def _factors(hop: Tensor, bar: Tensor, psi: Tensor) -> list[tuple[Tensor, Tensor]]:
    """psibar hop psi as a sum of products (psibar u)(v psi)."""
    if not (rank := _rank(hop)):
        return []
    halves = links.split_first_leg(Charged.plain(hop), rank, DEFAULT_ORDER).halves()
    u, v = (torch.tensordot(h.data.T, g, 1) for h, g in zip(halves, (bar, psi), strict=True))
    return list(zip(u, v, strict=True))


def _products(factors: list[Tensor], elements: Tensor, backwards: bool) -> Tensor:
    """The elements times each subset of the factors, on a new axis before the last.

    The first factor is the highest bit of that axis. It acts first, or, `backwards`, last.
    """
    subsets, new_bit = elements[..., None, :], -3 if backwards else -2
    for factor in reversed(factors) if backwards else factors:
        subsets = torch.stack([subsets, subsets @ factor.T], new_bit).flatten(-3, -2)
    return subsets


@lru_cache(maxsize=8)
def _generators(count: int, device: torch.device) -> list[Tensor]:
    """psi_a and psibar_a as matrices. The last monomial, psi_1 psibar_1 ..., has integral 1."""
    matrices = np.zeros((2 * count, 4**count, 4**count))
    for place, monomial in np.ndindex(*matrices.shape[:2]):
        if not monomial >> place & 1:
            passed = (monomial % (1 << place)).bit_count()
            matrices[place, monomial | 1 << place, monomial] = (-1) ** passed
    return uploaded([matrices[::2], matrices[1::2]], torch.float64, device)
