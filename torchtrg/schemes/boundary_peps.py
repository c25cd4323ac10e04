"""A variational boundary state for three dimensions.

Nishino et al., Prog. Theor. Phys. 105, 409; Vanderstraeten et al., Phys. Rev. E 98, 042145.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.environments import ascent
from torchtrg.environments.ascent import Ascent
from torchtrg.environments.corners import Environment
from torchtrg.environments.give import give
from torchtrg.environments.layers import Layer
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Limit, resized
from torchtrg.models import Model
from torchtrg.models.shared.spins import Spins
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.shared import lattice
from torchtrg.schemes.shared.fixed_point import NO_SPIN, FixedPoint, Prepared, Tensors
from torchtrg.schemes.shared.search import Branch, Solution, distance
from torchtrg.schemes.shared.state import Iteration, Record, State
from torchtrg.schemes.shared.tools import Tools
from torchtrg.tensors.legs import Term

_LIGHTEST, _ALWAYS_KEPT = 1e-6, 4
_ITERATIONS_IN_A_STEP = 6
_UNKNOWN_ERROR = 1e3  # finite, so that equal starts count as one
_LEAST_GAIN = 2e-12
_CONFIRMED = 1e-7
_CRAMPED = 0.03
_TOO_SMALL = 2e-5
_DISORDERED, _ROUNDED = 1e-3, 0.28
# The inverse correlation length of 3D Ising is about 0.16 too large at D = 2, and 0.04 at D = 3.
_REACH = 0.04
_CRITICAL = (
    "magnetization",
    "spontaneous_magnetization",
    "susceptibility",
    "specific_heat",
    "correlation_length",
)


class BoundaryPEPS(FixedPoint):
    """A variational boundary state, for spin models on the infinite cubic lattice.

    ln Z per site is the largest eigenvalue of the operator T from one layer to the next along time.
    The run maximises <A|T|A> / <A|A> over a PEPS A with `bond_dim` states on a bond, and contracts
    both planes by corner transfer matrices. The result is a lower bound on ln Z. It is evaluated
    in a larger environment than the optimiser had, so that no error of that one is exploited.

    The weight of every link must be a positive matrix, symmetric in space and Hermitian in time.
    That holds for ferromagnets, and for O(2) with a real chemical potential. The run looks for the
    stable phase itself, and computes in double precision.

    Args:
        bond_dim: The states on a bond of the PEPS. 2 gives about three digits of an energy, and 3
            gives four. O(2) needs 3.
        environment_dim: The states of the environments while optimising; by default 2 bond_dim^2.
        max_iterations: For each bond dimension. A run that has not converged by then warns.
        **options: Those of `Scheme`. `derivative_order` is at most 2.

    Raises:
        ValueError: An option is out of its range; in a run, the shape is not three infinite sides,
            or the model is not of this kind.
    """

    usual_bond_dim = 3

    def __init__(
        self,
        bond_dim: int,
        *,
        environment_dim: int | None = None,
        max_iterations: int = 400,
        **options: Any,
    ) -> None:
        super().__init__(checks.whole_number("bond_dim", bond_dim), **options)
        if environment_dim is not None:
            environment_dim = checks.whole_number("environment_dim", environment_dim)
        self.environment_dim = environment_dim
        self.max_iterations = checks.whole_number("max_iterations", max_iterations)

    def extra_repr(self) -> str:
        return f"bond_dim={self.bond_dim}, environment_dim={self.environment_dim}"

    @property
    def environment_size(self) -> int:
        return self._sizes(self.bond_dim)[1]

    def check_lattice(self, shape: lattice.Shape) -> None:
        if shape != (math.inf,) * 3:
            is_plane = len(lattice.infinite(shape)) == 2 and len(shape) <= 3
            raise ValueError(
                f"BoundaryPEPS needs the shape (inf, inf, inf), not {shape}; use "
                f"{'CTMRG' if is_plane else 'HOTRG'}"
            )

    def loss(self, record: Record) -> float:
        last = record[-1]
        assert isinstance(last, Iteration)
        return last.cramped**2

    def resolution(self, dtype: torch.dtype) -> float:
        return max(super().resolution(dtype), 1e-10)

    def prepare(self, model: Any, shape: lattice.Shape, tools: Tools) -> Prepared:
        spins = _checked_spins(model, shape, tools.context.order)
        *space, time = spins.links
        arms = [_heavy(link.back) for link in space[: 1 if space[0] is space[1] else 2]]
        size = max(arm.shape[1] for arm in arms)
        parts = spins.weights, _heavy(time.back), torch.stack([resized(arm, size) for arm in arms])
        peaks = [part.detach().abs().max() for part in parts]
        layer = Layer(*(part / peak for part, peak in zip(parts, peaks, strict=True)))

        def needed(bond_dim: int) -> int:
            block = (self._sizes(bond_dim)[1] * bond_dim**2) ** 2
            return layer.time.itemsize * 16 * len(layer.cell) * len(layer.weights) * block

        check_fits(needed, self.bond_dim, layer.time.device)
        log_scale = spins.log_scale + peaks[0].log() + 2 * peaks[1].log() + 4 * peaks[2].log()
        return Prepared(
            dict(zip(("weights", "time", "arms"), layer.tensors, strict=True)), log_scale
        )

    def block(self, state: State) -> list[Term]:
        raise ValueError("BoundaryPEPS forms no site tensor; call the model for that")

    def solver(self, tensors: Tensors) -> _Solver:
        layer = Layer(**tensors)
        # A bond that parts the links' first multiplet would break the symmetry for good.
        lengths = torch.linalg.vector_norm(layer.arms, dim=1)[:, 1:]
        least = 1 + int((lengths > (1 - 1e-6) * lengths[:, :1]).sum(1).max())
        bonds = range(min(least, self.bond_dim), self.bond_dim + 1)
        rungs = [(bond, self.limit(self._sizes(bond)[0])) for bond in bonds]
        rungs = [
            (1, self.limit(1)),
            *rungs,
            (self.bond_dim, self.limit(self._sizes(self.bond_dim)[1])),
        ]
        return _Solver(layer, rungs, self.max_iterations)

    def value(self, tensors: Tensors, branch: Branch, curved: bool) -> Tensor:
        layer, point = Layer(**tensors), branch.now.work.ascent.point
        value = ascent.ln_z(layer, point.state, point.environments)
        # The state is stationary in the environments that it was optimised in.
        return value + give(layer, (branch.before or branch.now).work.ascent) if curved else value

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        point = branch.now.work.ascent.point
        return point.environments[0], Layer(**tensors).planes(point.state)[0]

    def marks(self, model: Any, shape: lattice.Shape) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        if (values := _checked_spins(model, shape, 1).values) is None:
            raise ValueError(NO_SPIN)
        return [(column, column) for column in values.T], values.square().sum(1)

    def marked(self, tensors: Tensors, mark: Tensor) -> Tensors:
        return {**tensors, "weights": tensors["weights"] * mark}

    def doubts_of(self, found: Tensors, model: Any, branch: Branch) -> Iterator[str]:
        """A PEPS orders a little too early, and cuts long correlations short."""
        values, order = _checked_spins(model, (math.inf,) * 3, 1).values, 0.0
        if values is not None and not model.couplings.get("h"):
            odds = branch.now.averages
            size = (odds @ values.square().sum(1)).sqrt()
            order = float((odds @ values - values.mean(0)).norm() / size)
        touched = [name for name in found if name in _CRITICAL]
        if touched and _DISORDERED < order < _ROUNDED * (1 if self.bond_dim > 2 else 1.5):
            yield (
                "the order is so weak that this bond dimension may have made it, as close to a "
                f"critical point; that puts {' and '.join(touched)} in doubt, so compare another"
            )
        elif "correlation_length" in found:
            if order > _DISORDERED and model.has_continuous_symmetry():
                yield "the correlation length of spin waves is infinite; add a field"
            elif found["correlation_length"] > _REACH * 4**self.bond_dim:
                yield (
                    f"{self.bond_dim} states on a bond hold a correlation length this long only to "
                    "10% or worse, and too short; raise the bond dimension"
                )

    def size_doubts(self, last: Iteration) -> Iterator[str]:
        if max(abs(last.shift), last.discarded) > _TOO_SMALL:
            yield (
                f"the environment is too small: in one of {last.ranks[-1]} states, which drops "
                f"{last.discarded:.0e} of the weight, ln Z moves by {last.shift:.0e}; raise "
                "environment_dim"
            )
        if last.cramped > _CRAMPED:
            yield (
                f"{last.ranks[0]} states on a bond have no room for {last.cramped:.0%} of a link's "
                "weight, which puts observables off by a percent or more; raise the bond dimension"
            )

    def _sizes(self, bond_dim: int) -> tuple[int, int]:
        """Of the environments while optimising, and of those that confirm the optimum."""
        usual = max(2 * bond_dim**2, 6)
        size = self.environment_dim or usual
        size = size if bond_dim == self.bond_dim else min(size, usual)
        return size, max(math.ceil(1.5 * size), usual)


def _checked_spins(model: Any, shape: lattice.Shape, order: int) -> Spins:
    spins = (
        model.in_double_precision().build_spins(None, order) if isinstance(model, Model) else None
    )
    if spins is None:
        raise ValueError(
            "BoundaryPEPS needs a model of spins, such as O2 or a SpinModel, and takes neither a "
            "site tensor nor the twist of a helicity modulus; use HOTRG or ATRG"
        )
    lattice.check_dimension(shape, len(spins.links))
    causes = [
        f"the link weight of direction {nu} is not a positive, symmetric matrix"
        for nu, link in enumerate(spins.links)
        if not link.is_positive or (nu < 2 and link.back.is_complex())
    ]
    if spins.weights.is_complex() or spins.weights.detach().min() < 0:
        causes.append("a site weight is negative or complex")
    if causes:
        raise ValueError(
            "BoundaryPEPS needs a symmetric, positive operator from layer to layer, but "
            f"{causes[0]}, as for an antiferromagnet or a complex coupling; use HOTRG or ATRG"
        )
    return spins


def _heavy(root: Tensor) -> Tensor:
    """Without the states of a link that weigh next to nothing."""
    weights = root.detach().abs().square().sum(0)
    return root[:, : max(int((weights > _LIGHTEST * weights[0]).sum()), _ALWAYS_KEPT)]


@dataclass(frozen=True)
class Climb:
    """flattest: the least slope of the last step. cramped: as for an `Iteration`."""

    ascent: Ascent
    iterations: int = 0
    flattest: float = math.inf
    cramped: float = 0.0


@dataclass(frozen=True)
class _Solver:
    """The first rung is belief propagation, and the last only confirms the one before it."""

    layer: Layer
    rungs: list[tuple[int, Limit]]
    max_iterations: int
    reach: float = 0.15

    @property
    def top(self) -> int:
        return len(self.rungs) - 1

    def starts(self) -> list[Solution]:
        found = []
        for state, odds in self.layer.product_states():
            point = replace(
                (begun := self._begun(state, self.rungs[0][1], 1.0)).point, probabilities=odds
            )
            start = self._solution(0, Climb(replace(begun, point=point)))
            found.append(replace(start, done=True, error=_UNKNOWN_ERROR))
        return found

    def moved(self, solution: Solution, rung: int) -> Solution:
        (bond, limit), old = self.rungs[rung], solution.work
        point, cramped = old.ascent.point, old.cramped
        if rung == self.top:
            begun = ascent.begun(self.layer, point.state, point.environments, limit, _CONFIRMED)
            return replace(self._solution(rung, replace(old, ascent=begun)), entry=solution.entry)
        if rung == solution.rung:  # a neighbour knows the curvature too
            begun = ascent.begun(self.layer, point.state, point.environments, limit)
            begun = replace(begun, steps=old.ascent.steps, falls=old.ascent.falls)
        else:
            wide, cramped = self.layer.widened(point.state, solution.averages, bond)
            cramped *= not solution.rung  # later on, the share is mostly that of loops
            states = [wide, self.layer.padded(point.state)] if solution.rung else [wide]
            tolerance = 1e-5 if solution.rung else 1e-3
            begun = max(
                (self._begun(s, limit, tolerance) for s in states), key=lambda a: a.point.value
            )
        return self._solution(rung, Climb(begun, cramped=cramped))

    def improved(self, solution: Solution) -> Solution:
        if solution.rung == self.top:
            return self._confirmed(solution)
        old, rung = solution.work, solution.rung
        most = min(_ITERATIONS_IN_A_STEP, self.max_iterations - old.iterations)
        now, slopes, is_stuck = ascent.climbed(self.layer, old.ascent, self.rungs[rung][1], most)
        flattest, iterations = min(slopes, default=now.slope), old.iterations + len(slopes)
        found = self._solution(rung, Climb(now, iterations, flattest, old.cramped))

        # The cuts bend the gradient by about what they drop, and a cramped state is rough anyway.
        slack = old.cramped if old.cramped > _CRAMPED else 0.0
        noise = max(now.point.dropped, 1e-6, slack**2)
        drift, gain = (
            distance(found.signature, solution.signature),
            now.point.value - solution.entry.ln_z,
        )
        is_over = is_stuck or now.is_flat or (gain < 0 and flattest < noise)
        converged = flattest < 3 * noise if is_over else max(flattest, drift) < noise
        is_spent = gain < found.entry.discarded / 20 + slack**4 + _LEAST_GAIN
        is_spent = (is_spent and (flattest > old.flattest / 3 or slack > 0)) or rung < self.top - 1
        done = (converged and is_spent) or is_over or iterations >= self.max_iterations
        unsettled = 3 * abs(gain) * (not done) + 30 * flattest**2
        entry, error = replace(found.entry, converged=converged), unsettled + self._error(found)
        return replace(found, entry=entry, done=done, unsettled=unsettled, error=error)

    def _confirmed(self, solution: Solution) -> Solution:
        """`moved` has grown the larger environments, and has left the optimiser's entry."""
        found, optimised = self._solution(solution.rung, solution.work), solution.entry
        converged = optimised.converged and solution.work.ascent.point.change < 100 * _CONFIRMED
        entry = replace(found.entry, residual=optimised.residual, converged=converged)
        return replace(found, entry=entry, done=True, unsettled=0.0, error=self._error(found))

    def _begun(self, state: Tensor, limit: Limit, tolerance: float) -> Ascent:
        return ascent.begun(
            self.layer, state, self.layer.fresh_environments(state), limit, tolerance
        )

    def _error(self, solution: Solution) -> float:
        """Generous, from the errors of ln Z that each bond dimension has for Ising and O(2)."""
        return 4e-3 / 6 ** self.rungs[solution.rung][0] + solution.work.cramped**2

    def _solution(self, rung: int, climb: Climb) -> Solution:
        point = climb.ascent.point
        cut = point.environments[0].cut
        entry = Iteration(
            None,
            (point.state.shape[-1], cut.rank),
            cut.discarded,
            cut.gap,
            0.0,
            heaviest=cut.discarded,
            sweeps=climb.ascent.sweeps,
            ln_z=point.value,
            residual=climb.ascent.slope,
            cramped=climb.cramped,
        )
        odds = point.probabilities
        # Unlike the probabilities themselves, their spread is blind to the direction of the order.
        spread = len(odds) * odds.std(correction=0, dim=0, keepdim=True)
        return Solution(rung, climb, entry, False, odds, spread)
