"""A lattice part of the way through its blocking, and the record of how it got there."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtrg.linalg.rank import Cut
from torchtrg.runtime.buffers import elementwise
from torchtrg.tensors.legs import Charged
from torchtrg.tensors.site import Boundary

SITE = "site"
"""The name of the site tensor among the tensors of a state."""


@dataclass(frozen=True)
class Step:
    """What one step did, as an entry of a `Record`.

    Attributes:
        direction: The one that was blocked, from 0; None for TRG, which blocks along diagonals.
        ranks: The bond dimension of each direction afterwards; 1 once its boundary is closed.
        discarded: The share of the squared norm that the step's cuts dropped, summed over them.
        gap: The smallest 1 - (first dropped value) / (last kept value) of those cuts.
        crossing: The largest weight of a sector's first dropped state over that sector's squared
            gap. It measures how far the mixing of kept and dropped states can bend ln Z.
        two_sided: Whether a link was cut by two-sided projectors, and not by orthogonal frames.
        heaviest: The largest share of the squared norm that a single cut dropped.
        crossing_gap: The gap of the sector that sets `crossing`.
        forgone: The largest share in states that the bond dimension had room for, but that were
            dropped because the rest of their multiplet did not fit.
        wanted: The bond dimension that would hold that multiplet.
        survival: The share of a block's norm that is left if this step closes a boundary on it.
    """

    direction: int | None
    ranks: tuple[int, ...]
    discarded: float
    gap: float
    crossing: float
    two_sided: bool = False
    heaviest: float = 0.0
    crossing_gap: float = 1.0
    forgone: float = 0.0
    wanted: int = 0
    survival: float = 1.0

    @staticmethod
    def of(
        direction: int | None, ranks: Iterable[int], cuts: Sequence[Cut], two_sided: bool = False
    ) -> Step:
        cuts = cuts or [Cut(0)]
        crossed = max(cuts, key=lambda cut: cut.crossing)
        cramped = max(cuts, key=lambda cut: cut.forgone)
        return Step(
            direction,
            tuple(ranks),
            math.fsum(cut.discarded for cut in cuts),
            min(cut.gap for cut in cuts),
            crossed.crossing,
            two_sided,
            max(cut.discarded for cut in cuts),
            crossed.crossing_gap,
            cramped.forgone,
            cramped.wanted,
        )


@dataclass(frozen=True)
class Iteration(Step):
    """A step of `CTMRG` or `BoundaryPEPS`: some sweeps, for one phase at one size.

    Its `ranks` are the size of the environment, after that of the boundary state if there is one.

    Attributes:
        phase: Which of the run's starting points it continues, from 0.
        sweeps: Those made so far at this size.
        ln_z: The real part of ln Z per site in this phase.
        residual: What is left to converge: how far local averages may still move, or the gradient.
        converged: Whether that is small beside what the truncation loses anyway.
        shift: How far ln Z moved when the environment last grew.
        drift: How far local averages did.
        cramped: The share of a link that the boundary state's bonds had no room for.
    """

    phase: int = 0
    sweeps: int = 0
    ln_z: float = 0.0
    residual: float = 0.0
    converged: bool = True
    shift: float = 0.0
    drift: float = 0.0
    cramped: float = 0.0


class Record(tuple[Step, ...]):
    """The steps of a run: a tuple of `Step`, which prints as a table."""

    @property
    def blocking(self) -> Record:
        """The steps that are no `Iteration`."""
        return Record(step for step in self if not isinstance(step, Iteration))

    @property
    def lasting(self) -> Record:
        """The steps whose cuts are in the result: an `Iteration` outdates those before it."""
        return Record((*self.blocking, *(s for s in self[-1:] if isinstance(s, Iteration))))

    @property
    def discarded(self) -> float:
        """The largest weight that any lasting step discarded."""
        return max((step.discarded for step in self.lasting), default=0.0)

    def __str__(self) -> str:
        blocking, lines = self.blocking, []
        if blocking or not self:
            lines.append(f"{'step':>4}  {'direction':>9}  {'discarded':>9}  {'gap':>7}  ranks")
        if len(blocking) < len(self):
            heads = f"{'ln Z':>15}  {'residual':>8}  {'discarded':>9}"
            header = f"{'step':>4}  phase  sweeps  {heads}  ranks"
        for number, step in enumerate(self):
            ranks = " ".join(map(str, step.ranks))
            if isinstance(step, Iteration):
                lines += [header] * (number == len(blocking))
                figures = f"{step.ln_z:15.12f}  {step.residual:8.1e}  {step.discarded:9.2e}"
                lines.append(f"{number:4}  {step.phase:5}  {step.sweeps:6}  {figures}  {ranks}")
                continue
            direction = "diagonal" if step.direction is None else step.direction
            ranks += "  (two-sided)" * step.two_sided
            lines.append(
                f"{number:4}  {direction:>9}  {step.discarded:9.2e}  {step.gap:7.1e}  {ranks}"
            )
        return "\n".join(lines)


@dataclass(frozen=True)
class State:
    """A lattice part of the way through a run. It is immutable: a step returns a new one.

    ln Z per site is `log_scale`, plus the logarithm of the network of `tensors` over the volume.

    Attributes:
        tensors: The scheme's tensors by name. Each has its entries in `.data`.
        log_scale: What has been taken out of the tensors so far, in ln Z per site.
        shape: The lattice, in sites. An infinite side has a huge finite one in its place.
        sides: The lattice, in the blocks made so far.
        conserved: Whether the derivatives of the tensors conserve charge, as their values do.
        mirrors: The directions that can be reversed without changing the tensors.
        twist: The angle by which each boundary turns a unit charge, if any does.
        record: The steps so far.
        infinite: The directions that stand for infinite ones.
        settled: Whether more steps would change nothing.
        search: The solutions so far, if the scheme iterates to a fixed point. They are constants.
        boundary: Whether closing the lattice takes the signs of fermions, or a sum over twists.
        cell: The sites of the model's own lattice for each of `shape`: 2 for the honeycomb.
    """

    tensors: dict[str, Charged]
    log_scale: Tensor
    shape: tuple[int, ...]
    sides: tuple[int, ...]
    conserved: bool
    mirrors: tuple[int, ...] = ()
    twist: Tensor | None = None
    record: Record = Record()  # noqa: RUF009 (immutable)
    infinite: tuple[int, ...] = ()
    settled: bool = False
    search: Any = None
    boundary: Boundary = Boundary.PERIODIC
    cell: int = 1

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def lattice(self) -> tuple[float, ...]:
        """`shape`, with `math.inf` for the sides that stand for it."""
        return tuple(math.inf if nu in self.infinite else n for nu, n in enumerate(self.shape))

    @property
    def needs_charges(self) -> bool:
        """Whether closing the lattice does."""
        return self.twist is not None or self.boundary is not Boundary.PERIODIC

    def without_seams(self) -> State:
        return replace(self, twist=None, boundary=Boundary.PERIODIC)

    def halved(self, direction: int) -> tuple[int, ...]:
        """`sides`, once the blocks are joined in pairs along a direction."""
        return tuple((n + 1) // 2 if nu == direction else n for nu, n in enumerate(self.sides))

    def leaves(self) -> list[Tensor]:
        """Everything that depends on the couplings."""
        return [self.log_scale, *(tensor.data for tensor in self.tensors.values())]

    def with_leaves(self, leaves: Sequence[Tensor]) -> State:
        named = zip(self.tensors.items(), leaves[1:], strict=True)
        tensors = {name: tensor.like(leaf) for (name, tensor), leaf in named}
        return replace(self, tensors=tensors, log_scale=leaves[0])

    def after(self, step: Step, sides: Sequence[int], **changes: Any) -> State:
        return self._with(sides=tuple(sides), record=Record((*self.record, step)), **changes)

    def with_survival(self, log_norm_change: float, before: State) -> State:
        """Note in the last step how the norm of a block compares with that of the two it joins."""
        change = float((self.log_scale - before.log_scale).detach().real) * self.volume
        # On a huge lattice the change of `log_scale` is lost in its round-off.
        blur = 4 * torch.finfo(self.log_scale.dtype).eps * abs(self.log_scale.item()) * self.volume
        log = (change + blur + log_norm_change) / math.prod(self.sides)
        step = replace(self.record[-1], survival=math.exp(min(log, 0.0)))
        return replace(self, record=Record((*self.record[:-1], step)))

    def without_mirrors(self) -> State:
        tensors = {
            name: Charged(t.data, tuple(leg.without_parities() for leg in t.legs))
            for name, t in self.tensors.items()
        }
        return replace(self, tensors=tensors, mirrors=())

    def normalized(self, name: str, copies: int, phase: Tensor | None = None) -> State:
        """Move the norm of a tensor that occurs `copies` times into `log_scale`.

        The norm stays in the graph: were it detached, second derivatives would be differences of
        terms as large as the volume. The same holds for the phase of a complex tensor.
        """
        flat = self.tensors[name].data.reshape(-1)
        norm = torch.vdot(flat, flat).real.sqrt()
        if not 0 < float(norm.detach()) < math.inf:
            raise ArithmeticError(
                f"after {len(self.record)} steps the tensor vanished, so that the truncated Z is "
                "zero, or overflowed; check the couplings, or raise the bond dimension"
            )
        return self.divided(name, copies, norm if phase is None else norm * phase)

    def divided(self, name: str, copies: int, factor: Tensor) -> State:
        """Move a factor from a tensor that occurs `copies` times into `log_scale`."""
        tensor = self.tensors[name]
        log_scale = self.log_scale + factor.log() * (copies / self.volume)
        unit = tensor.like(elementwise(torch.mul, tensor.data, factor.reciprocal()))
        return self._with(tensors=self.tensors | {name: unit}, log_scale=log_scale)

    def _with(self, **changes: Any) -> State:
        """`replace`, at a tenth of its cost, which shows in small steps."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other
