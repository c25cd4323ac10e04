"""The U(1) gauge-Higgs model with a theta term, as integers on the plaquettes."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from scipy.special import ive, roots_legendre
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.models.shared.base import UNBOUNDED, Coupling, Interval, optional_count
from torchtrg.models.shared.bessel import extra_nodes, scaled_bessel
from torchtrg.models.shared.spin import SpinModel

# All of these are set by hand.
# By default n_max is the least that misses a negligible part of the weight, and at most
# _USUAL_MOST, which bounds the time of a run. Missing a noticeable part gives a warning.
# See test_a_tiny_lattice_that_needs_ever_more_integers_is_flagged.
_USUAL_MOST, _NEGLIGIBLE, _NOTICEABLE = 20, 1e-13, 1e-6
# The window of integers jumps where theta / 2 pi + _WINDOW_SHIFT is whole. Any shift will do that
# keeps the jumps away from the values of theta that people differentiate at, such as 0 and pi.
# See test_the_charge_jumps_at_pi_on_the_infinite_plane.
_WINDOW_SHIFT = 0.2371
# Nodes of a plaquette's quadrature, beyond those that the integers and beta need. They trade time
# for accuracy. See test_the_pure_gauge_theory.
_LEAST_NODES = 24


class GaugeHiggs(SpinModel):
    """U(1) gauge fields and a Higgs field of fixed length in two dimensions, in unitary gauge:

        exp(beta sum_plaquettes cos phi_p + kappa sum_links cos phi_l + i theta sum phi_p / 2 pi),

    with phi_p in (-pi, pi], and the mean over each link. In the site tensor a plaquette carries an
    integer n, and a link between two of them weighs I_(n - n')(kappa).

    Args:
        beta: The inverse gauge coupling.
        kappa: The hopping of the Higgs field.
        theta: The vacuum angle.
        dim: The number of dimensions, which must be 2.
        n_max: Keep 2 n_max integers, around theta / 2 pi. By default those that matter on the
            lattice, with n_max at most 20.

    Raises:
        ValueError: `dim` is not 2.

    Warns:
        AccuracyWarning: The default integers miss over 1e-6 of the weight.
    """

    own_observables = ("topological_charge", "topological_susceptibility")
    cut_arguments = ("n_max",)
    missed_weight = 0.0
    kappa: Tensor
    theta: Tensor

    def __init__(
        self,
        beta: Coupling,
        kappa: Coupling = 0,
        theta: Coupling = 0,
        *,
        dim: int = 2,
        n_max: int | None = None,
    ) -> None:
        if dim != 2:
            raise ValueError(f"GaugeHiggs has a theta term in 2 dimensions only, not in {dim}")
        super().__init__(beta=beta, kappa=kappa, theta=theta, dim=dim)
        self.n_max = optional_count("n_max", n_max)
        self.fixed_integers: range | None = None

    def on_lattice(self, shape: Sequence[float]) -> Self:
        count, missed = self._count(shape)
        if missed > _NOTICEABLE:
            message = f"the {2 * count} integers kept on a plaquette miss about {missed:.0e}"
            warn("link_cut", f"{message} of the weight on this lattice", "raise n_max")
        other = self.map_inputs(lambda _, value: value)
        other.fixed_integers, other.missed_weight = self._around_theta(count), missed
        return other

    def link_loss(self, bond_dim: int | None) -> float:
        return self.missed_weight

    def held_constant(self) -> Self:
        other = super().held_constant()
        other.fixed_integers = other.integers()
        return other

    def integers(self) -> range:
        """The integers that a plaquette may carry: by default, those of the infinite plane."""
        return self.fixed_integers or self._around_theta(self._count((math.inf,) * 2)[0])

    def link_weight(self, direction: int) -> Tensor:
        integers = np.array(self.integers())
        return scaled_bessel(integers[:, None] - integers, self.kappa)[0]

    def site_weight(self) -> Tensor:
        return self._plaquettes(self.integers())

    def log_offset(self) -> float:
        return abs(self.beta.real.item()) + 2 * abs(self.kappa.real.item())

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        is_complex = any(value.is_complex() for value in self.couplings.values())
        if is_complex or self.theta != 0 or name == "theta":
            return UNBOUNDED
        slope = 1 if name == "beta" else 2  # the angles have positive weights
        return (-slope, slope) if order == 1 else (0.0, volume * slope**2)

    def _plaquettes(self, integers: range) -> Tensor:
        """For each n, the mean of exp(beta cos phi + i (theta / 2 pi - n) phi - |Re beta|)."""
        count = _LEAST_NODES + len(integers) + extra_nodes(self.beta.item())
        nodes, weights = (torch.from_numpy(x).to(self.beta.device) for x in roots_legendre(count))
        angles = math.pi / 2 * (nodes + 1)
        n = torch.arange(integers.start, integers.stop, device=angles.device)
        waves = torch.cos((self.theta / (2 * math.pi) - n)[:, None] * angles)
        exponents = self.beta * angles.cos() - abs(self.beta.real.item())
        return (waves * exponents.exp() * weights / 2).sum(1)

    def _around_theta(self, count: int) -> range:
        centre = math.floor(self.theta.real.item() / (2 * math.pi) + _WINDOW_SHIFT)
        return range(centre - count + 1, centre + count + 1)

    def _count(self, shape: Sequence[float]) -> tuple[int, float]:
        """n_max for this lattice, and an estimate of the fraction of the weight beyond it."""
        if self.n_max is not None:
            return self.n_max, 0.0
        beta, kappa = abs(self.beta.item()), abs(self.kappa.item())
        volume = min(float(math.prod(shape)), 1e30)
        counts = np.arange(2, max(round(_USUAL_MOST * self.link_scale), 2) + 1)
        # Three things carry an integer out of the window, and each is a term of `missed`. The
        # integers fluctuate as a Gaussian field. A single one jumps away from its neighbours. Or
        # all jump together, since the kink of the weight at phi = pi leaves each n a weight of
        # about exp(-beta) / (pi n). The numbers 1e30 and 1e-300 only keep the terms finite.
        variance = beta / volume + math.sqrt(beta * kappa) / (2 * min(shape))
        variance += kappa * min(math.log1p(32 * beta / (kappa + 1e-300)) / (4 * math.pi), 1)
        reach, real = counts - 0.5, self.beta.real.item()
        kink = min(math.exp(-real - abs(real)) / ive(0, real), 2) / (math.pi * reach)
        missed = np.exp(-(reach**2) / (2 * variance + 1e-300))
        missed += (ive(counts - 1, kappa) / ive(0, kappa)) ** (2 if min(shape) == 1 else 4)
        missed += 2 * reach * kink**volume / max(volume - 1, 1)
        best = int(np.argmax(missed < _NEGLIGIBLE)) if missed[-1] < _NEGLIGIBLE else -1
        return int(counts[best]), float(missed[best])
