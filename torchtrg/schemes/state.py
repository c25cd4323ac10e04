"""A lattice part of the way through its blocking, and the record of how it got there."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.algebra.legs import Charged, Leg
from torchtrg.algebra.rank import Cut
from torchtrg.schemes.lattice import step_count


@dataclass(frozen=True)
class Step:
    """One blocking step.

    direction: the one that was blocked; None for TRG, which blocks along the diagonals.
    ranks: the bond dimension of each direction afterwards; 1 once it is traced out.
    discarded: the share of the squared norm that the step's cuts dropped, summed over them.
    gap: the smallest 1 - (first dropped value) / (last kept value) of those cuts.
    crossing: how strongly kept and dropped states can mix, as in `Cut`.
    """

    direction: int | None
    ranks: tuple[int, ...]
    discarded: float
    gap: float
    crossing: float

    @staticmethod
    def of(direction: int | None, ranks: Iterable[int], cuts: Sequence[Cut]) -> Step:
        return Step(
            direction,
            tuple(ranks),
            math.fsum(cut.discarded for cut in cuts),
            min((cut.gap for cut in cuts), default=1.0),
            max((cut.crossing for cut in cuts), default=0.0),
        )


class Record(tuple[Step, ...]):
    """The steps of a run. It prints as a table."""

    @property
    def discarded(self) -> float:
        """The largest weight that any step discarded."""
        return max((step.discarded for step in self), default=0.0)

    def __str__(self) -> str:
        lines = [f"{'step':>4}  {'direction':>9}  {'discarded':>9}  {'gap':>7}  ranks"]
        for number, step in enumerate(self):
            direction = "diagonal" if step.direction is None else step.direction
            ranks = " ".join(map(str, step.ranks))
            lines.append(
                f"{number:4}  {direction:>9}  {step.discarded:9.2e}  {step.gap:7.1e}  {ranks}"
            )
        return "\n".join(lines)


@dataclass(frozen=True)
class State:
    """ln Z per site is `log_scale` plus the logarithm of the network of `tensors`, per site.

    shape: the lattice in sites. sides: the lattice in the blocks made so far.
    twist: the angle by which each boundary turns a unit charge, if any does.
    """

    tensors: dict[str, Charged]
    log_scale: Tensor
    shape: tuple[int, ...]
    sides: tuple[int, ...]
    conserved: bool
    mirrors: tuple[int, ...] = ()
    twist: Tensor | None = None
    record: Record = Record()  # noqa: RUF009 (immutable)

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def is_finished(self) -> bool:
        return len(self.record) == step_count(self.shape)

    def leaves(self) -> list[Tensor]:
        """Everything that depends on the couplings."""
        return [self.log_scale, *(tensor.data for tensor in self.tensors.values())]

    def with_leaves(self, leaves: Sequence[Tensor]) -> State:
        named = zip(self.tensors.items(), leaves[1:], strict=True)
        tensors = {name: tensor.like(leaf) for (name, tensor), leaf in named}
        return replace(self, tensors=tensors, log_scale=leaves[0])

    def after(self, step: Step, sides: Sequence[int]) -> State:
        return replace(self, sides=tuple(sides), record=Record((*self.record, step)))

    def without_mirrors(self) -> State:
        tensors = {
            name: Charged(t.data, tuple(Leg.of(leg.charges, leg.modulus) for leg in t.legs))
            for name, t in self.tensors.items()
        }
        return replace(self, tensors=tensors, mirrors=())

    def normalized(self, name: str, copies: int, phase: Tensor | None = None) -> State:
        """Move the norm of a tensor that occurs `copies` times into `log_scale`.

        The norm stays in the graph: were it detached, second derivatives would be differences of
        terms as large as the volume. The same holds for the phase of a complex tensor.
        """
        tensor = self.tensors[name]
        flat = tensor.data.reshape(-1)
        norm = torch.vdot(flat, flat).real.sqrt()
        if not 0 < float(norm.detach()) < math.inf:
            raise ArithmeticError(
                f"after {len(self.record)} steps the tensor vanished, so that the truncated Z is "
                "zero, or overflowed; check the couplings, or raise the bond dimension"
            )
        if phase is not None:
            norm = norm * phase
        log_scale = self.log_scale + norm.log() * (copies / self.volume)
        tensors = self.tensors | {name: tensor.like(tensor.data * (1 / norm))}
        return replace(self, tensors=tensors, log_scale=log_scale)
