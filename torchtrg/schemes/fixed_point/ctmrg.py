"""The corner transfer matrix renormalization group (Nishino, Okunishi, cond-mat/9507087)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchtrg import checks
from torchtrg.diagnostics import Diagnostic
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane, Whole
from torchtrg.environments.response import first_order_response, second_order_response
from torchtrg.environments.sweeps import resized
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg.gauge import balanced
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.fixed_point import base, slab
from torchtrg.schemes.fixed_point.base import FixedPointScheme, Impurities, Tensors
from torchtrg.schemes.fixed_point.ctmrg_solver import CTMRGSolver, ln_z
from torchtrg.schemes.fixed_point.search import Branch, Stage
from torchtrg.schemes.protocol import (
    SITE,
    Record,
    Run,
    RunState,
    Shape,
    Sizes,
    Step,
    Traits,
    error_models,
    lattice,
)
from torchtrg.schemes.protocol.scheme import context_of
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.legs import Charged
from torchtrg.tensors.site import Site

# The names of a free boundary among the tensors: as the only start, and as one among others.
_ONLY_FREE, _FREE = "start", "free"
# The constants below were set by hand, and are checked by the benchmark `plane`.
# The bond dimension is halved once, and then again as long as this many states remain; these are
# the stages. A smaller first stage ranks the phases wrongly, and a larger one costs time.
_SMALLEST_STAGE = 6
# A slab's default `link_dim`, whose fourth power the time goes with. It holds four layers of O(2).
_SLAB_LINK = 20
# A slab takes a step for each layer, so a thicker one would run for hours.
_THICKEST_SLAB = 1024
# The search tries every pattern that fits the cell, which beyond this side would take hours.
_LONGEST_PERIOD = 24
# Link states with a smaller share of the weight are dropped. A slab's own cuts lose far more.
_LIGHTEST_IN_A_PLANE, _LIGHTEST_IN_A_SLAB = 1e-12, 1e-6
# Where the cuts drop less, ln Z is stationary to round-off, and needs no first-order response.
_STATIONARY = 1e-6
# Discarded weights that are flagged: of an environment or a plane's link, and of a slab's layer.
_TOO_SMALL, _SLAB_LOSS = 1e-4, 0.03


class CTMRG(FixedPointScheme):
    """Corner transfer matrices, for any tensor on an infinite plane, and for slabs.

    Four corners and four edges stand for the plane around a site. They grow, row by row, and are
    cut back to `bond_dim` states, until they converge. Off a critical point the result is exact to
    round-off. A sweep takes O(D^3 d^2 + D^2 d^4) time, for d states on a link.

    The run looks for the stable phase itself, among all orders of period two and those that fit
    `cell`. In an ordered phase the result is that of one pure state, as a mean over its cell. It
    computes in double precision.

    Args:
        bond_dim: The most states of the environment, often called chi. The run doubles its way up
            to that; a sequence gives the sizes to pass through instead.
        link_dim: The most states on a link of the plane. In a slab, whose finite side is blocked
            first with two-sided projectors, the default is 20.
        max_sweeps: For each size. A run that has not converged by then warns.
        cell: The periods of a longer order along the two infinite directions, such as (3, 3). Every
            pattern that repeats with them is tried too.
        **options: Those of `BaseScheme`. `derivative_order` is at most 2.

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
        cell: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(bond_dim, **options)
        self.link_dim = checks.whole_or_none("link_dim", link_dim)
        self.max_sweeps = checks.whole_number("max_sweeps", max_sweeps)
        self.cell = None if cell is None else _checked_cell(cell)

    def extra_repr(self) -> str:
        cell = f", cell={self.cell}" if self.cell else ""
        return f"{super().extra_repr()}, link_dim={self.link_dim}{cell}"

    @property
    def usable_link_states(self) -> int | None:
        return self.link_dim

    def traits(self, shape: Shape) -> Traits:
        is_slab, sizes = len(shape) == 3, Sizes(first=8, stride=1.75, cost=2.5, gain=12)
        if is_slab and not self.link_dim:  # the link sets the error, so it must grow too
            sizes = Sizes(first=6, stride=1.4, cost=5, gain=4, options=("link_dim",))
        return Traits(
            sizes=sizes,
            error_model=error_models.of_slab if is_slab else error_models.of_ctmrg,
            loss=lambda record: math.fsum(step.heaviest for step in record.lasting),
            tolerated_loss=0.25 if is_slab else 0.05,
            pure_state=True,
            site_tensor=_site_tensor,
            spin_impurities=self._impurities,
            unused_options=() if is_slab else ("min_gap",),
        )

    def check_lattice(self, shape: Shape) -> None:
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

    def prepare(self, model: ModelLike, shape: Shape) -> tuple[Tensors, Tensor, Record]:
        site = self._site(model, shape)
        (tensor,), log_scale, record = self._planes([site], shape)

        def needed(bond_dim: int) -> int:
            return tensor.itemsize * self._entries(bond_dim, len(tensor))

        check_fits(needed, self.bond_dim, tensor.device)
        tensors = {SITE: tensor}
        if site.is_liquid or len(site.factors) == 1:  # its entries are weights of configurations
            # A liquid has no order of period two, but a field can give it a longer one.
            is_alone = site.is_liquid and not self._unit_cell.has_long_period
            tensors[_ONLY_FREE if is_alone else _FREE] = tensor.new_ones(len(tensor))
        return tensors, log_scale, record

    def solver(self, tensors: Tensors) -> CTMRGSolver:
        sizes = sorted(set(self.schedule))
        while len(self.schedule) == 1 and (sizes[0] >= 2 * _SMALLEST_STAGE or len(sizes) == 1):
            sizes.insert(0, max(sizes[0] // 2, 1))
        stages = [Stage(self.limit(size), cell=self._unit_cell) for size in sizes]
        plane, free = Whole(tensors[SITE]), tensors.get(_ONLY_FREE, tensors.get(_FREE))
        only_free, second_order = _ONLY_FREE in tensors, self.derivative_order >= 2
        return CTMRGSolver(plane, stages, self.max_sweeps, free, only_free, second_order)

    def value(self, tensors: Tensors, branch: Branch, second_order: bool) -> Tensor:
        environment, plane = self.layer(tensors, branch)
        value = ln_z(environment, plane)
        is_mirrored = environment.cell == UnitCell(turns=1) and not value.is_complex()
        if is_tracked(tensors[SITE]) and environment.dropped > _STATIONARY and not is_mirrored:
            value = value + first_order_response(environment, plane)
        if second_order:  # the change need not have the symmetry of the tensor
            tolerance = min(max(environment.dropped**2, 1e-11), 1e-4)
            general = environment.on(environment.cell.with_all_turns())
            value = value + second_order_response(general, plane, tolerance)
        return value

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        return branch.now.work.last.environment, Whole(tensors[SITE])

    def diagnose(self, run: Run, shape: Shape) -> Iterator[Diagnostic]:
        lost = math.fsum(step.heaviest for step in run.record.blocking)
        if len(shape) == 2 and lost > _TOO_SMALL:
            cause = f"the states kept on a link miss {lost:.2%} of its weight"
            yield Diagnostic("link_cut", cause, "raise link_dim")
        if len(shape) == 3 and (mean := lost / min(shape)) > _SLAB_LOSS:
            yield Diagnostic(
                "link_cut",
                f"blocking the finite side drops {mean:.1%} of the weight for each layer, which "
                "puts observables off by about a percent or more",
                "raise link_dim",
            )
        yield from super().diagnose(run, shape)
        if (last := run.record[-1]).discarded > _TOO_SMALL:
            yield Diagnostic(
                "small_environment",
                f"the environment is too small: its {last.ranks[-1]} states drop "
                f"{last.discarded:.0e} of the weight, and ln Z is off by that or more",
                "raise the bond dimension",
            )

    @property
    def _unit_cell(self) -> UnitCell:
        return UnitCell(*self.cell or ())

    def _other_remedy(self) -> str:
        periods = f"does not fit cell={self.cell}" if self.cell else "has a period above two"
        example = "" if self.cell else ", as in cell=(3, 3)"
        return (
            f"if the order {periods}, give its periods{example}; if it is incommensurate, or the "
            "weights' signs cancel, use HOTRG"
        )

    def _entries(self, bond_dim: int, link_dim: int) -> int:
        """About how many numbers a run on a plane holds."""
        return len(self._unit_cell) * link_dim**2 * (8 * bond_dim**2 + 3 * link_dim**2)

    def _impurities(self, model: ModelLike, shape: Shape) -> Impurities:
        site = self._site(model, shape)
        if (spin := site.spin) is None:
            raise ValueError(base.NO_SPIN)
        operators = [(spin @ spin.mT).sum(0), *spin, *([] if spin.equal(spin.mT) else spin.mT)]
        planes = self._planes([site, *map(site.with_operator, operators)], shape)[0]
        _, square, *ends = ({SITE: tensor} for tensor in planes)
        return Impurities(list(zip(ends[: len(spin)], ends[-len(spin) :], strict=True)), square)

    def _site(self, model: ModelLike, shape: Shape) -> Site:
        if isinstance(model, Model):
            model = model.in_double_precision()
            site = model.build_site(self.link_dim, self.derivative_order, pure_phase=True)
        else:
            site = site_of(model, self.bond_dim, self.derivative_order)
            factors = tuple(factor.like(in_double(factor.data)) for factor in site.factors)
            site = replace(site, factors=factors, log_scale=in_double(site.log_scale))
        lattice.check_dimension(shape, site.dim)
        site = site if self.symmetry else site.without_symmetry()
        return balanced(site, context_of(self, site.conserved))

    def _planes(self, sites: list[Site], shape: Shape) -> tuple[list[Tensor], Tensor, Record]:
        """The plane's tensor for a site and for its impurities, their scale, and the cuts made."""
        is_slab, (site, *_) = len(shape) == 3, sites
        context = context_of(self, site.conserved)
        lightest = _LIGHTEST_IN_A_SLAB if is_slab else _LIGHTEST_IN_A_PLANE
        sites, lost = slab.trimmed(sites, self.link_dim, lightest, context)
        cut = Step(None, tuple(sites[0].sizes), lost, 1.0, 0.0, heaviest=lost)
        steps, log_scale = [cut] if sites[0].sizes != site.sizes else [], site.log_scale
        if is_slab:
            limit = self.link_dim or _SLAB_LINK
            later = partial(self._entries, self.bond_dim)
            tensors, scale, record = slab.stacked(
                sites, shape, limit, self.tolerance, context, later
            )
            steps, log_scale = [*steps, *record], log_scale + scale
        else:
            tensors = [each.whole().data for each in sites]
        size = max(tensors[0].shape)
        for axis in range(4):
            tensors = [resized(tensor, size, axis) for tensor in tensors]
        # From (left, right, down, up) to the clockwise order of a plane.
        return [t.permute(0, 3, 1, 2).contiguous() for t in tensors], log_scale, Record(steps)


def _checked_cell(cell: Any) -> tuple[int, ...]:
    if isinstance(cell, str) or not isinstance(cell, Sequence) or len(cell) != 2:
        raise ValueError(
            f"cell must be the periods along the two infinite directions, like (3, 3), not {cell!r}"
        )
    return tuple(checks.whole_number("each side of cell", n, most=_LONGEST_PERIOD) for n in cell)


def _site_tensor(state: RunState) -> Charged:
    tensor = state.tensors[SITE].data.permute(0, 2, 3, 1)
    sizes = [len(tensor) if side == math.inf else 1 for side in state.lattice]
    return Charged.plain(tensor.reshape([size for size in sizes for _ in "bf"]))
