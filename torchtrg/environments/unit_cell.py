"""The unit cell of a plane, as tables of neighbours.

A view is a site seen from one of four sides. Everything that is said of "up" and "left" holds in
every view, so one formula, batched over the views, does all directions and all sites. Views that a
symmetry makes equal are stored once: the Ising ferromagnet needs one, and no plane needs over 16.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

View = tuple[int, int, int]
"""x and y, modulo two, and the number of quarter turns."""


def _turned(view: View) -> View:
    x, y, turn = view
    return x, y, turn + 1


def _beside(view: View) -> View:
    x, y, turn = view
    return x + 1 - turn % 2, y + turn % 2, turn


def _above(view: View) -> View:
    x, y, turn = view
    return x + turn % 2, y + 1 - turn % 2, turn


def _table(*moves: Callable[[View], View]) -> cached_property[list[int]]:
    """An attribute that gives, for every view, the number of the one that these moves lead to."""

    def numbers(cell: UnitCell) -> list[int]:
        views = cell.views
        for move in moves:
            views = list(map(move, views))
        return list(map(cell.number, views))

    return cached_property(numbers)


@dataclass(frozen=True)
class UnitCell:
    """The sites and directions that differ, with a table for each way to go from view to view.

    Attributes:
        sites: 1, 2 for a checkerboard, or 4 for any pattern of period two.
        turns: After how many quarter turns the plane looks the same: 1, 2 or 4.
    """

    sites: int = 1
    turns: int = 4

    turned = _table(_turned)
    """The view whose up is this one's right."""
    opposite = _table(_turned, _turned)
    unturned = _table(_turned, _turned, _turned)
    """The view whose up is this one's left."""
    beside = _table(_beside)
    """The site to the right, which at period two is also the one to the left."""
    above = _table(_above)
    """The site above, which is also the one below."""
    diagonal = _table(_beside, _above)
    following = _table(_beside, _turned)
    """The next view clockwise around the plaquette at this one's lower right."""
    preceding = _table(_turned, _turned, _turned, _beside)
    facing = _table(_above, _turned, _turned)
    """The view of the link above this site from its other end."""

    def __len__(self) -> int:
        return self.sites * self.turns

    def number(self, view: View) -> int:
        x, y, turn = view
        site = x % 2 + 2 * (y % 2) if self.sites == 4 else (x + y) % self.sites
        return site * self.turns + turn % self.turns

    @cached_property
    def views(self) -> list[View]:
        return [(s % 2, s // 2, turn) for s in range(self.sites) for turn in range(self.turns)]

    def among(self, other: UnitCell) -> list[int]:
        """Which view of a cell with more symmetry each of these is."""
        return [other.number(view) for view in self.views]
