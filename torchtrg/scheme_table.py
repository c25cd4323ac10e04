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
        size: The scheme's own name for its bond dimension.
    """

    title: str
    usual_bond_dim: int = 16
    chi: str = "bond_dim"
    size: str = "bond_dim"


Builder = Callable[[int], "BaseScheme"]
"""Makes a scheme at a bond dimension."""


class Choice(NamedTuple):
    """The scheme that gives the values, and a second one that errs differently.

    Attributes:
        may_swap: Whether the second may turn out the better, and then gives the values.
        spare_check: Takes the place of a second one that cannot do the problem.
        infinite: The choices for the infinite lattice, if it can cancel the lead's error.
    """

    lead: Builder
    check: Builder
    may_swap: bool = False
    spare_check: Builder | None = None
    infinite: tuple[Choice, ...] = ()

    def changed(self, change: Callable[[Builder], Builder]) -> Choice:
        """The same choice with each of its schemes changed."""
        spare = self.spare_check and change(self.spare_check)
        infinite = tuple(each.changed(change) for each in self.infinite)
        return Choice(change(self.lead), change(self.check), self.may_swap, spare, infinite)


SCHEMES = {
    "hotrg": Entry("HOTRG"),
    "trg": Entry("TRG"),
    "loop_tnr": Entry("LoopTNR"),
    "atrg": Entry("ATRG"),
    "ctmrg": Entry("CTMRG"),
    "boundary_peps": Entry("BoundaryPEPS", usual_bond_dim=3, chi="environment_dim"),
    "cluster_expansion": Entry("ClusterExpansion", usual_bond_dim=5, size="order"),
}
GENERAL = "hotrg"
"""The scheme that takes every model and lattice, and so is the default."""
OPTIONS = {
    "link_dim": "For ctmrg and cluster_expansion: states on a link.  [default: 20 in a slab]",
    "max_sweeps": "For ctmrg: at each size of the environment.  [default: 4000]",
    "cell": "For ctmrg: the periods of an order that is longer than two sites, like 3x3.",
    "environment_dim": "For boundary_peps: states of its environments.  [default: 2 D^2]",
    "max_iterations": "For boundary_peps: at each bond dimension.  [default: 400]",
}
"""What studies pass on to the schemes that take it, with its help."""
WITH_SIDES = ("cell",)
"""The options that are written as a shape is. The others are whole numbers."""
# Beyond this many layers a slab's link cannot hold them, and blocking does as well. Set on O(2).
_THICKEST_SLAB = 16
# Around a longer side, the orders within reach of the cluster expansion have too few loops.
_LONGEST_RING = 4
# With a shorter side, the first steps of blocking differ from those on an infinite lattice.
_SHORTEST_LIKE_INFINITE = 8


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
    from torchtrg.schemes import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, ClusterExpansion
    from torchtrg.truncators import Oblique

    two_sided, is_halved = partial(HOTRG, truncator=Oblique()), takes("atrg", shape)
    blocking = ATRG if is_halved and len(shape) > 2 else two_sided
    # Two steps along each direction in turn, the longest first, so that it makes other cuts than
    # the usual order.
    longest_first = sorted(range(len(shape)), key=lambda nu: -shape[nu])
    in_pairs = partial(two_sided, order=[nu for nu in longest_first for _ in range(2)])
    without_charges = partial(HOTRG, symmetry=False)
    is_thin = not _THICKEST_SLAB < min(shape) < math.inf
    is_ringed = all(side <= _LONGEST_RING or side == math.inf for side in shape)
    infinite: tuple[Choice, ...] = ()
    if len(shape) > 2 and _SHORTEST_LIKE_INFINITE <= min(shape) < math.inf:
        infinite = tuple(filter(_has_pure_state, preferred((math.inf,) * len(shape))))
    is_slab = takes("ctmrg", shape) and is_thin
    choices = [
        (is_slab and bool(infinite), Choice(blocking, CTMRG, True, in_pairs, infinite)),
        (is_slab, Choice(CTMRG, blocking)),
        (is_slab, Choice(partial(CTMRG, cell=(3, 3)), blocking)),
        (takes("boundary_peps", shape), Choice(BoundaryPEPS, ClusterExpansion, True, blocking)),
        (takes("cluster_expansion", shape) and is_ringed, Choice(ClusterExpansion, blocking)),
        (takes("trg", shape), Choice(TRG, two_sided, may_swap=True)),
        (blocking is ATRG, Choice(ATRG, two_sided, may_swap=True, infinite=infinite)),
        (len(shape) > 1, Choice(two_sided, in_pairs, False, without_charges, infinite)),
        # A chain is never truncated, so all that can differ is the arithmetic.
        (len(shape) == 1, Choice(HOTRG, without_charges)),
    ]
    return [choice for suits, choice in choices if suits]


def _has_pure_state(choice: Choice) -> bool:
    return choice.lead(2).traits((math.inf,) * 3).pure_state


def with_check(lead: Builder, shape: Shape) -> Choice:
    """A scheme that the user has chosen, with a blocking scheme of another class to check it by."""
    checks = [build for choice in preferred(shape) for build in (choice.check, choice.lead)]
    others = (build for build in checks if type(build(2)) is not type(lead(2)))
    usable = (build for build in others if not build(2).traits(shape).pure_state)
    return Choice(lead, next(usable, preferred(shape)[-1].check))
