"""The U(1) gauge-Higgs model with a theta term, as integers on the plaquettes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from scipy.special import ive, roots_legendre
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.models.shared.base import (
    UNBOUNDED,
    Coupling,
    Interval,
    optional_count,
)
from torchtrg.models.shared.bessel import scaled_bessel
from torchtrg.models.shared.spin import SpinModel

_USUAL_MOST, _NEGLIGIBLE, _NOTICEABLE = 20, 1e-13, 1e-6
# The integers move with theta, at values of it that no one is likely to differentiate across.
_ODD_SHIFT = 0.2371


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
        other.fixed_integers = self._around_theta(count)
        return other

    def held_constant(self) -> Self:
        other = super().held_constant()
        other.fixed_integers = other.integers()
        return other

    def integers(self) -> range:
        return self.fixed_integers or self._around_theta(self._count((math.inf,) * 2)[0])

    def link_weight(self, direction: int) -> Tensor:
        integers = np.array(self.integers())
        return scaled_bessel(integers[:, None] - integers, self.kappa)[0]

    def site_weight(self) -> Tensor:
        return self._plaquettes(self.integers())

    def log_offset(self) -> float:
        return abs(self.beta.real.item()) + 2 * abs(self.kappa.real.item())

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        if (
            self.theta != 0
            or name == "theta"
            or any(x.is_complex() for x in self.couplings.values())
        ):
            return UNBOUNDED
        slope = 1 if name == "beta" else 2  # the angles have positive weights
        return (-slope, slope) if order == 1 else (0.0, volume * slope**2)

    def _plaquettes(self, integers: range) -> Tensor:
        """The mean of exp(beta cos phi + i (theta / 2 pi - n) phi), over exp |beta|."""
        count = (
            24 + len(integers) + int(6 * abs(self.beta.item()) ** 0.5 + abs(self.beta.item().imag))
        )
        nodes, weights = (torch.from_numpy(x).to(self.beta.device) for x in roots_legendre(count))
        angles = math.pi / 2 * (nodes + 1)
        n = torch.arange(integers.start, integers.stop, device=angles.device)
        waves = torch.cos((self.theta / (2 * math.pi) - n)[:, None] * angles)
        exponents = self.beta * angles.cos() - abs(self.beta.real.item())
        return (waves * exponents.exp() * weights / 2).sum(1)

    def _around_theta(self, count: int) -> range:
        centre = math.floor(self.theta.real.item() / (2 * math.pi) + _ODD_SHIFT)
        return range(centre - count + 1, centre + count + 1)

    def _count(self, shape: Sequence[float]) -> tuple[int, float]:
        """n_max, and about what share of the weight lies beyond it."""
        if self.n_max is not None:
            return self.n_max, 0.0
        beta, kappa = abs(self.beta.item()), abs(self.kappa.item())
        volume, counts = min(float(math.prod(shape)), 1e30), np.arange(2, _USUAL_MOST + 1)
        # The integers move as a Gaussian field; or a single one jumps; or all do, since the kink of
        # the weight at phi = pi leaves each n about exp(-beta) / (pi n).
        variance = beta / volume + math.sqrt(beta * kappa) / (2 * min(shape))
        variance += kappa * min(math.log1p(32 * beta / (kappa + 1e-300)) / (4 * math.pi), 1)
        reach, real = counts - 0.5, self.beta.real.item()
        kink = min(math.exp(-real - abs(real)) / ive(0, real), 2) / (math.pi * reach)
        missed = np.exp(-(reach**2) / (2 * variance + 1e-300))
        missed += (ive(counts - 1, kappa) / ive(0, kappa)) ** (2 if min(shape) == 1 else 4)
        missed += 2 * reach * kink**volume / max(volume - 1, 1)
        best = int(np.argmax(missed < _NEGLIGIBLE)) if missed[-1] < _NEGLIGIBLE else -1
        return int(counts[best]), float(missed[best])
