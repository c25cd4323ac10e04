"""The unit cell of a plane, as tables of neighbours.

A view is a site seen from one of four sides. Everything that is said of "up" and "left" holds in
every view, so one formula, batched over the views, does all directions and all sites. Views that a
symmetry makes equal are stored once: the Ising ferromagnet needs one, and hard hexagons need 12.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

View = tuple[int, int, int]
"""x and y, and the number of quarter turns. Without a turn, x runs to the right and y upwards."""
_UP = (0, 1), (1, 0), (0, -1), (-1, 0)
"""The step upwards, after each number of turns."""


def _turned(view: View) -> View:
    x, y, turn = view
    return x, y, turn + 1


def _step(quarters: int) -> Callable[[View], View]:
    """The move to the neighbour that lies so many quarter turns clockwise from up."""

    def move(view: View) -> View:
        x, y, turn = view
        dx, dy = _UP[(turn + quarters) % 4]
        return x + dx, y + dy, turn

    return move


_above, _right, _below, _left = map(_step, range(4))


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

    The plane repeats under the translations (width, 0) and (shift, height). A checkerboard has the
    width 2 and the shift 1, and the three sublattices of a triangular lattice have the width 3.

    Attributes:
        turns: After how many quarter turns about any site the plane looks the same: 1, 2 or 4.
    """

    width: int = 1
    height: int = 1
    shift: int = 0
    turns: int = 4

    turned = _table(_turned)
    """The view whose up is this one's right."""
    opposite = _table(_turned, _turned)
    unturned = _table(_turned, _turned, _turned)
    """The view whose up is this one's left."""
    left = _table(_left)
    above = _table(_above)
    upper_left = _table(_left, _above)
    following = _table(_right, _turned)
    """The next view clockwise around the plaquette at this one's lower right."""
    preceding = _table(_below, _turned, _turned, _turned)
    adjoining = _table(_left, _turned)
    """The view whose corner touches this one's on the right, with no edge between them."""
    facing = _table(_above, _turned, _turned)
    """The view of the link above this site from its other end."""

    @staticmethod
    def restored(saved: Mapping[str, int]) -> UnitCell:
        """From its fields; or from version 1 of a saved CTMRG, which has the number of sites."""
        if "sites" not in saved:
            return UnitCell(**saved)
        width, height, shift = {1: (1, 1, 0), 2: (2, 1, 1), 4: (2, 2, 0)}[saved["sites"]]
        return UnitCell(width, height, shift, saved["turns"])

    @property
    def sites(self) -> int:
        return self.width * self.height

    def __len__(self) -> int:
        return self.sites * self.turns

    def number(self, view: View) -> int:
        x, y, turn = view
        repeats, row = divmod(y, self.height)
        site = (x - repeats * self.shift) % self.width + self.width * row
        return site * self.turns + turn % self.turns

    @cached_property
    def views(self) -> list[View]:
        rows, columns, turns = map(range, (self.height, self.width, self.turns))
        return [(x, y, turn) for y in rows for x in columns for turn in turns]

    def indices_in(self, other: UnitCell) -> list[int]:
        """Which view of a cell with more symmetry each of these is."""
        return [other.number(view) for view in self.views]

    def with_all_turns(self) -> UnitCell:
        return replace(self, turns=4)

    def translation_tables(self, other: UnitCell) -> list[list[int]]:
        """A table for each of the two translations under which the other cell repeats."""
        steps = (other.width, 0), (other.shift, other.height)
        return [[self.number((x + a, y + b, turn)) for x, y, turn in self.views] for a, b in steps]

    def holds(self, other: UnitCell) -> bool:
        """Whether every pattern on the other cell repeats with this one."""
        return not any(table[0] for table in other.translation_tables(self))

    @property
    def has_long_period(self) -> bool:
        """Whether it has a period above two."""
        return not UnitCell(2, 2).holds(self)

    def divisors(self) -> list[UnitCell]:
        """The cells of all patterns that repeat with this one, by rising size. It is the last."""
        cells = (
            UnitCell(width, height, shift)
            for width in range(1, self.width + 1)
            for height in range(1, self.height + 1)
            for shift in range(width)
        )
        return sorted(filter(self.holds, cells), key=lambda cell: cell.sites)
