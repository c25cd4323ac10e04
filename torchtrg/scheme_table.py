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


Builder = Callable[[int], "BaseScheme"]
"""Makes a scheme at a bond dimension."""


class Choice(NamedTuple):
    """The scheme that gives the values, and a second one that errs differently.

    Attributes:
        may_swap: Whether the second may turn out the better, and then gives the values.
    """

    lead: Builder
    check: Builder
    may_swap: bool = False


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


def preferred(shape: Shape) -> list[Choice]:
    """What `converge` tries on a lattice, best first."""
    from torchtrg.schemes import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS
    from torchtrg.truncators import Oblique

    two_sided, is_halved = partial(HOTRG, truncator=Oblique()), takes("atrg", shape)
    blocking = ATRG if is_halved and len(shape) > 2 else two_sided
    # Two steps along each direction in turn, so that it makes other cuts than the usual order.
    in_pairs = partial(two_sided, order=sorted([*range(len(shape))] * 2))
    is_thin = not _THICKEST_SLAB < min(shape) < math.inf
    choices = [
        (takes("ctmrg", shape) and is_thin, Choice(CTMRG, blocking)),
        (takes("boundary_peps", shape), Choice(BoundaryPEPS, blocking)),
        (takes("trg", shape), Choice(TRG, two_sided, may_swap=True)),
        (blocking is ATRG, Choice(ATRG, two_sided, may_swap=True)),
        (len(shape) > 1, Choice(two_sided, in_pairs)),
        # A chain is never truncated, so all that can differ is the arithmetic.
        (len(shape) == 1, Choice(HOTRG, partial(HOTRG, symmetry=False))),
    ]
    return [choice for suits, choice in choices if suits]


def with_check(lead: Builder, shape: Shape) -> Choice:
    """A scheme that the user has chosen, with a blocking scheme of another class to check it by."""
    checks = [build for choice in preferred(shape) for build in (choice.check, choice.lead)]
    others = (build for build in checks if type(build(2)) is not type(lead(2)))
    usable = (build for build in others if not build(2).traits(shape).pure_state)
    return Choice(lead, next(usable, preferred(shape)[-1].check))
