"""Locating a BKT transition by a crossing of levels that cancels its logarithmic corrections.

At the transition the theory has an SU(2) symmetry that the lattice lacks. It makes two spin waves
degenerate with half a vortex, which a twist by pi brings into the spectrum. So these levels cross
at the transition on every ring, but for corrections in 1 / size^2 (Nomura and Kitazawa, J. Phys. A
31, 7341; Ueda and Oshikawa, Phys. Rev. B 104, 165132).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchtrg.diagnostics import collected, report
from torchtrg.measure.problem import RUN_FAILURES
from torchtrg.measure.slices.blocks import with_fewer_states
from torchtrg.measure.slices.levels import Slice
from torchtrg.models import Model
from torchtrg.schemes.protocol import BaseScheme, Progress
from torchtrg.schemes.protocol.diagnostics import of_cuts
from torchtrg.schemes.protocol.error_models import Estimate
from torchtrg.tensors.legs import reduced

# The crossing is sought on the first of these rings, and followed to the second. Beyond that the
# truncation moves it by more than the size does.
_SEARCHED, _WIDEST = 8, 32
# The share of the coupling over which the distance of the two levels is linear in any case.
_LINEAR = 0.005
# Z_N has a critical phase from this N on.
_FEWEST_STATES = 5
# Two spin waves have 4 times the energy of one in a Gaussian theory, 3 times for O(3), and the
# same for Potts. This is how far from 4 it may be; five clock states give 3.4 on the first ring.
_GAUSSIAN = 0.75
# The bar is these factors times the drift with the size and with the bond dimension. Set by hand,
# and checked by the benchmark `transitions`.
_OF_THE_SIZE, _OF_THE_TRUNCATION = 2, 1.5
Roots = NDArray[np.float64]
ModelAt = Callable[[float], Model]


class Crossing(NamedTuple):
    """Which levels cross.

    Attributes:
        is_dual: Charges and twists have changed places, as where a clock model orders.
        vortices: How many of them the lattice creates at a time: 2 for the six-vertex model.
    """

    is_dual: bool = False
    vortices: int = 1

    def mismatch(self, own: Slice) -> float:
        """The distance between the two levels; it changes its sign at the transition."""
        if self.vortices == 2:  # half a double vortex needs no twist
            return self._waves(own, 1)[0] - self._waves(own, 0)[1]
        # An odd N has no twist by pi. But the two lowest levels at the nearest twist t are those of
        # t and 1 - t vortices, which the same term mixes, and so they give that of half a vortex.
        modulus = _modulus(own) or 2
        t = modulus // 2 / modulus
        low, high = self._vortices(own, t)
        whole = (low + high) / (t**2 + (1 - t) ** 2)
        mixing = math.sqrt(max((high - low) ** 2 - (whole * (1 - 2 * t)) ** 2, 0))
        return self._waves(own, 2)[0] - (whole / 4 - mixing / 2)

    def is_gaussian(self, own: Slice) -> bool:
        one, two = (self._waves(own, count)[0] for count in (1, 2))
        return abs(two - 4 * one) < _GAUSSIAN * one

    def _waves(self, own: Slice, count: int) -> list[float]:
        return _levels(own, 0, count / _modulus(own)) if self.is_dual else _levels(own, count, 0)

    def _vortices(self, own: Slice, share: float) -> list[float]:
        dual = round(share * _modulus(own)), 0
        return _levels(own, *dual) if self.is_dual else _levels(own, 0, share)


def crossings_of(modulus: int) -> list[Crossing]:
    """The crossings that a plane with charges of this modulus can have."""
    if modulus >= _FEWEST_STATES:
        return [Crossing(), Crossing(is_dual=True)]
    return [] if modulus else [Crossing(), Crossing(vortices=2)]


def transition(
    at: ModelAt,
    scheme: BaseScheme,
    crossings: list[Crossing],
    between: tuple[float, float],
    progress: Progress | None,
) -> Estimate | None:
    """The BKT transition between two couplings, with its error bar; None if there is none.

    Raises:
        ValueError: There are two, or a chemical potential is on.
    """
    found = dict(_located(at, scheme, crossings, between))
    if len(found) > 1:
        places = " and ".join(f"{place:.3g}" for place in sorted(found.values()))
        raise ValueError(f"there are two BKT transitions, near {places}; ask for one at a time")
    if not found:
        return None
    ((crossing, place),) = found.items()
    # The narrowest ring shows how far the crossing moves with the size, and the mismatch is linear
    # over that distance.
    step = _LINEAR * max(abs(place), _LINEAR * (between[1] - between[0]))
    narrow = _roots(at, scheme, crossing, place, step, _SEARCHED)
    step = max(step, 2 * abs(narrow[0] - place))
    roots, coarser = _roots(at, scheme, crossing, place, step, _WIDEST, reports=True), []
    with suppress(*RUN_FAILURES), collected():
        for done, (smaller, weight) in enumerate(with_fewer_states(scheme, 2), start=1):
            if progress is not None:
                progress(done, 3)
            coarser.append((_roots(at, smaller, crossing, place, step, _WIDEST), weight))
    value, bar = _best_estimate(roots, coarser)
    return Estimate(value, bar + step * _LINEAR)  # the error of a straight line over that step


def _located(
    at: ModelAt, scheme: BaseScheme, crossings: list[Crossing], between: tuple[float, float]
) -> Iterator[tuple[Crossing, float]]:
    from scipy.optimize import brentq  # slow to import, and most runs need none of it

    ring = cache(lambda coupling: Slice.of(at(coupling), scheme, _SEARCHED))
    for crossing in crossings:

        def mismatch(coupling: float, crossing: Crossing = crossing) -> float:
            return crossing.mismatch(ring(coupling))

        if mismatch(between[0]) * mismatch(between[1]) < 0:
            place = brentq(mismatch, *between, xtol=1e-7 * (between[1] - between[0]), rtol=1e-4)
            _check_is_neutral(ring(place))
            if crossing.is_gaussian(ring(place)):
                yield crossing, place


def _check_is_neutral(own: Slice) -> None:
    """A chemical potential leaves the crossing where it is, but moves the transition."""
    while own.narrower and own.narrower.narrower:
        own = own.narrower
    particle, hole = (_levels(own, charge, 0)[0] for charge in (1, -1))
    if not _modulus(own) and abs(particle - hole) > torch.finfo(own.like.dtype).eps ** (1 / 3):
        raise ValueError(
            "opposite charges have different energies, as at a chemical potential or in a "
            "polarised phase, so the gap closes at an onset of density and not at a BKT "
            "transition; locate that in a scan of an observable"
        )


def _roots(
    at: ModelAt,
    scheme: BaseScheme,
    crossing: Crossing,
    near: float,
    step: float,
    widest: int,
    reports: bool = False,
) -> Roots:
    """The crossing on the rings of 4, 8, ... sites. One run gives all of them."""
    sides = []
    for coupling in (near - step, near + step):
        rings = [Slice.of(at(coupling), scheme, widest)]
        while rings[0].size > 4 and (narrower := rings[0].narrower):
            rings.insert(0, narrower)
        sides.append(np.array([crossing.mismatch(ring) for ring in rings]))
    if reports:
        report(of_cuts(rings[-1].record, rings[-1].blocks[-1].traits.tolerated_loss))
    return near + step * (sides[0] + sides[1]) / (sides[0] - sides[1])


def _extrapolated(roots: Roots) -> Roots:
    """To an infinite ring, from each two sizes in a row."""
    return (4 * roots[1:] - roots[:-1]) / 3


def _best_estimate(roots: Roots, coarser: list[tuple[Roots, float]]) -> Estimate:
    """From those two sizes that give the shortest bar."""
    best = _extrapolated(roots)
    with_size = abs(np.diff(best, prepend=roots[1]))
    changes = [weight * abs(best - _extrapolated(other)) for other, weight in coarser]
    # Truncation hurts more with each doubling, also where two runs agree by chance.
    truncation = np.maximum.accumulate(np.max(changes, 0)) if changes else math.inf
    bars = _OF_THE_SIZE * with_size + _OF_THE_TRUNCATION * truncation
    bars[np.isnan(bars)] = math.inf
    return Estimate(float(best[bars.argmin()]), float(bars.min()))


def _modulus(own: Slice) -> int:
    return own.ring.block.legs[0].modulus


def _levels(own: Slice, charge: int, turns: float) -> list[float]:
    """The two lowest with this charge above the vacuum's, at a twist of so many whole turns."""
    sector = reduced(own.vacuum.charge + charge, _modulus(own))
    found = own.ring.eigenvalues(2 * math.pi * turns).get(sector)
    moduli = [] if found is None else (found[:2] / own.vacuum.eigenvalue).abs().tolist()
    floor = torch.finfo(own.like.dtype).eps
    return [-math.log(max(modulus, floor)) for modulus in (*moduli, 0, 0)[:2]]
