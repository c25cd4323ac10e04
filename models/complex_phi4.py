"""Complex phi^4 theory with a chemical potential, in its expansion in currents."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import i0e, roots_legendre, softmax
from torch import Tensor

from torchtrg.linalg.rank import choose_rank
from torchtrg.models.shared import links, radial, rings, rotor
from torchtrg.models.shared.base import (
    UNBOUNDED,
    Anisotropy,
    Coupling,
    Interval,
    Model,
    optional_count,
)
from torchtrg.models.shared.radial import Floats, Kernel
from torchtrg.models.shared.rotor import ChargedLink, Integers
from torchtrg.models.shared.spins import Spins
from torchtrg.tensors.autodiff import bare_list, off_graph
from torchtrg.tensors.site import Site

# All of these are set by hand, and checked in tests/models/test_complex_phi4.py.
# The grid ends where the weight of a uniform field has fallen by exp(-40), below round-off.
_NEGLIGIBLE_EXPONENT = 40.0
# Its points for each standard deviation of the length, where that is narrowest; and their most,
# since the states of each current take their cube in time.
_POINTS_PER_WIDTH, _MOST_POINTS = 2.2, 800
# The error of the sum over a site's length, in the site tensor and in the spins. Each node adds to
# the site's bond, or a whole ring to the spin's states.
_SITE_ERROR, _SPIN_ERROR = 1e-13, rings.ALIASED
# The default number of states on a link, where it is below that of other models. Their spectra
# reach round-off sooner, but this one would fill the limit, and take minutes in a plane.
_STATES = {1: 240, 2: 18}
# A light state needs others to close its line, so it matters less than it weighs: as this power of
# its weight. A higher power gives fewer warnings of too few states.
_POWER = 1.5
# Far beyond this |mu|, its cosh overflows; no lam of any use keeps the currents in range there.
_LARGEST_MU = 30
# A ratio of two integrands is capped at the exponential of this, where both are negligible.
_HUGE_EXPONENT = 300
# Rounds of mean-field theory for the length of a spin's neighbours. Fewer give finer rings.
_MEAN_FIELD_ROUNDS = 30

Labels = tuple[tuple[int, ...], ...]
"""The currents of a link's states, and the rank of each among those of its current."""


