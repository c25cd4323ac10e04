"""The corner transfer matrix renormalization group (Nishino, Okunishi, cond-mat/9507087)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.environments.cell import Cell
from torchtrg.environments.corners import Environment
from torchtrg.environments.growth import SWEEPS_IN_A_ROUND, Growth, rounds
from torchtrg.environments.planes import Plane, Whole
from torchtrg.environments.response import lean, relaxation
from torchtrg.environments.starts import first_environments, free_environment
from torchtrg.environments.sweeps import Limit, resized
from torchtrg.linalg.gauge import balanced
from torchtrg.models import Model
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.shared import lattice, slab
from torchtrg.schemes.shared.fixed_point import NO_SPIN, FixedPoint, Prepared, Tensors
from torchtrg.schemes.shared.search import Branch, Solution
from torchtrg.schemes.shared.state import SITE, Iteration, Record, State, Step
from torchtrg.schemes.shared.tools import Tools
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.legs import Term
from torchtrg.tensors.site import Site

_START = "start"
_SMALLEST_RUNG = 6
_SLAB_LINK, _THICKEST_SLAB = 20, 1024
_LIGHTEST_IN_A_PLANE, _LIGHTEST_IN_A_SLAB = 1e-12, 1e-6
_ROUNDS_IN_A_STEP = 10
_PATIENCE, _CALMING_STEPS = 10, 3
_EXACT, _STILL = 1e-11, 1e-5
# A slow run may stop once what is left is this far below the largest dropped singular value.
_BELOW_THE_CUT = 0.05
_STATIONARY = 1e-6
_TOO_SMALL = 1e-4
_SLAB_LOSS = 0.03
_TINY = 1e-30  # LAPACK fails on some matrices whose entries span more than this


class CTMRG(FixedPoint):
    """Corner transfer matrices, for any tensor on an infinite plane, and for slabs of three sides.

    Four corners and four edges stand for the plane around a site. They grow, row by row, and are
    cut back to `bond_dim` states, until they stand still. Off a critical point the result is exact
    to round-off. A sweep takes O(D^3 d^2 + D^2 d^4) time, for d states on a link.

    The run looks for the stable phase itself, also where its order doubles the cell. In an ordered
    phase the result is that of one pure state. It computes in double precision.

    Args:
        bond_dim: The most states of the environment, often called chi. The run doubles its way up
            to that; a sequence gives the sizes to pass through instead.
        link_dim: The most states on a link of the plane. In a slab, whose finite side is blocked
            first with two-sided projectors, the default is 20.
        max_sweeps: For each size. A run that has not converged by then warns.
        **options: Those of `Scheme`. `derivative_order` is at most 2.

    Raises:
        ValueError: An option is out of its range; in a run, the shape is not two infinite sides
            and at most one finite one.
    """

    def __init__(
        self,
        bond_dim: int | Sequence[int],
        *,
        link_dim: int | None = None,
        max_sweeps: int = 4000,
        **options: Any,
    ) -> None:
        super().__init__(bond_dim, **options)
        self.link_dim = None if link_dim is None else checks.whole_number("link_dim", link_dim)
        self.max_sweeps = checks.whole_number("max_sweeps", max_sweeps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, link_dim={self.link_dim}"

    @property
    def environment_size(self) -> int:
        return self.bond_dim

    def check_lattice(self, shape: lattice.Shape) -> None:
        if len(lattice.infinite(shape)) != 2 or len(shape) > 3:
            other = "BoundaryPEPS or HOTRG" if shape == (math.inf,) * 3 else "HOTRG"
            raise ValueError(
                f"CTMRG needs the shape (inf, inf), or a slab such as (inf, inf, 4), not {shape}; "
                f"use {other}"
            )
        if len(shape) == 3 and min(shape) > _THICKEST_SLAB:
            raise ValueError(
                f"CTMRG stacks a slab layer by layer, up to {_THICKEST_SLAB}, not {min(shape)}; "
                "use BoundaryPEPS on the infinite lattice, or HOTRG"
            )

    def prepare(self, model: Any, shape: lattice.Shape, tools: Tools) -> Prepared:
        site = self._site(model, shape, tools)
        (tensor,), log_scale, record = self._planes(site, [], shape, tools)

        def needed(bond_dim: int) -> int:
            return tensor.itemsize * 4 * len(tensor) ** 2 * (8 * bond_dim**2 + 3 * len(tensor) ** 2)

        check_fits(needed, self.bond_dim, tensor.device)
        start = {_START: tensor.new_ones(len(tensor))} if site.is_liquid else {}
        return Prepared(
            {SITE: tensor} | start, log_scale, record, getattr(model, "sites_per_cell", 1)
        )

    def block(self, state: State) -> list[Term]:
        left, up = state.infinite
        return [(state.tensors[SITE], [f"b{left}", f"f{up}", f"f{left}", f"b{up}"])]

    def solver(self, tensors: Tensors) -> _Solver:
        sizes = sorted(set(self.schedule))
        while len(self.schedule) == 1 and (sizes[0] >= 2 * _SMALLEST_RUNG or len(sizes) == 1):
            sizes.insert(0, max(sizes[0] // 2, 1))
        limits = list(map(self.limit, sizes))
        return _Solver(Whole(tensors[SITE]), limits, self.max_sweeps, tensors.get(_START))

    def value(self, tensors: Tensors, branch: Branch, curved: bool) -> Tensor:
        environment, plane = self.layer(tensors, branch)
        value = _ln_z(environment, plane)
        is_mirrored = environment.cell == Cell(1, 1) and not value.is_complex()
        if is_tracked(tensors[SITE]) and environment.dropped > _STATIONARY and not is_mirrored:
            value = value + lean(environment, plane)
        if curved:  # the change need not have the symmetry of the tensor
            tolerance = min(max(environment.dropped**2, 1e-11), 1e-4)
            value = value + relaxation(
                environment.on(Cell(environment.cell.sites)), plane, tolerance
            )
        return value

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        return branch.now.work.growth.environment, Whole(tensors[SITE])

    def marks(self, model: Any, shape: lattice.Shape) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        tools = self.plain_tools()
        site = self._site(model, shape, tools)
        if (spin := site.spin) is None:
            raise ValueError(NO_SPIN)
        matrices = [(spin @ spin.mT).sum(0), *spin, *([] if spin.equal(spin.mT) else spin.mT)]
        _, square, *ends = self._planes(
            site, list(map(site.with_operator, matrices)), shape, tools
        )[0]
        return list(zip(ends[: len(spin)], ends[-len(spin) :], strict=True)), square

    def marked(self, tensors: Tensors, mark: Tensor) -> Tensors:
        return {SITE: mark}

    def doubts(
        self, model: Any, shape: Sequence[float], ln_z: Tensor, record: Record
    ) -> Iterator[str]:
        lost = math.fsum(step.heaviest for step in record.blocking)
        if len(shape) == 2 and lost > _TOO_SMALL:
            yield f"the states kept on a link miss {lost:.2%} of its weight; raise link_dim"
        if len(shape) == 3 and (mean := lost / min(shape)) > _SLAB_LOSS:
            yield (
                f"blocking the finite side drops {mean:.1%} of the weight for each layer, which "
                "puts observables off by about a percent or more; raise link_dim"
            )
        yield from super().doubts(model, shape, ln_z, record)

    def loss(self, record: Record) -> float:
        return math.fsum(step.heaviest for step in record.lasting)

    def size_doubts(self, last: Iteration) -> Iterator[str]:
        if last.discarded > _TOO_SMALL:
            yield (
                f"the environment is too small: its {last.ranks[-1]} states drop "
                f"{last.discarded:.0e} of the weight, and ln Z is off by that or more; raise the "
                "bond dimension"
            )

    def _site(self, model: Any, shape: lattice.Shape, tools: Tools) -> Site:
        if isinstance(model, Model):
            site = model.in_double_precision().build_site(
                self.link_dim, tools.context.order, pure_phase=True
            )
        else:
            site = self.site_of(model)
            factors = tuple(factor.like(in_double(factor.data)) for factor in site.factors)
            site = replace(site, factors=factors, log_scale=in_double(site.log_scale))
        lattice.check_dimension(shape, site.dim)
        site = site if self.symmetry else site.without_symmetry()
        return balanced(site, replace(tools.context, conserved=site.conserved))

    def _planes(
        self, site: Site, marked: list[Site], shape: lattice.Shape, tools: Tools
    ) -> tuple[list[Tensor], Tensor, Record]:
        """The plane's tensor and its marked versions; their scale; and the cuts that made them."""
        is_slab = len(shape) == 3
        lightest = _LIGHTEST_IN_A_SLAB if is_slab else _LIGHTEST_IN_A_PLANE
        sites, lost = slab.trimmed([site, *marked], self.link_dim, lightest, tools.context)
        cut = Step(None, tuple(sites[0].sizes), lost, 1.0, 0.0, heaviest=lost)
        steps, log_scale = [cut] if sites[0].sizes != site.sizes else [], site.log_scale
        if is_slab:
            direction = next(nu for nu, side in enumerate(shape) if side < math.inf)
            context = replace(tools.context, conserved=site.conserved)
            tools = Tools(context, self.link_dim or _SLAB_LINK, self.tolerance)
            tensors, scale, record = slab.stacked(sites, direction, int(shape[direction]), tools)
            steps, log_scale = [*steps, *record], log_scale + scale
        else:
            tensors = [each.whole().data for each in sites]
        size = max(tensors[0].shape)
        for axis in range(4):
            tensors = [resized(tensor, size, axis) for tensor in tensors]
        return [t.permute(0, 3, 1, 2).contiguous() for t in tensors], log_scale, Record(steps)


