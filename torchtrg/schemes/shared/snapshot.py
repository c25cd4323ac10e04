"""What `Scheme.flow` yields: a view of a run between two steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchtrg import checks
from torchtrg.contraction import contract
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.shared import doubts
from torchtrg.schemes.shared.state import Record, State
from torchtrg.tensors.site import link_labels

if TYPE_CHECKING:
    from torchtrg.schemes.shared.base import Scheme


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """A run at its start, or after one of its steps. Nothing is computed until it is asked for.

    Attributes:
        state: The scheme's own tensors and books, as a `State`.
    """

    scheme: Scheme
    model: Any
    state: State

    @property
    def record(self) -> Record:
        """The steps so far. It is empty at the start, and `record[-1]` is the latest."""
        return self.state.record

    @property
    def sides(self) -> tuple[int, ...]:
        """The lattice that is left, in blocks along each direction."""
        return self.state.sides

    @property
    def is_last(self) -> bool:
        """Whether the run ends here."""
        return self.scheme.is_finished(self.state)

    @cached_property
    def tensor(self) -> Tensor:
        """The site tensor of one block, with axes (backward 1, forward 1, ..., forward d).

        It is in the graph, and is scaled: on a lattice whose sides are powers of two, ln Z per site
        is `state.log_scale` plus that of this tensor on `sides`, per original site. A direction
        whose boundary is closed has axes of length 1. Forming it takes D^(2d) numbers.
        """
        terms = self.scheme.block(self.state)
        sizes = {n: len(leg) for t, names in terms for n, leg in zip(names, t.legs, strict=True)}
        labels = link_labels(range(len(self.sides)))
        context = self.scheme.tools(self.state).context
        whole = contract(terms, [label for label in labels if label in sizes], context)
        return whole.data.reshape([sizes.get(label, 1) for label in labels])

    @cached_property
    def ln_z(self) -> Tensor:
        """ln Z per site, a 0-d tensor in the graph. That of the last snapshot is the result.

        Before that, it is the value for a periodic lattice of just one of the present blocks. If a
        side is not a power of two, the blocks differ, and it is only a rough one.

        Raises:
            ArithmeticError: The truncated Z of a real tensor is zero or negative.

        Warns:
            AccuracyWarning: A check of the result failed.
        """
        state = self.state
        with full_precision(state.log_scale.dtype):
            value = self.scheme.ln_z_per_site(state)
        if self.is_last:
            model = self.model if state.twist is None else None
            checks.warn(self.scheme.doubts(model, state.lattice, value, self.record))
        else:
            checks.warn(
                doubts.of_cuts(self.record.blocking, self.scheme.tolerated_loss(len(self.sides)))
            )
        return value

    def __repr__(self) -> str:
        return f"Snapshot(steps={len(self.record)}, sides={self.sides})"
