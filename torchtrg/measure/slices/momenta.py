"""The momentum of each level of a ring, from translations that are blocked along with it.

A translation is a row of tensors too, and so takes the frames that the transfer matrix took
(Hauru, Evenbly, Ho, Gaiotto and Vidal, Phys. Rev. B 94, 115125). Two translations are needed. That
by an eighth of the ring separates levels of nearly equal energy, and gives the spin modulo 8. That
by one site tells which of those spins it is.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.measure.slices.rings import Ring, Sectors, Vacuum, eigenpairs
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.legs import Charged

# Into how many parts the longer translation cuts the ring. With fewer, the spins 2 and -2 would be
# one. With more, neighbouring spins would differ by too little to separate their levels.
_PARTS = 8
_OF_ONE_SITE = 0.3  # its weight beside the identity; any that keeps their sum invertible will do
Frames = Sequence[tuple[Charged, Charged]]
"""For each doubling in space, the earlier and the later leg's frame, as (left, right, new)."""


class Label(NamedTuple):
    """A level's spin, which is its momentum in units of 2 pi / size.

    Attributes:
        distance: From the spin as measured, to this nearest one that the ring allows; or, if
            that is more, between the scaling dimensions of the level and of its label.
        eigenvalue: Over that of the vacuum.
    """

    spin: float
    distance: float
    eigenvalue: complex


def labelled(ring: Ring, frames: Frames, twist: float, levels: Sectors) -> dict[int, list[Label]]:
    """A label for each of the `levels`, which may come from another scheme than the ring.

    They are eigenvalues over that of the vacuum.
    """
    size, vacuum = 2 ** (len(frames) + 1), Vacuum.of(ring.eigenvalues(ring.vacuum_twist))
    parts, matrices = min(size, _PARTS), ring.sectors(twist)
    doublings = 0, (size // parts).bit_length() - 1
    shifts = [replace(ring, block=_translation(ring, frames[n:])).sectors(twist) for n in doublings]
    found = {}
    for charge, wanted in levels.items():
        own = []
        if len(wanted) and charge in matrices:
            operators = matrices[charge] / vacuum.eigenvalue, *(s[charge] for s in shifts)
            joint = _joint_eigenvalues(operators, 2 * len(wanted))
            own = [_label(values, size, parts, twist * charge / (2 * math.pi)) for values in joint]
        # The vacuum's own charge is a background, whose twist is no part of a level's spin.
        background = twist * vacuum.charge / (2 * math.pi)
        found[charge] = [
            label._replace(spin=_in_zone(label.spin - background, size))
            for label in _matched(own, wanted.tolist())
        ]
    return found


def _translation(ring: Ring, frames: Frames) -> Charged:
    """The block of the row that moves every state to the right, by what the first frames join.

    ```text
            f
            |
      l ----'  ,---- r
               |
               b
    ```
    """
    earlier, later = frames[0] if frames else (None, None)
    legs = (later.legs[0], earlier.legs[0]) if earlier and later else ring.block.legs[2:]
    one = torch.eye(len(legs[0]), dtype=torch.float64, device=ring.block.data.device)
    block = Charged(torch.einsum("lf,rb->lrbf", one, one), (*legs, *legs))
    for earlier, later in frames:
        ends = [(end.like(in_double(end.data)), n) for end, n in ((earlier, "abB"), (later, "cdF"))]
        block = contract([(block, "lmac"), ends[0], (block, "mrbd"), ends[1]], "lrBF", Context(0))
        block = block.like(block.data / block.data.abs().max())
    return block


def _joint_eigenvalues(operators: Sequence[Tensor], count: int) -> list[list[complex]]:
    """Those of the transfer matrix and the two translations, in each of the lowest states."""
    lowest = eigenpairs(operators[0])[1][:, :count]
    basis = solvers.orthonormal_basis(lowest.to(torch.complex128))
    small = [basis.mH @ each.to(basis.dtype) @ basis for each in operators]
    # Only the translation by one site separates two levels whose momenta differ by pi.
    one = torch.eye(len(basis.T), dtype=basis.dtype, device=basis.device)
    by_one = one + _OF_ONE_SITE * small[1] / solvers.singular_values(small[1])[0]
    _, states = solvers.eig(by_one @ small[2] @ small[0])
    return torch.stack([(states.conj() * (each @ states)).sum(0) for each in small], 1).tolist()


def _label(values: list[complex], size: int, parts: int, fraction: float) -> Label:
    """From one state's joint eigenvalues. `fraction` is what the twist adds to a whole spin."""
    eigenvalue, by_one, by_part = values
    rough, fine = (
        cmath.phase(x) * n / (2 * math.pi) for x, n in ((by_one, size), (by_part, parts))
    )
    measured = fine + parts * round((rough - fine) / parts)
    spin = fraction + round(measured - fraction)
    return Label(spin, max(abs(measured - spin), abs(rough - measured) / parts), eigenvalue)


def _in_zone(spin: float, size: int) -> float:
    """Within (-size / 2, size / 2], as a momentum is within (-pi, pi]."""
    return size / 2 - round((size / 2 - spin) % size, 9) % size + 0.0


def _matched(labels: list[Label], wanted: list[complex]) -> list[Label]:
    """For each wanted eigenvalue, the label with the nearest one. None is used twice."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    found = [Label(math.nan, math.inf, value) for value in wanted]
    if labels := [label for label in labels if label.eigenvalue]:
        ratios = np.divide.outer(np.array(wanted, complex), [each.eigenvalue for each in labels])
        for row, column in zip(*linear_sum_assignment(abs(np.log(ratios)) ** 2), strict=True):
            apart = abs(cmath.log(ratios[row, column])) / math.pi
            found[row] = labels[column]._replace(distance=max(labels[column].distance, apart))
    return found
