"""A variational boundary state for three dimensions.

Nishino et al., Prog. Theor. Phys. 105, 409; Vanderstraeten et al., Phys. Rev. E 98, 042145.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.diagnostics import Diagnostic
from torchtrg.environments.corners import Environment
from torchtrg.environments.layers import Layer
from torchtrg.environments.optimiser import ln_z
from torchtrg.environments.planes import Plane
from torchtrg.environments.state_response import state_response
from torchtrg.environments.sweeps import resized
from torchtrg.linalg.rank import is_apart
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.models.shared.spins import LINK_STATES, Link, Spins
from torchtrg.runtime.memory import check_fits
from torchtrg.schemes.fixed_point import base
from torchtrg.schemes.fixed_point.base import FixedPointScheme, Impurities, Tensors
from torchtrg.schemes.fixed_point.peps_solver import PEPSSolver
from torchtrg.schemes.fixed_point.peps_stopping import TOO_MUCH_DISCARDED
from torchtrg.schemes.fixed_point.search import Branch, Stage
from torchtrg.schemes.protocol import Record, Run, Shape, Sizes, Traits, error_models, lattice
from torchtrg.schemes.protocol.record import last_iteration

# The constants below were set by hand, and are checked by the benchmarks `cubic` and `onset`.
# Link states lighter than this share of the heaviest are dropped, which saves time and costs far
# less than the bonds do. A few are always kept, since they may carry a derivative.
_LIGHTEST, _ALWAYS_KEPT = 1e-6, 4
# An environment that drops more, or moves ln Z by more, errs as much as the state does at D = 2.
_TOO_SMALL = 2e-5
# Order parameters, as shares of the spin's length. Below the first there is no order. Up to the
# second, the state may have made it: 3D Ising gets about that much at its transition at D = 3.
_DISORDERED, _WEAK_ORDER = 1e-3, 0.28
# The share of an order that one more state on a bond may take. The eighth power of the order goes
# as the distance to a plane's transition, so this moves the transition by most of that distance.
_FADING = 0.08
# The inverse correlation length of 3D Ising is about 0.16 too large at D = 2, and 0.04 at D = 3.
# So a length above this times 4^D is off by 10% or more.
_REACH = 0.04
_MAGNETIC = "magnetization", "spontaneous_magnetization", "susceptibility", "d_h", "d2_h"
_CRITICAL = *_MAGNETIC, "specific_heat", "d2_beta", "correlation_length"


class BoundaryPEPS(FixedPointScheme):
    """A variational boundary state, for spin models on the infinite cubic lattice.

    ln Z per site is the largest eigenvalue of the operator T from one layer to the next. The
    run maximises <A|T|A> / <A|A> over a PEPS A with `bond_dim` states on a bond, and contracts
    both planes by corner transfer matrices. The result is a lower bound on ln Z. It is evaluated
    in a larger environment than the optimiser had, so that no error of that one is exploited.

    The weight of every link must be a positive matrix, symmetric in space and Hermitian in time.
    That holds for ferromagnets, and for O(2) with a real chemical potential. The layers are stacked
    along the weakest links, or along time if it has a chemical potential. The run looks for the
    stable phase itself, and computes in double precision.

    Args:
        bond_dim: The states on a bond of the PEPS. 2 gives about three digits of an energy, and 3
            gives four. O(2) needs 3.
        environment_dim: The states of the environments while optimising; by default 2 bond_dim^2.
        max_iterations: For each bond dimension. A run that has not converged by then warns.
        **options: `tolerance`, and `derivative_order` up to 2, as for `BaseScheme`. Its other
            options are accepted, with a warning that they do nothing here.

    Raises:
        ValueError: An option is out of its range; in a run, the shape is not three infinite sides,
            or the model is not of this kind.
    """

    unused_options = "min_gap", "symmetry", "slice_bytes", "distributed"

    def __init__(
        self,
        bond_dim: int,
        *,
        environment_dim: int | None = None,
        max_iterations: int = 400,
        **options: Any,
    ) -> None:
        super().__init__(checks.whole_number("bond_dim", bond_dim), **options)
        self.environment_dim = checks.whole_or_none("environment_dim", environment_dim)
        self.max_iterations = checks.whole_number("max_iterations", max_iterations)

    def extra_repr(self) -> str:
        return f"bond_dim={self.bond_dim}, environment_dim={self.environment_dim}"

    @property
    def usable_link_states(self) -> int:
        return LINK_STATES

    def traits(self, shape: Shape) -> Traits:
        return Traits(
            sizes=Sizes(first=1, stride=1.0, cost=8, gain=8),
            error_model=error_models.of_boundary_peps,
            loss=lambda record: last_iteration(record).link_discarded ** 2,
            exact_without_loss=False,  # the loss counts links, and not loops
            tolerated_loss=0.25,
            noise=1e-10,
            takes_site_tensors=False,
            pure_state=True,
            spin_impurities=_impurities,
        )

    def check_lattice(self, shape: Shape) -> None:
        if shape != (math.inf,) * 3:
            is_plane = len(lattice.infinite(shape)) == 2 and len(shape) <= 3
            is_bulk = len(lattice.infinite(shape)) > 2
            other = "CTMRG" if is_plane else "ClusterExpansion" if is_bulk else "HOTRG"
            raise ValueError(
                f"BoundaryPEPS needs the shape (inf, inf, inf), not {shape}; use {other}"
            )

    def prepare(self, model: ModelLike, shape: Shape) -> tuple[Tensors, Tensor, Record]:
        spins = _checked_spins(model, self.derivative_order)
        *space, time = _weakest_last(spins.links, self.request.in_layer)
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
        return vars(layer), log_scale, Record()

    def solver(self, tensors: Tensors) -> PEPSSolver:
        layer = Layer(**tensors)
        # A bond that parts the links' first multiplet would break the symmetry for good.
        lengths = torch.linalg.vector_norm(layer.arms, dim=1)[:, 1:]
        least = 1 + int((~is_apart(lengths[:, :1], lengths)).sum(1).max())
        bonds = range(min(least, self.bond_dim), self.bond_dim + 1)
        sizes = [(1, 1), *((self._sizes(bond)[0], bond) for bond in bonds)]
        sizes.append((self._sizes(self.bond_dim)[1], self.bond_dim))
        stages = [Stage(self.limit(size), bond) for size, bond in sizes]
        return PEPSSolver(layer, stages, self.max_iterations)

    def value(self, tensors: Tensors, branch: Branch, second_order: bool) -> Tensor:
        layer, at = Layer(**tensors), branch.now.work.optimiser.current
        value = ln_z(layer.planes(at.state), at.environments)
        # The state is stationary in the environments that it was optimised in.
        optimum = (branch.before or branch.now).work.optimiser
        return value + state_response(layer, optimum) if second_order else value

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        at = branch.now.work.optimiser.current
        return at.environments[0], Layer(**tensors).planes(at.state)[0]

    def diagnose(self, run: Run, shape: Shape) -> Iterator[Diagnostic]:
        yield from super().diagnose(run, shape)
        last = last_iteration(run.record)
        if max(abs(last.shift), last.discarded) > _TOO_SMALL:
            yield Diagnostic(
                "small_environment",
                f"the environment is too small: in one of {last.ranks[-1]} states, which drops "
                f"{last.discarded:.0e} of the weight, ln Z moves by {last.shift:.0e}",
                "raise environment_dim",
            )
        if last.link_discarded > TOO_MUCH_DISCARDED:
            yield Diagnostic(
                "small_bond",
                f"{last.ranks[0]} states on a bond have no room for {last.link_discarded:.0%} of a "
                "link's weight, which puts observables off by a percent or more",
                "raise the bond dimension",
            )

    def diagnose_observables(
        self, model: ModelLike, found: Tensors, branch: Branch
    ) -> Iterator[Diagnostic]:
        """A PEPS orders a little too early, and cuts long correlations short."""
        values, model, order = _checked_spins(model, 1).values, cast(Model, model), 0.0
        if values is not None and not model.couplings.get("h"):
            odds = branch.now.averages
            size = (odds @ values.square().sum(1)).sqrt()
            order = float((odds @ values - values.mean(0)).norm() / size)
        touched = tuple(name for name in found if name in _CRITICAL)
        is_weak = order < _WEAK_ORDER * (1 if self.bond_dim > 2 else 1.5)
        if touched and order > _DISORDERED and (is_weak or self._is_fading(branch)):
            yield Diagnostic(
                "weak_order",
                "the order is so weak that this bond dimension may have made it, as close to a "
                f"critical point, which puts {' and '.join(touched)} in doubt",
                "compare another bond dimension",
                touched,
            )
        elif "correlation_length" in found:
            if order > _DISORDERED and model.has_continuous_symmetry():
                cause = "the correlation length of spin waves is infinite"
                yield Diagnostic("spin_waves", cause, "add a field", ("correlation_length",))
            elif found["correlation_length"] > _REACH * 4**self.bond_dim:
                yield Diagnostic(
                    "correlation_length",
                    f"{self.bond_dim} states on a bond hold a correlation length this long only to "
                    "10% or worse, and too short",
                    "raise the bond dimension",
                )

    def _is_fading(self, branch: Branch) -> bool:
        """Whether the last state on a bond took so much of the order that more may take it all."""
        if (optimised := branch.before) is None or optimised.stage < 2:
            return False  # the stage before it was belief propagation, which says too little
        return 2 * optimised.entry.drift > _FADING * float(branch.now.signature)

    def _sizes(self, bond_dim: int) -> tuple[int, int]:
        """Of the environments while optimising, and of those that confirm the optimum."""
        usual = max(2 * bond_dim**2, 6)
        size = self.environment_dim or usual
        size = size if bond_dim == self.bond_dim else min(size, usual)
        return size, max(math.ceil(1.5 * size), usual)


def _impurities(model: ModelLike, shape: Shape) -> Impurities:
    spins = _checked_spins(model, 1)
    if (values := spins.values) is None:
        raise ValueError(base.NO_SPIN)
    weights = spins.weights / spins.weights.abs().max()
    square, *ends = ({"weights": weights * x} for x in (values.square().sum(1), *values.T))
    return Impurities(list(zip(ends, ends, strict=True)), square)


def _checked_spins(model: ModelLike, order: int) -> Spins:
    double = model.in_double_precision() if isinstance(model, Model) else None
    spins = None if double is None else double.build_spins(LINK_STATES, order)
    if spins is None:
        raise ValueError(
            "BoundaryPEPS needs a model of spins, such as O2 or a SpinModel, and takes neither a "
            "site tensor nor the twist of a helicity modulus; use ClusterExpansion or ATRG"
        )
    lattice.check_dimension((math.inf,) * 3, len(spins.links))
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
            f"{causes[0]}, as for an antiferromagnet or a complex coupling; use ClusterExpansion"
        )
    return spins


def _weakest_last(links: Sequence[Link], in_layer: int | None) -> list[Link]:
    """The links, with the weakest in the place of time, where the symmetries allow that.

    The boundary state has to hold only what the links between layers correlate. Across strong ones
    it would be as poor as a matrix product state of a few states in a plane.
    """

    def strength(nu: int) -> Tensor:
        weights = links[nu].back.detach().abs().square().sum(0)
        return weights[1:].sum() / weights[0]

    weakest = min((nu for nu in (1, 0) if nu != in_layer), key=strength)
    order = [0, 1, 2]
    if is_apart(strength(2), strength(weakest)) and not links[2].back.is_complex():
        order[weakest], order[2] = 2, weakest
    return [links[nu] for nu in order]


def _heavy(root: Tensor) -> Tensor:
    """Without the states of a link that weigh next to nothing."""
    weights = root.detach().abs().square().sum(0)
    return root[:, : max(int((weights > _LIGHTEST * weights[0]).sum()), _ALWAYS_KEPT)]
