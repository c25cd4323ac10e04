"""A model with a U(1) charge as spins: each node of its quadrature becomes a ring of angles.

A ring of N angles conserves the charge modulo N. So it breaks U(1) by the weight of the
configurations in which the currents at one site add up to N, and N is chosen to make that small.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import ive
from torch import Tensor

from torchtrg.models.shared.rotor import ChargedLink, Integers, link_couplings
from torchtrg.models.shared.spins import Link, Spins
from torchtrg.tensors.autodiff import is_tracked

T = TypeVar("T")
# All of these are set by hand.
# A ring has the least of these even sizes on which a current that winds around it weighs less than
# ALIASED. A finer grid costs time in every sum over the spin.
# See test_o2_below_its_onset_has_no_density.
_RING_SIZES, ALIASED = np.arange(4, 1000, 2), 1e-7
# States are sorted by the logarithms of their weights to this many decimals: few enough that
# round-off does not decide between equal ones. See test_o2_below_its_onset_has_no_density.
_DECIMALS = 9


def has_potential(mu: Tensor) -> bool:
    """Whether a link tells a charge from its opposite, in its value or in a derivative."""
    return bool(mu != 0) or is_tracked(mu)


def each_direction(
    beta: Tensor,
    anisotropy: Tensor,
    mu: Tensor,
    build: Callable[[int, Tensor, Tensor], T],
    has_mu: bool,
) -> list[T]:
    """build(direction, coupling, potential) of each link. Those like the first share its result."""
    found: list[T] = []
    couplings = link_couplings(beta, anisotropy, mu if has_mu else mu.real)
    for nu, (coupling, potential) in enumerate(couplings):
        is_apart = is_tracked(anisotropy) or (has_mu and nu == len(couplings) - 1)
        is_alike = nu and not is_apart and coupling == couplings[0][0]
        found.append(found[0] if is_alike else build(nu, coupling, potential))
    return found


def strongest_field(couplings: Sequence[tuple[Tensor, Tensor]]) -> float:
    """The field on a unit vector whose neighbours are all aligned, from its `link_couplings`."""
    return sum((2 * beta.abs() * mu.real.cosh()).item() for beta, mu in couplings)


def ring_sizes(
    fields: ArrayLike, shares: ArrayLike = 1.0, charges: Sequence[Integers] = ()
) -> Integers:
    """The fewest angles on each ring that break U(1) by less than `ALIASED`.

    Args:
        fields: For each ring the largest x in a weight exp(x cos t) that its angle can get.
        shares: A factor on what each ring breaks. One that is seldom occupied can be coarse.
        charges: Those on the link of each direction. No ring is made finer than is exact for them.
    """
    x = np.atleast_1d(fields)[:, None]
    is_fine = ive(_RING_SIZES, x) * np.atleast_1d(shares)[:, None] < ALIASED * ive(0, x)
    if charges:  # an inserted spin adds one to the largest total
        is_fine |= sum(np.ptp(own) for own in charges) + 1 < _RING_SIZES
    if not is_fine.any(1).all():
        raise OverflowError(
            f"a spin needs over {_RING_SIZES[-1]} angles at these couplings; lower them, or use a "
            "blocking scheme"
        )
    return _RING_SIZES[is_fine.argmax(1)]


def spins_on_rings(
    by_direction: Sequence[ChargedLink],
    profiles: Sequence[Tensor],
    weights: Tensor,
    log_offset: Tensor | float,
    *,
    sizes: Integers,
    radii: Tensor,
    has_mu: bool,
) -> Spins:
    """The spins whose states are pairs of a node and an angle t, ring after ring.

    A state of a link with the charge n is its profile times the wave exp(i n t). Without mu, the
    waves of n and -n are combined to the real cos(n t) and sin(n t), so both must be there, with
    one profile. Profiles that are orthogonal as columns give orthogonal columns of a `Link`.

    Args:
        by_direction: The link of each direction. Those that are one object give one `Link`.
        profiles: For each direction (node, state), the value of each state at each node.
        weights: The weight of each node, which its angles share.
        log_offset: What the model took out of these weights.
        sizes: The number of angles on the ring of each node.
        radii: The length of the spin in the plane, at each node. It gives the two `values`.
        has_mu: Whether the last direction has a chemical potential.
    """
    nodes = np.repeat(np.arange(len(sizes)), sizes)
    first, size = (np.cumsum(sizes) - sizes)[nodes], sizes[nodes]
    steps = np.arange(len(nodes)) - first
    node, opposite = (torch.from_numpy(x).to(radii.device) for x in (nodes, first + -steps % size))
    angles = torch.from_numpy(2 * math.pi / size * steps).to(radii)
    # An angle of a coarse ring stands for this many of the finest. Each end of a link gets the root
    # of that, which keeps its columns orthogonal, and the site's weight makes up for them.
    widths = torch.from_numpy(sizes.max() / size).to(radii)
    made: dict[int, Link] = {}
    for nu, (link, profile) in enumerate(zip(by_direction, profiles, strict=True)):
        if id(link) not in made:
            is_real = not has_mu or nu < len(by_direction) - 1
            made[id(link)] = _link(link, profile[node] * widths.sqrt()[:, None], angles, is_real)
    is_complex = weights.is_complex() or any(link.back.is_complex() for link in by_direction)
    log_scale = torch.stack([link.log_scale for link in by_direction]).sum()
    return Spins(
        weights[node] * widths ** (1 - len(by_direction)),
        tuple(made[id(link)] for link in by_direction),
        log_scale + (log_offset - math.log(sizes.max())),
        radii[node, None] * torch.stack([angles.cos(), angles.sin()], 1),
        reflection=None if is_complex else opposite,
    )


def _link(link: ChargedLink, profile: Tensor, angles: Tensor, has_real_waves: bool) -> Link:
    """The link between two spins, with its states in order of falling weight."""
    n = torch.from_numpy(link.charges).to(angles)
    phases = angles[:, None] * n
    if has_real_waves:
        waves = torch.where(n < 0, phases.sin(), phases.cos()) * (1 + n.abs().sign()).sqrt()
    else:
        waves = torch.exp(1j * phases)
    logs = link.back.detach().abs().log().round(decimals=_DECIMALS)
    order = logs.argsort(descending=True, stable=True)
    ahead, back = waves.conj() * profile * link.ahead, waves * profile * link.back
    is_positive = not link.back.is_complex() and link.back.equal(link.ahead)
    return Link(ahead[:, order], back[:, order], is_positive)
