"""What every scheme keeps between two steps of a run."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchtrg.schemes.protocol import lattice
from torchtrg.schemes.protocol.record import Record, Step
from torchtrg.tensors.autodiff import valid_to
from torchtrg.tensors.legs import Charged

SITE = "site"
"""The name of the site tensor among the tensors of a state."""


@dataclass(frozen=True)
class RunState:
    """A run between two steps. It is immutable: a step returns a new one.

    All that depends on the couplings must be in `tensors` and `log_scale`, since forward mode and
    checkpoints carry the derivatives of nothing else.

    Attributes:
        tensors: The scheme's tensors by name. Each has its entries in `.data`.
        log_scale: What has been taken out of the tensors so far, in ln Z per site tensor.
        shape: The lattice. An infinite side has a huge finite one in its place.
        record: The steps so far.
        infinite: The directions that stand for infinite ones.
        settled: Whether more steps would change nothing.
        search: The solutions so far, if the scheme iterates to a fixed point. They are constants.
        cell: The sites of the model's own lattice for each of `shape`: 2 for the honeycomb.
    """

    tensors: dict[str, Charged]
    log_scale: Tensor
    shape: tuple[int, ...]
    _: KW_ONLY
    record: Record = Record()  # noqa: RUF009 (immutable)
    infinite: tuple[int, ...] = ()
    settled: bool = False
    search: Any = None
    cell: int = 1

    @classmethod
    def first(
        cls, tensors: dict[str, Charged], log_scale: Tensor, shape: lattice.Shape, **fields: Any
    ) -> Self:
        """The state before the first step, on a lattice whose sides may be `math.inf`."""
        sides, infinite = lattice.stand_in(shape), lattice.infinite(shape)
        return cls(tensors, log_scale, sides, infinite=infinite, **fields)

    @property
    def lattice(self) -> tuple[float, ...]:
        """`shape`, with `math.inf` for the sides that stand for it."""
        return tuple(math.inf if nu in self.infinite else n for nu, n in enumerate(self.shape))

    @property
    def values(self) -> dict[str, Tensor]:
        return {name: tensor.data for name, tensor in self.tensors.items()}

    def with_scale(self, ln_z: Tensor, order: int) -> Tensor:
        """ln Z of the `values` plus `log_scale`. A derivative beyond a given order raises."""
        ln_z = (valid_to(order, ln_z) if order else ln_z) + self.log_scale
        dtype = self.log_scale.dtype
        return ln_z.to(dtype.to_complex() if ln_z.is_complex() else dtype)

    def with_step(self, step: Step, **changes: Any) -> Self:
        """This state with one more entry in its record, and with some fields replaced."""
        return replace(self, record=Record((*self.record, step)), **changes)

    def leaves(self) -> list[Tensor]:
        """Everything that depends on the couplings."""
        return [self.log_scale, *(tensor.data for tensor in self.tensors.values())]

    def with_leaves(self, leaves: Sequence[Tensor]) -> Self:
        named = zip(self.tensors.items(), leaves[1:], strict=True)
        tensors = {name: tensor.like(leaf) for (name, tensor), leaf in named}
        return replace(self, tensors=tensors, log_scale=leaves[0])