@dataclass(frozen=True)
class Progress:
    """history: ln Z, and the pace at which local averages moved, after each step on this rung.

    stirs: how far the edges moved, after each step at which local averages stood still.
    """

    growth: Growth
    history: tuple[tuple[float, float], ...] = ()
    stirs: tuple[float, ...] = ()

    @property
    def is_calming(self) -> bool:
        """The lightest states show in no local average, but in far correlators and responses."""
        earlier = self.stirs[-_CALMING_STEPS - 1] if len(self.stirs) > _CALMING_STEPS else math.inf
        return _STILL < self.growth.stir <= earlier / 2

    @property
    def jumps(self) -> bool:
        """With an order of period three, the averages on a cell can stand still, and ln Z not."""
        values = [value for value, _ in self.history[_PATIENCE // 2 :][-3:]]
        allowed = 10 * self.growth.environment.cut.discarded + 1e-6
        return bool(values) and max(values) - min(values) > allowed

    def verdict(self) -> tuple[bool, bool]:
        """Where the pace has stopped falling fast: whether ln Z stands still, and if it wanders.

        In a critical phase, the order that the truncation makes drifts on long after that.
        """
        if len(self.history) < _PATIENCE:
            return False, False
        values, paces = zip(*self.history[-max(len(self.history) // 3, 5) :], strict=True)
        if paces[-1] < paces[0] / 10:
            return False, False
        environment, spread = self.growth.environment, max(values) - min(values)
        path = sum(abs(a - b) for a, b in pairwise(values))
        wanders = path > 3 * abs(values[-1] - values[0]) and len(values) > _PATIENCE
        # To and fro, it may take up the whole error of the cuts; a drift only a small part.
        allowed = environment.cut.discarded * (2 if wanders else 0.2)
        return spread < allowed and paces[-1] < 3 * environment.dropped, wanders


@dataclass(frozen=True)
class _Solver:
    plane: Whole
    limits: list[Limit]
    max_sweeps: int
    start: Tensor | None
    reach: float = 0.05

    @property
    def top(self) -> int:
        return len(self.limits) - 1

    def starts(self) -> list[Solution]:
        tensor, start = self.plane.tensor, self.start
        firsts = first_environments(tensor) if start is None else [free_environment(tensor, start)]
        return [self._solution(0, Progress(Growth(first)), 0) for first in firsts]

    def moved(self, solution: Solution, rung: int) -> Solution:
        return self._solution(rung, Progress(Growth(solution.work.growth.environment)), 0)

    def improved(self, solution: Solution) -> Solution:
        before, old = solution.entry, solution.work
        is_last = solution.rung == self.top
        growth, sweeps, pace = self._swept(solution)
        residual = _residual(pace, sweeps)
        found = self._solution(solution.rung, Progress(growth), sweeps)
        if not math.isfinite(found.entry.ln_z):
            raise ArithmeticError("the environment gives Z = 0; check the tensor, or use HOTRG")
        stirs = (*old.stirs, growth.stir) if residual < _EXACT else old.stirs
        progress = Progress(growth, (*old.history, (found.entry.ln_z, pace)), stirs)
        (is_level, wanders), dropped = progress.verdict(), growth.environment.dropped

        is_stirring = is_last and progress.is_calming
        is_slow = not is_last or (
            residual > 0.3 * before.residual and len(old.history) >= _PATIENCE
        )
        is_enough = (
            not is_stirring
            if residual < _EXACT
            else is_slow and residual < _BELOW_THE_CUT * dropped
        )
        done = is_enough or is_level or wanders or sweeps >= self.max_sweeps
        converged = is_level or (residual < max(dropped, 1e-6) and not progress.jumps)
        unsettled = residual
        if before.sweeps:
            unsettled = min(residual, 10 * abs(found.entry.ln_z - before.ln_z) + residual**2)
        entry = replace(found.entry, residual=residual, converged=converged)
        error = unsettled + 10 * entry.discarded + 1e-13
        return replace(
            found, work=progress, entry=entry, done=done, unsettled=unsettled, error=error
        )

    def _swept(self, solution: Solution) -> tuple[Growth, int, float]:
        """After one step's rounds: the growth, the sweeps on this rung, and the latest pace."""
        sweeps, changes = solution.entry.sweeps, []
        for growth in rounds(solution.work.growth, self.plane, self.limits[solution.rung]):
            changes.append(growth.change if growth.pull < math.inf else max(growth.change, _EXACT))
            sweeps, pace = sweeps + SWEEPS_IN_A_ROUND, max(changes[-3:])
            is_still = solution.rung < self.top or growth.stir <= _STILL
            is_exact = is_still and _residual(pace, sweeps) < _EXACT
            if is_exact or len(changes) == _ROUNDS_IN_A_STEP or sweeps >= self.max_sweeps:
                break
        return growth, sweeps, pace

    def _solution(self, rung: int, progress: Progress, sweeps: int) -> Solution:
        environment = progress.growth.environment
        cut, densities = environment.cut, environment.link_densities().nan_to_num(0, 0, 0)
        ln_z = _ln_z(environment, self.plane)
        entry = Iteration(
            None,
            (cut.rank,),
            cut.discarded,
            cut.gap,
            0.0,
            heaviest=cut.discarded,
            sweeps=sweeps,
            ln_z=float(ln_z.real) if ln_z.isfinite() else -math.inf,
            residual=math.inf,
        )
        # Their shape is the cell's, so that a neighbour with more symmetry is never taken up.
        averages = densities.unflatten(0, (environment.cell.sites, -1))
        signature = torch.linalg.eigvals(densities + _TINY).abs().sort().values.mean(0)
        if self.plane.tensor.is_complex():  # on a line of zeros, two phases differ in this alone
            turn = (4j * ln_z.imag).exp().nan_to_num(0)
            signature = torch.cat([signature, torch.view_as_real(turn) / 4])
        return Solution(rung, progress, entry, False, averages, signature)


def _residual(pace: float, sweeps: int) -> float:
    """As far as local averages would go at this pace, in as long again as they have run."""
    return pace * max(sweeps / SWEEPS_IN_A_ROUND, _ROUNDS_IN_A_STEP)


def _ln_z(environment: Environment, plane: Plane) -> Tensor:
    """A real Z that is negative per cell is positive on every even lattice."""
    kappa = environment.kappa(plane)
    return (kappa if kappa.is_complex() else kappa.abs()).log() / environment.cell.sites
