"""The one table of built-in schemes. Above `schemes`, no other file names one.

It imports them only when they are asked for, so that the command line can show its help without
loading torch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torchtrg.schemes.protocol import BaseScheme, Shape


class Entry(NamedTuple):
    """A scheme, as studies and the command line know it.

    Attributes:
        title: The name of its class in `torchtrg.schemes`.
        usual_bond_dim: What a study takes if it is given none.
        chi: The option that the literature calls chi.
    """

    title: str
    usual_bond_dim: int = 16
    chi: str = "bond_dim"


SCHEMES = {
    "hotrg": Entry("HOTRG"),
    "trg": Entry("TRG"),
    "atrg": Entry("ATRG"),
    "ctmrg": Entry("CTMRG"),
    "boundary_peps": Entry("BoundaryPEPS", usual_bond_dim=3, chi="environment_dim"),
}
GENERAL = "hotrg"
"""The scheme that takes every model and lattice, and so is the default."""
OPTIONS = {
    "link_dim": "For ctmrg: states on a link of the plane.  [default: 20 in a slab]",
    "max_sweeps": "For ctmrg: at each size of the environment.  [default: 4000]",
    "environment_dim": "For boundary_peps: states of its environments.  [default: 2 D^2]",
    "max_iterations": "For boundary_peps: at each bond dimension.  [default: 400]",
}
"""The whole numbers that studies pass on to the schemes that take them, with their help."""
# Beyond this many layers a slab's link cannot hold them, and blocking does as well. Set on O(2).
_THICKEST_SLAB = 16


def class_of(name: str) -> type[BaseScheme]:
    return getattr(import_module("torchtrg.schemes"), SCHEMES[name].title)


def having(trait: str) -> dict[str, str]:
    """The titles, by name, of the schemes that have one of the `Traits`."""
    traits = {name: class_of(name)(1).traits((math.inf,) * 2) for name in SCHEMES}
    return {name: SCHEMES[name].title for name in SCHEMES if getattr(traits[name], trait)}


def titles_having(trait: str) -> str:
    """The same, for a message."""
    return " or ".join(having(trait).values())


def takes(name: str, shape: Shape) -> bool:
    try:
        class_of(name)(1).check_lattice(shape)
    except ValueError:
        return False
    return True


def preferred(shape: Shape) -> list[list[Callable[..., BaseScheme]]]:
    """What `converge` tries on a lattice, best first: a scheme, and perhaps one to check it by."""
    from torchtrg.schemes import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS
    from torchtrg.truncators import Oblique

    two_sided = partial(HOTRG, truncator=Oblique())
    choices: list[tuple[bool, list[Callable[..., BaseScheme]]]] = [
        (takes("ctmrg", shape) and not _THICKEST_SLAB < min(shape) < math.inf, [CTMRG]),
        (takes("boundary_peps", shape), [BoundaryPEPS]),
        (takes("trg", shape), [TRG, two_sided]),
        (takes("atrg", shape) and len(shape) > 2, [ATRG, two_sided]),
        (True, [two_sided, HOTRG] if len(shape) > 1 else [HOTRG]),
    ]
    return [choice for suits, choice in choices if suits]