class ComplexPhi4(Model):
    """A complex field f with a chemical potential, and the measure d^2 f / pi.

    The weight is

        exp(sum_links [e^(mu [link is along time]) f* f' + e^(-mu [link is along time]) f f'*]
            - sum_sites [eta |f|^2 + lam |f|^4]),

    where time is the last direction. `d_eta` is -<|f|^2>. In the site tensor, a link carries a
    current, which is a U(1) charge, and one of the heaviest functions of |f| for that current.

    Args:
        eta: 2 dim + m^2, for the bare mass m.
        lam: The quartic coupling.
        mu: The chemical potential.
        dim: The number of dimensions.
        states: The most states on a link. By default a link keeps the heaviest, up to a number that
            suits the dimension or, if more, the bond dimension.
        anisotropy: For each direction, a real factor on the coupling of its links.

    Raises:
        ValueError: Z diverges at these couplings, or nearly does.
        OverflowError: In a run, if mu is so large that the weights leave the range of a float.

    Warns:
        AccuracyWarning: The default states miss over 1% of a link's weight.
    """

    eta: Tensor
    lam: Tensor
    mu: Tensor
    own_observables = ("d_eta",)
    cut_arguments = ("states",)
    fixed_links: _Point | None = None
    """The couplings that choose the links' states and the nodes, if not the present ones."""

    def __init__(
        self,
        eta: Coupling,
        lam: Coupling = 1,
        mu: Coupling = 0,
        dim: int = 2,
        *,
        states: int | None = None,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        super().__init__(eta=eta, lam=lam, mu=mu, dim=dim, anisotropy=anisotropy)
        self.states = optional_count("states", states)
        for point in self.unbatched():
            ComplexPhi4._point(point).check()

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        parts = self._parts(bond_dim, order, _SITE_ERROR)
        peak = parts.log_weights.detach().real.max()
        measure = ((parts.log_weights - peak) / 2).exp()
        halves = rotor.Halves.of(parts.by_direction, parts.profiles, measure)
        if not pure_phase:
            return halves.site(peak)
        radii = torch.from_numpy(parts.nodes).to(peak)
        return replace(halves.site(peak), spin=halves.spin_in_the_plane(radii))

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        """On rings of constant |f|. Those that are small or seldom occupied have few angles."""
        parts = self._parts(bond_dim, order, _SPIN_ERROR)
        # A node's weight is divided among the ends of its links, so that the length of a link's
        # column tells how much that state occurs.
        sizes = parts.log_weights.detach().real
        share = ((sizes - sizes.max()) / (2 * self.dim)).exp()[:, None]
        return rings.spins_on_rings(
            parts.by_direction,
            [profile * share for profile in parts.profiles],
            (parts.log_weights - sizes).exp(),
            sizes.max(),
            sizes=off_graph(lambda _: _ring_sizes(self._chosen_at(), parts.labels), sizes),
            radii=torch.from_numpy(parts.nodes).to(sizes),
            has_mu=self._has_mu(),
        )

    def link_loss(self, bond_dim: int | None) -> float:
        return max(loss for _, loss in self._kept(self._point(), bond_dim))

    def with_fixed_links(self) -> Self:
        other = copy.copy(self)
        other.fixed_links = self._point()
        return other

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        point = self._point()
        if any(isinstance(x, complex) for x in point[:3]) or min(point.factors) < 0:
            return UNBOUNDED
        # The currents and the lengths have positive weights, and z is even in mu.
        if order == 2 or (name == "mu" and point.mu.real > 0):
            return 0.0, math.inf
        return UNBOUNDED if name == "mu" and not point.mu else (-math.inf, 0.0)

    def has_continuous_symmetry(self) -> bool:
        return True

    def _point(self) -> _Point:
        if self.anisotropy.is_complex():
            raise ValueError("ComplexPhi4 needs a real anisotropy; for a phase, make mu complex")
        factors = tuple(bare_list(self.anisotropy))
        return _Point(self.eta.item(), self.lam.item(), self.mu.item(), factors)

    def _chosen_at(self) -> _Point:
        """A link that has become free, or is so no longer, needs other states."""
        point, fixed = self._point(), self.fixed_links
        point.check()
        return fixed if fixed is not None and fixed.coupled() == point.coupled() else point

    def _has_mu(self) -> bool:
        return rings.has_potential(self.mu) or self._chosen_at().mu != 0

    def _kept(self, point: _Point, bond_dim: int | None) -> list[tuple[Labels, float]]:
        """Each link's heaviest states, by rising current; and the share that the default drops."""
        default = links.state_limit(self.dim, bond_dim, self.link_scale, _STATES.get(self.dim))
        limit = self.states or default
        found: list[tuple[Labels, float]] = [(((0,), (0,)), 0.0)] * self.dim
        spectra = off_graph(lambda _: _spectra(point, limit), self.anisotropy)
        for nu, (labels, logs) in zip(point.coupled(), spectra, strict=True):
            if self.states:
                order = np.argsort(-logs, kind="stable")
                weights = np.exp(logs[order] - logs.max()).tolist()
                kept, loss = order[: choose_rank(weights, limit, np.finfo(float).eps).rank], 0.0
            else:  # the likeliest state and two more are always kept
                kept, loss = rotor.heaviest_states(logs, limit, 3, "states", _POWER)
            found[nu] = tuple(map(tuple, labels[:, np.sort(kept)].tolist())), loss
        return found

    def _parts(self, bond_dim: int | None, order: int, error: float) -> _Parts:
        point = self._chosen_at()
        labels = tuple(each for each, _ in self._kept(point, bond_dim))
        nodes, log_steps = off_graph(lambda _: _nodes(point, labels, error), self.anisotropy)
        one = self.anisotropy.new_ones(())
        kernels = _kernels(point, self.eta, self.lam, self.mu, self.anisotropy)

        def link(nu: int, factor: Tensor, mu: Tensor) -> tuple[ChargedLink, Tensor, Tensor]:
            charges = np.array(labels[nu][0])
            if nu not in kernels:
                rotor.is_free(factor)  # refuses a derivative in it
                return ChargedLink.of(one[None], 0, charges, mu), one.expand(len(nodes), 1), 0 * one
            states = kernels[nu].states(np.array(labels[nu]), order)
            signs = torch.from_numpy(np.sign(point.factors[nu]) ** charges).to(one)
            return ChargedLink.of(states.weights() * signs, 0, charges, mu), *states.profiles(nodes)

        found = rings.each_direction(one, self.anisotropy, self.mu, link, self._has_mu())
        by_direction, profiles, shifts = zip(*found, strict=True)
        log_weights = _log_weights(nodes, log_steps, self.eta, self.lam) + 2 * sum(shifts)
        return _Parts(labels, by_direction, profiles, nodes, log_weights)


class _Parts(NamedTuple):
    """What a site is made of: its links, their profiles (node, state), and its nodes."""

    labels: tuple[Labels, ...]
    by_direction: Sequence[ChargedLink]
    profiles: Sequence[Tensor]
    nodes: Floats
    log_weights: Tensor


class _Point(NamedTuple):
    """The couplings as plain numbers. They choose all that is discrete: grid, states and nodes."""

    eta: complex
    lam: complex
    mu: complex
    factors: tuple[float, ...]

    def coupled(self) -> list[int]:
        """The directions whose links are not free."""
        return [nu for nu, factor in enumerate(self.factors) if abs(factor) >= rotor.SMALLEST_BETA]

    def potential(self, nu: int) -> float:
        return self.mu.real if nu == len(self.factors) - 1 else 0.0

    def hopping(self) -> float:
        """The links add this times |f|^2 to the exponent of a uniform field."""
        return sum(2 * abs(j) * math.cosh(self.potential(nu)) for nu, j in enumerate(self.factors))

    def check(self) -> None:
        if abs(self.mu.real) > _LARGEST_MU:
            raise OverflowError(
                f"at mu = {self.mu:g} the weights leave the range of double precision; lower mu"
            )
        if self.lam.real < 0:
            raise ValueError(f"Z diverges at lam = {self.lam:g}, which is negative; use lam >= 0")
        if self.lam.real == 0 and self.eta.real <= self.hopping():
            raise ValueError(
                f"Z diverges at lam = 0 unless eta exceeds {self.hopping():g}, which is what the "
                "links add to a uniform field at this mu; raise eta, lower mu, or use lam > 0"
            )

    def grid(self) -> tuple[Floats, Floats]:
        """Gauss-Legendre points in |f|, and the logarithms of their weights."""
        mass, lam = self.eta.real - self.hopping(), self.lam.real
        if mass > 0:
            root = math.sqrt(mass**2 + 4 * lam * _NEGLIGIBLE_EXPONENT)
            square = 2 * _NEGLIGIBLE_EXPONENT / (mass + root)
        else:
            square = -mass / (2 * lam) + math.sqrt(_NEGLIGIBLE_EXPONENT / lam)
        # Given its neighbours, a site's length is at least this narrow, wherever it may lie.
        width = (2 * abs(self.eta) + 2 * self.hopping() + 12 * abs(self.lam) * square) ** -0.5
        count = math.ceil(_POINTS_PER_WIDTH * math.sqrt(square) / width) + 8
        if count > _MOST_POINTS:
            raise ValueError(
                f"at these couplings |f| reaches {math.sqrt(square):.3g}, but is only {width:.2g} "
                f"wide given its neighbours, which needs over {_MOST_POINTS} points; raise eta or "
                "lam, or lower mu"
            )
        points, weights = roots_legendre(count)
        half = math.sqrt(square) / 2
        return half * (points + 1), np.log(half * weights)

    def constant_kernels(self) -> dict[int, Kernel]:
        values = self.eta.real, self.lam.real, self.mu.real, self.factors
        return _kernels(self, *(torch.from_numpy(np.array(x, dtype=float)) for x in values))


def _log_weights(radii: Floats, log_steps: Floats, eta: Tensor, lam: Tensor) -> Tensor:
    """Of the site alone, with the measure 2 r dr."""
    squares, measure = (
        torch.from_numpy(x).to(eta.device) for x in (radii**2, np.log(2 * radii) + log_steps)
    )
    return measure - eta * squares - lam * squares**2


def _kernels(
    point: _Point, eta: Tensor, lam: Tensor, mu: Tensor, anisotropy: Tensor
) -> dict[int, Kernel]:
    """The link of each direction that is not free, on the grid of `point`."""
    if not (coupled := point.coupled()):
        return {}
    radii, log_steps = point.grid()
    potentials = [torch.zeros_like(mu.real)] * (len(anisotropy) - 1) + [mu.real]
    couplings = [(anisotropy[nu].abs(), potentials[nu]) for nu in coupled]
    metrics = radial.metrics(radii, _log_weights(radii, log_steps, eta.real, lam.real), couplings)
    return {
        nu: Kernel(radii, metric, factor, abs(point.potential(nu)))
        for nu, metric, (factor, _) in zip(coupled, metrics, couplings, strict=True)
    }


# The choices below are asked for many times at one point: by a run, its checks and its variations.
@lru_cache(maxsize=32)
def _spectra(point: _Point, limit: int) -> list[tuple[Integers, Floats]]:
    """`Kernel.spectrum` of each direction that is not free."""
    point.check()
    found: dict[tuple[float, float], tuple[Integers, Floats]] = {}
    kinds = {nu: (abs(point.factors[nu]), point.potential(nu)) for nu in point.coupled()}
    for nu, kernel in point.constant_kernels().items():
        if kinds[nu] not in found:
            found[kinds[nu]] = kernel.spectrum(point.potential(nu), max(limit, 3))
    return [found[kind] for kind in kinds.values()]


@lru_cache(maxsize=32)
def _nodes(point: _Point, labels: tuple[Labels, ...], error: float) -> tuple[Floats, Floats]:
    """The radii that a site sums over, and the logarithms of their weights.

    What a site integrates lies between two functions. The narrow one has the leading state on every
    leg, and the broad one joins each link to itself. The rule is made for their geometric mean.
    """
    kept = {nu: k.states(np.array(labels[nu]), 0) for nu, k in point.constant_kernels().items()}

    grid, log_steps = point.grid()

    def integrands(radii: Floats) -> tuple[Floats, Floats]:
        potential = point.eta * radii**2 + point.lam * radii**4
        narrow = broad = np.log(2 * radii) - potential.real
        shares, power = [], 0
        for nu, states in kept.items():
            profiles, shift = (each.numpy() for each in states.profiles(radii))
            logs = np.log(states.weights().numpy()) + point.potential(nu) * states.charges
            terms = profiles**2 * np.exp(logs - logs.max()) + np.finfo(float).tiny
            narrow = narrow + np.log(terms[:, logs.argmax()]) + 2 * shift
            power += 2 * abs(states.charges[logs.argmax()])
            broad = broad + np.log(terms.sum(1)) + 2 * shift
            shares.append(terms / terms.sum(1, keepdims=True))
        # The rule is made without the narrow one's zero at r = 0, whose root is no series in r^2.
        log_zero = power * np.log(radii / grid[-1])
        narrow = narrow - log_zero
        # Derivatives insert powers of |f|. Each state counts beside the whole of its link.
        powers = radii[:, None] ** np.array([0, 2, 4])
        ratio = np.exp(np.minimum((broad - narrow) / 2, _HUGE_EXPONENT))[:, None]
        with_zero = np.exp(log_zero)[:, None] / ratio
        functions = np.hstack(
            [powers * with_zero, powers * ratio, *((1 + s) * ratio for s in shares)]
        )
        return (narrow + broad) / 2, functions * np.exp(-1j * potential.imag)[:, None]

    return radial.fewest_nodes(grid, log_steps, integrands, error)


@lru_cache(maxsize=32)
def _ring_sizes(point: _Point, labels: tuple[Labels, ...]) -> Integers:
    """The angles for each node of the spins, if the field and its neighbours are all aligned."""
    nodes, log_steps = _nodes(point, labels, _SPIN_ERROR)
    own = np.log(nodes) + log_steps - point.eta.real * nodes**2 - point.lam.real * nodes**4
    length = nodes[-1]
    for _ in range(_MEAN_FIELD_ROUNDS):  # the root mean square of |f|, from above
        fields = 2 * point.hopping() * length * nodes
        odds = softmax(own + fields + np.log(i0e(fields)))
        length = math.sqrt(odds @ nodes**2)
    return rings.ring_sizes(fields, odds * len(nodes), [np.array(each[0]) for each in labels])
