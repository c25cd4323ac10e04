"""Which schemes `converge` takes for a lattice, and in what strides it raises their size."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchtrg import checks
from torchtrg.schemes import ATRG, CTMRG, HOTRG, NAMED, TRG, BoundaryPEPS, Scheme
from torchtrg.schemes.shared.lattice import Shape, infinite
from torchtrg.truncators import Oblique, SuperQ

# Beyond this a slab's link cannot hold its layers, and blocking does as well.
_THICKEST_SLAB = 16


@dataclass(frozen=True)
class Route:
    """A scheme at every size.

    first: the size to start from. stride: the usual factor from one size to the next.
    cost: about the power of the size that the time goes with, once a run is no longer short.
    gain: about the power that the error falls with.
    """

    build: Callable[[int], Scheme]
    first: int
    stride: float
    cost: float
    gain: float

    def after(self, size: int, wanted_gain: float) -> int:
        """The next size: no more than should do, but far enough to show a drift."""
        factor = min(max((1.3 * wanted_gain) ** (1 / self.gain), self.stride**0.6), self.stride)
        return max(round(size * factor), size + 1)


def routes(shape: Shape, scheme: Any, options: dict[str, Any]) -> Iterator[list[Route]]:
    """The choices for a lattice, best first. Each is a route, and perhaps one to check it by."""
    if scheme is not None:
        yield [_route(_builder(scheme, options), shape)]
        return
    two_sided, one_frame = (
        _route(partial(HOTRG, truncator=kind(), **options), shape) for kind in (Oblique, SuperQ)
    )
    for kind in (CTMRG, BoundaryPEPS, TRG, ATRG):
        is_too_thick = kind is CTMRG and _THICKEST_SLAB < min(shape) < math.inf
        if _suits(kind, shape) and not is_too_thick and (kind is not ATRG or len(shape) > 2):
            route = _route(partial(kind, **options), shape)
            yield [route] if kind in (CTMRG, BoundaryPEPS) else [route, two_sided]
    yield [two_sided, one_frame] if len(shape) > 1 else [one_frame]


def _suits(kind: type[Scheme], shape: Shape) -> bool:
    try:
        kind(1).check_lattice(shape)
    except ValueError:
        return False
    return True


def _builder(scheme: Any, options: dict[str, Any]) -> Callable[[int], Scheme]:
    if isinstance(scheme, str):
        name = scheme.strip().lower().replace("boundarypeps", "boundary_peps")
        scheme = NAMED[checks.known("scheme", name, NAMED)]
    if isinstance(scheme, Scheme):
        return lambda size: scheme.with_options(schedule=(size,), trail=None)
    is_kind = not inspect.isclass(scheme) or issubclass(scheme, Scheme)
    if not (callable(scheme) and is_kind and isinstance(scheme(2), Scheme)):
        raise TypeError(
            "scheme must be a class such as TRG, its name, an instance to take the options of, or "
            f"a function from a bond dimension to an instance; not {scheme!r}"
        )
    return partial(scheme, **options)


def _route(build: Callable[[int], Scheme], shape: Shape) -> Route:
    sample, dim = build(2), len(shape)
    if isinstance(sample, BoundaryPEPS):
        return Route(build, 1, 1.0, 8, 8)
    if isinstance(sample, CTMRG):
        if len(infinite(shape)) == dim or sample.link_dim:
            return Route(build, 8, 1.75, 2.5, 12)
        return Route(lambda size: build(size).with_options(link_dim=size), 6, 1.4, 5, 4)
    if dim <= 2:
        return Route(build, 6, 1.45, 6 if isinstance(sample, HOTRG) else 5, 5)
    if isinstance(sample, HOTRG):
        return Route(build, 3 if dim == 3 else 2, 1.3, 4 * dim - 3, 2)
    return Route(build, 4 if dim == 3 else 3, 1.4, 2 * dim - 0.5, 2)
