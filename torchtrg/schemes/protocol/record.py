"""The record of a run: what each step did."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from torchtrg.linalg.rank import Cut

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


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

    @classmethod
    def of(
        cls,
        direction: int | None,
        ranks: Iterable[int],
        cuts: Sequence[Cut],
        two_sided: bool = False,
        **more: Any,
    ) -> Self:
        """The step that made these cuts. `more` are the further fields of a subclass."""
        cuts = cuts or [Cut(0)]
        crossed = max(cuts, key=lambda cut: cut.crossing)
        incomplete = max(cuts, key=lambda cut: cut.forgone)
        return cls(
            direction,
            tuple(ranks),
            math.fsum(cut.discarded for cut in cuts),
            min(cut.gap for cut in cuts),
            crossed.crossing,
            two_sided,
            max(cut.discarded for cut in cuts),
            crossed.crossing_gap,
            incomplete.forgone,
            incomplete.wanted,
            **more,
        )

    @staticmethod
    def restored(fields: Mapping[str, Any]) -> Step:
        """From `dataclasses.asdict`, by way of JSON. The fields are public, so their names last."""
        own = {"link_discarded" if n == "cramped" else n: value for n, value in fields.items()}
        own["ranks"] = tuple(own["ranks"])
        return Iteration(**own) if "residual" in own else Step(**own)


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
        link_discarded: The share of a link that the boundary state's bonds had no room for.
        stop: Why this phase is done at this size, such as "exact"; None if it is not.
    """

    phase: int = 0
    sweeps: int = 0
    ln_z: float = 0.0
    residual: float = 0.0
    converged: bool = True
    shift: float = 0.0
    drift: float = 0.0
    link_discarded: float = 0.0
    stop: str | None = None

    @property
    def cramped(self) -> float:
        """The older name of `link_discarded`."""
        return self.link_discarded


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

    @property
    def weighted_loss(self) -> float:
        """What the heaviest cut of each step k dropped, times its weight 2^-k in ln Z, summed."""
        return math.fsum(math.ldexp(step.heaviest, -k) for k, step in enumerate(self))

    def __str__(self) -> str:
        blocking, lines = self.blocking, []
        if blocking or not self:
            lines.append(f"{'step':>4}  {'direction':>9}  {'discarded':>9}  {'gap':>7}  ranks")
        heads = f"{'ln Z':>15}  {'residual':>8}  {'discarded':>9}"
        for number, step in enumerate(self):
            ranks = " ".join(map(str, step.ranks))
            if isinstance(step, Iteration):
                lines += [f"step  phase  sweeps  {heads}  ranks"] * (number == len(blocking))
                ranks += f"  ({step.stop})" * bool(step.stop)
                figures = f"{step.ln_z:15.12f}  {step.residual:8.1e}  {step.discarded:9.2e}"
                lines.append(f"{number:4}  {step.phase:5}  {step.sweeps:6}  {figures}  {ranks}")
                continue
            direction = "diagonal" if step.direction is None else step.direction
            ranks += "  (two-sided)" * step.two_sided
            figures = f"{step.discarded:9.2e}  {step.gap:7.1e}"
            lines.append(f"{number:4}  {direction:>9}  {figures}  {ranks}")
        return "\n".join(lines)


def last_iteration(record: Record) -> Iteration:
    return cast(Iteration, record[-1])
