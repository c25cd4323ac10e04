"""The states of a link between two complex fields, and the nodes that sum over a field's length.

With f = r exp(i t), a link weighs sum_n exp(mu n + i n (t - t')) I_n(2 J r r'). Each I_n is a
positive kernel. Its states are its eigenfunctions under a *metric* m(r), which says how much the
rest of the lattice makes of each length. The metric is a smooth function of the couplings, and it
and the states stay in the graph, so derivatives are those of the model as it is cut.

There are two sets of radii. The states are found on a *grid*, which is exact to round-off. A site
sums over fewer *nodes*, at which each state follows from its eigenvalue equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal
from scipy.special import i0e, ive, logsumexp
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.rank import noise_floor
from torchtrg.models.shared.rotor import Integers
from torchtrg.tensors.autodiff import analytic, is_tracked, valid_to, variation

Floats = NDArray[np.float64]
# These are set by hand, and checked in tests/models/test_complex_phi4.py.
# Rounds of belief propagation for the metric. A fixed number keeps it smooth in the couplings, and
# it need not converge: any metric gives the right link once enough states are kept.
_ROUNDS = 12
# The share of the metric that is as broad as on a lattice of one site. Without it, the long fields
# of small lattices would be cut off unseen. More of it takes states from large lattices.
_BROAD_SHARE = 1e-4
# The currents on a link reach beyond their mean by this many widths, and by a margin.
_WIDTHS, _MARGIN = 10, 20
# The largest mu n of a current that counts: exp(-mu n) must be a float with all its digits.
_LARGEST_EXPONENT = 600
_NOISE = noise_floor(np.finfo(float).eps)


def metrics(
    radii: Floats, log_weights: Tensor, couplings: Sequence[tuple[Tensor, Tensor]]
) -> list[Tensor]:
    """For each link, ln m on the grid, normalised so that the link's trace is 1.

    If p is the distribution of a site's length, and M the message that it gets from a link, then
    m = p / M^2 makes sqrt(p) the link's leading state. Both come from belief propagation for the
    lengths alone. Its link is the root mean square over the angle, sqrt I_0(4 J r r' cosh mu).
    That grows like the link of aligned fields where they condense, and has no transition.

    Args:
        radii: The grid.
        log_weights: The logarithm of the site's weight at each radius, with its measure.
        couplings: The positive J and the real mu of each link.
    """
    hoppings = [2 * coupling * mu.cosh() for coupling, mu in couplings]
    diagonal = torch.stack(hoppings)[:, None] * torch.from_numpy(radii**2).to(log_weights)

    def normalised(logs: Tensor) -> Tensor:
        return logs - _log_sum(logs + diagonal)[:, None]

    broad = normalised(log_weights + diagonal.sum(0) - diagonal)
    if len(couplings) == 1:  # this is exact for every chain
        return list(broad)
    products = 2 * np.outer(radii, radii)
    kernels = torch.stack([_log_bessel(products, hopping) / 2 for hopping in hoppings])
    messages = diagonal / 2
    for _ in range(_ROUNDS):
        messages = _log_sum(kernels + (log_weights + 2 * messages.sum(0) - messages)[:, None])
        # In the graph, or the derivatives of the norm would grow each round and cost digits.
        messages = messages - _log_sum(messages + log_weights)[:, None]
    likely = normalised(log_weights + 2 * (messages.sum(0) - messages))
    return list(normalised(_log_sum(torch.stack([likely, broad + math.log(_BROAD_SHARE)], -1))))


@dataclass(frozen=True)
class Kernel:
    """A link under its metric.

    Attributes:
        radii: The grid.
        log_metric: ln m on it.
        coupling: J, which is positive.
        tilt: |Re mu|, as a constant. The kernel of a current n is scaled by exp(tilt |n|), which
            keeps those that matter within the range of a float.
    """

    radii: Floats
    log_metric: Tensor
    coupling: Tensor
    tilt: float

    def spectrum(self, mu: float, count: int) -> tuple[Integers, Floats]:
        """The labels of states, as a row of currents and one of ranks; and ln of their weights.

        The `count` heaviest are among them. A current that has none of those stands as one state
        with its whole weight. All tensors must be constants on the CPU.

        Raises:
            OverflowError: The currents are so large that their weights underflow.
        """
        x = 2 * self.coupling.item() * self.radii**2
        odds = np.exp(self.log_metric.numpy() + x * math.cosh(self.tilt))
        x, odds = x[odds > _NOISE**2], odds[odds > _NOISE**2]
        mean, variance = x[-1] * math.sinh(self.tilt), x[-1] * math.cosh(self.tilt)
        top = min(mean + _WIDTHS * variance**0.5 + _MARGIN, _LARGEST_EXPONENT / (self.tilt or 1e-9))
        orders = np.arange(int(top) + 1)
        traces = _scaled_bessel(orders, x, self.tilt) @ odds
        if abs(traces[0] + traces[1:] @ (1 + np.exp(-2 * self.tilt * orders[1:])) - 1) > 1e-9:
            raise OverflowError(
                f"at mu = {mu:g} the currents reach about {mean:.0f}, where their weights leave "
                "the range of double precision; lower mu, or raise lam"
            )
        found: list[tuple[int, int, float]] = []
        least = _NOISE * traces.max() / len(self.radii)
        for n in np.argsort(-traces, kind="stable")[: np.count_nonzero(traces)].tolist():
            values = traces[n : n + 1]
            if traces[n] >= least:
                values = solvers.eigenvalues(self._matrices(np.array([n]))[0]).numpy()
                values = np.sort(values[values > _NOISE * values.max()])[::-1]
            for charge in sorted({n, -n}):
                logs = np.log(values) + mu * charge - self.tilt * n
                found += [(charge, rank, log) for rank, log in enumerate(logs.tolist())]
            if traces[n] >= least and len(found) > count:
                least = max(least, math.exp(sorted(log for *_, log in found)[-count - 1]))
        charges, ranks, logs = map(np.array, zip(*sorted(found), strict=True))
        return np.stack([charges, ranks]), logs

    def states(self, labels: Integers, order: int) -> States:
        """The states with these labels of `spectrum`; `order` derivatives of them are exact."""
        orders, sectors = np.unique(abs(labels[0]), return_inverse=True)
        matrices, width = self._matrices(orders), int(labels[1].max()) + 1
        values, basis = solvers.eigh(matrices.detach())
        basis = basis * torch.stack([solvers.phases(each) for each in basis])[:, None]
        vectors, kept = basis[..., :width], values[:, :width]
        if order and is_tracked(matrices):
            # The eigenvalues of one current fall geometrically, so each vector is followed on its
            # own. Each Newton pass is zero in value, and makes one more derivative exact.
            is_wanted = np.zeros((len(orders), 1, width), dtype=bool)
            is_wanted[sectors, 0, labels[1]] = True
            mixes = is_wanted & ~np.eye(len(self.radii), width, dtype=bool)
            gaps = kept[:, None] - values[..., None]
            inverse_gaps = torch.where(torch.from_numpy(mixes).to(gaps.device), 1 / gaps, 0)
            for _ in range(order):
                image = matrices @ vectors
                residual = variation(image - vectors * (vectors * image).sum(1, keepdim=True))
                vectors = vectors + basis @ (inverse_gaps * (basis.mT @ residual))
                vectors = vectors / vectors.square().sum(1, keepdim=True).sqrt()
            vectors = valid_to(order, vectors)
            kept = kept + variation((vectors * (matrices @ vectors)).sum(1))
        sector, rank = (torch.from_numpy(x).to(kept.device) for x in (sectors, labels[1]))
        return States(self, labels[0], kept[sector, rank], vectors.mT[sector, rank])

    def rows(self, orders: Integers, radii: Floats) -> tuple[Tensor, Tensor]:
        """(order, r, r'): the kernel times sqrt m(r') exp(-shift(r)); and that constant shift."""
        products = 2 * np.outer(radii, self.radii)
        coupling, tilt = self.coupling.item(), self.tilt

        def derivative(at: Tensor, k: int) -> Tensor:
            # I_n' = (I_(n-1) + I_(n+1)) / 2, applied k times.
            steps = ((math.comb(k, j), 2 * j - k) for j in range(k + 1))
            total = sum(c * _scaled_bessel(orders, coupling * products, tilt, s) for c, s in steps)
            return torch.from_numpy(total * (products / 2) ** k).to(at)

        logs = torch.from_numpy(coupling * math.cosh(tilt) * products).to(self.log_metric)
        logs = logs + self.log_metric / 2
        shift = logs.detach().amax(1)
        return analytic(derivative, self.coupling) * (logs - shift[:, None]).exp(), shift

    def _matrices(self, orders: Integers) -> Tensor:
        rows, shift = self.rows(orders, self.radii)
        return rows * (shift + self.log_metric / 2).exp()[:, None]


@dataclass(frozen=True)
class States:
    """Eigenvalues of a `Kernel` and their vectors (state, radius), with the current of each."""

    kernel: Kernel
    charges: Integers
    values: Tensor
    vectors: Tensor

    def weights(self) -> Tensor:
        """The weight of each state without mu."""
        return self.values * torch.from_numpy(np.exp(-self.kernel.tilt * abs(self.charges))).to(
            self.values
        )

    def profiles(self, radii: Floats) -> tuple[Tensor, Tensor]:
        """(radius, state): the eigenfunctions times exp(-shift(radius)); and that constant."""
        orders, sectors = np.unique(abs(self.charges), return_inverse=True)
        rows, shift = self.kernel.rows(orders, radii)
        sector = torch.from_numpy(sectors).to(rows.device)
        return (rows[sector] * self.vectors[:, None]).sum(2).T / self.values, shift


def fewest_nodes(
    radii: Floats,
    log_steps: Floats,
    integrands: Callable[[Floats], tuple[Floats, Floats]],
    tolerance: float,
) -> tuple[Floats, Floats]:
    """The smallest Gauss rule in r^2 that integrates some functions as the grid does.

    Args:
        radii: The grid, which is returned if no rule with half as many nodes is good enough.
        log_steps: The logarithms of its weights.
        integrands: Takes radii to the logarithm of a positive function, for which the rule is
            made, and to the functions to test as (radius, function), in units of that one.
        tolerance: The largest error, relative to the integral of a function's modulus.

    Returns:
        The nodes, and the logarithms of their weights.
    """
    log_density, functions = integrands(radii)
    log_total = logsumexp(log_density + log_steps)
    odds = np.exp(log_density + log_steps - log_total)
    wanted, allowed = odds @ functions, tolerance * (odds @ abs(functions))
    # Lanczos' recursion gives the polynomials that are orthogonal under these odds.
    basis, diagonal = [np.sqrt(odds)], []
    beside: list[float] = []
    while len(basis) <= np.count_nonzero(odds > _NOISE**2) // 2:
        new = radii**2 * basis[-1]
        diagonal.append(new @ basis[-1])
        squares, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        nodes, shares = np.sqrt(squares), vectors[0] ** 2
        log_density, functions = integrands(nodes)
        if shares.all() and (abs(shares @ functions - wanted) <= allowed).all():
            return nodes, np.log(shares) + log_total - log_density
        for _ in range(2):
            new = new - np.array(basis).T @ (np.array(basis) @ new)
        beside.append(float(np.linalg.norm(new)))
        basis.append(new / beside[-1])
    return radii, log_steps


def _scaled_bessel(orders: Integers, x: Floats, tilt: float, step: int = 0) -> Floats:
    """I_(n + step)(x) exp(tilt n - x cosh tilt) for each order n, along a new first axis."""
    n = orders.reshape(-1, *[1] * x.ndim)
    distinct, places = np.unique(x, return_inverse=True)  # half of a symmetric matrix
    bessels = ive(abs(orders + step)[:, None], distinct)[:, places.reshape(x.shape)]
    with np.errstate(divide="ignore"):
        return np.exp(np.log(bessels) + tilt * n + x * (1 - math.cosh(tilt)))


def _log_bessel(factors: Floats, x: Tensor) -> Tensor:
    """ln I_0(factors * x), for a positive number x."""
    point = factors * x.item()

    def derivative(at: Tensor, k: int) -> Tensor:
        terms = (math.comb(k, j) * ive(abs(2 * j - k), point) for j in range(k + 1))
        return torch.from_numpy(sum(terms) * (factors / 2) ** k if k else i0e(point)).to(at)

    return analytic(derivative, x).log() + torch.from_numpy(point).to(x)


def _log_sum(logs: Tensor) -> Tensor:
    """`logsumexp` over the last axis, from operations that every mode of derivative can nest."""
    peak = logs.detach().amax(-1)
    return (logs - peak[..., None]).exp().sum(-1).log() + peak
