"""Bringing a site tensor to its gauge of least norm.

Z does not change when a link gets a matrix G on one end and 1 / G on the other, but every norm
that a truncation minimises does. The gauge of least norm is unique up to rotations, which norms do
not see, so a run that starts from it does not depend on the gauge of its input.

With G = exp(X) and X Hermitian, the squared norm is convex in X. Its gradient on a link is the
imbalance Q_b - Q_f between the Gram matrices of the two ends, and Newton's method finds the zero.

                  |                                 |
    backward -- site -- forward     ->    -- G -- site -- 1/G --
                  |                                 |
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.linalg import solvers
from torchtrg.linalg.implicit import joined, parted
from torchtrg.linalg.linear import conjugate_gradients, self_adjoint
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double, is_tracked, variation
from torchtrg.tensors.legs import allowed
from torchtrg.tensors.site import Site, backward, forward

Gauge = list[tuple[Tensor, Tensor]]
"""G and its inverse, for each link."""
End = tuple[int, int]
"""The factor of the site tensor that has a leg, and the leg's axis there."""

# All of these were set by hand, and tests/linalg/test_gauge.py exercises them.
# The most Newton steps, and iterations within one. More cost time where no minimum exists, and
# fewer leave a very skewed tensor unbalanced.
_MOST_STEPS = 100
_MOST_ITERATIONS = 200
# The search stops at this imbalance over the squared norm. If larger, results depend on the gauge
# of the input; if smaller, round-off keeps it from ever stopping.
_IMBALANCE = 1e-14
# States this much lighter than the heaviest stay as they are. If larger, real states stay
# unbalanced; if smaller, round-off is balanced as if it were weight.
_LIGHT = 1e-14
# A symmetry leaves the norm flat in some directions, and this keeps derivatives finite along them.
# If larger, it biases the gauge's derivatives; if smaller, it lets round-off grow there.
_DAMPING = 1e-6
# Where no minimum exists, how near the least ln(norm^2) a gauge must come. If larger, the tensor
# stays less balanced; if smaller, the gauge grows until derivatives lose their digits.
_NEARLY_LEAST = 1e-4
# By what factor the gauge may go on from there to reach a minimum. If larger, second derivatives
# lose digits, as its fourth power; if smaller, more results depend a little on the input's gauge.
_FARTHEST = 10.0


def balanced(site: Site, context: Context) -> Site:
    """The same site in its gauge of least norm, with `context.order` derivatives of that gauge.

    Charges and mirrors are kept. A site in two halves is never multiplied out.
    """
    # A mirror makes the two ends of its link equal, and a chain is never truncated.
    directions = [nu for nu in range(site.dim) if nu not in site.mirrors]
    is_balanced = site.balanced or site.dim == 1 or not directions
    # A shift of the couplings can unbalance a site. Its run has then no gauge to go on from.
    was_balanced = context.decide(is_balanced)
    if is_balanced and was_balanced:
        return site
    context = context.unrecorded() if was_balanced else context
    places = {
        label: (number, axis)
        for number, (_, labels) in enumerate(site.terms())
        for axis, label in enumerate(labels)
    }
    ends = [(places[backward(nu)], places[forward(nu)]) for nu in directions]
    given = _Links([in_double(factor.data) for factor in site.factors], ends)
    legs = [site.factors[number].legs[axis] for (number, axis), _ in ends]
    masks = [allowed((leg, leg.dual), site.log_scale.device) for leg in legs]

    # Runs at nearby couplings go on from the same gauge, so that their frames can be compared.
    gauge, attained = context.decide(_least_norm(given.detach(), masks))
    links = given.regauged(gauge)
    if attained and context.choices is not None:
        links = links.regauged(_least_norm(links.detach(), masks)[0])
    _warn_if_cancelled(given, gauge, links, site.log_scale.dtype)
    links, log_scale = links.normalized()
    if attained and any(map(is_tracked, links.factors)):
        masks = masks if site.conserved else list(map(torch.ones_like, masks))
        links = _with_derivatives(links, masks, context)
    factors = (
        factor.like(data.to(factor.data.dtype))
        for factor, data in zip(site.factors, links.factors, strict=True)
    )
    return replace(site, factors=tuple(factors), log_scale=site.log_scale + log_scale)


@dataclass(frozen=True)
class _Links:
    """A site tensor, whole or in two halves, and the two ends of each link that may be regauged."""

    factors: list[Tensor]
    ends: list[tuple[End, End]]

    def detach(self) -> _Links:
        return _Links([factor.detach() for factor in self.factors], self.ends)

    def normalized(self) -> tuple[_Links, float]:
        """Each factor divided by a power of two near its largest entry; and ln of their product."""
        powers = [math.frexp(float(factor.detach().abs().max()))[1] for factor in self.factors]
        factors = [f * 2.0**-power for f, power in zip(self.factors, powers, strict=True)]
        return _Links(factors, self.ends), sum(powers) * math.log(2)

    def regauged(self, gauge: Gauge) -> _Links:
        factors = list(self.factors)
        for ends, (matrix, inverse) in zip(self.ends, gauge, strict=True):
            for (number, axis), side in zip(ends, (matrix.T, inverse), strict=True):
                factors[number] = _times(factors[number], axis, side)
        return _Links(factors, self.ends)

    def slope(self, generators: Sequence[Tensor]) -> list[Tensor]:
        """The change of each factor under exp(X), to first order in the generators X."""
        slopes = [torch.zeros_like(factor) for factor in self.factors]
        for ends, generator in zip(self.ends, generators, strict=True):
            for (number, axis), side in zip(ends, (generator.T, -generator), strict=True):
                slopes[number] = slopes[number] + _times(self.factors[number], axis, side)
        return slopes

    def grams(self, slopes: list[Tensor] | None = None) -> list[tuple[Tensor, Tensor]]:
        """Q_b and Q_f of each link; or the same overlaps between the tensor and its change."""
        kets = slopes or self.factors
        if len(kets) == 2:  # each half sees the other through their bond
            others = self._bond_grams[::-1]
            kets = [ket @ other for ket, other in zip(kets, others, strict=True)]
            for number, slope in enumerate(slopes or ()):
                overlap = _overlap(slope, self.factors[number], -1)
                kets[1 - number] = kets[1 - number] + self.factors[1 - number] @ overlap
        return [
            (_overlap(kets[b], self.factors[b], i), _overlap(kets[f], self.factors[f], j).T)
            for (b, i), (f, j) in self.ends
        ]

    def imbalance(self, slopes: list[Tensor] | None = None) -> list[Tensor]:
        return [back - ahead for back, ahead in self.grams(slopes)]

    @cached_property
    def squared_norm(self) -> float:
        if len(self.factors) == 1:
            return float(self.factors[0].abs().square().sum())
        return float((self._bond_grams[0] * self._bond_grams[1]).sum().real)

    @cached_property
    def _bond_grams(self) -> list[Tensor]:
        return [_overlap(factor, factor, -1) for factor in self.factors]


def _times(tensor: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """The tensor with one axis multiplied by a matrix, from the right."""
    return (tensor.movedim(axis, -1) @ matrix).movedim(-1, axis)


def _overlap(ket: Tensor, bra: Tensor, axis: int) -> Tensor:
    """The matrix of ket times conj(bra), summed over all their axes but this one."""
    return ket.movedim(axis, 0).flatten(1) @ bra.movedim(axis, 0).flatten(1).mH


def _composed(first: Gauge, second: Gauge) -> Gauge:
    return [(b @ a, x @ y) for (a, x), (b, y) in zip(first, second, strict=True)]


def _least_norm(links: _Links, masks: list[Tensor]) -> tuple[Gauge, bool]:
    """The gauge of least norm, and whether that norm is attained within reach.

    Some tensors, such as triangular ones, near their least norm only as the gauge grows without
    end, and those close to them attain it far out. Such a gauge moves so fast with the couplings
    that second derivatives drown in round-off. They get the first that comes close, and False.
    """
    path = []
    for gauge in _rescalings(links):
        scaled, log_scale = links.regauged(gauge).normalized()
        # A tensor that has vanished is left for the scheme to report.
        if not scaled.squared_norm > 1e-200:
            return gauge, True
        path.append((log_norm := math.log(scaled.squared_norm) + 2 * log_scale, gauge))
    links, left_over = scaled, 0.0
    for _ in range(_MOST_STEPS):
        imbalance = [part * mask for part, mask in zip(links.imbalance(), masks, strict=True)]
        size = float(joined(imbalance).abs().max()) / links.squared_norm
        if size < _IMBALANCE:
            break
        newton = _newton_step(links, masks, imbalance, max(size, 1e-10), min(size**0.5, 0.1))
        trial, step = _line_search(links, masks, newton)
        if trial is links:
            break
        growth = trial.squared_norm / links.squared_norm
        # The share of the imbalance that is left falls to zero only where there is a minimum.
        left_over = float(joined(trial.imbalance()).abs().max()) / trial.squared_norm / size
        left_over *= size > 100 * _IMBALANCE
        links, gauge = trial.normalized()[0], _composed(gauge, step)
        path.append((log_norm := log_norm + math.log(growth), gauge))
    near = next(early for value, early in path if value < log_norm + _NEARLY_LEAST)
    if left_over < 0.05 and _stretch(near, gauge) < _FARTHEST:
        return gauge, True
    return near, False


def _stretch(start: Gauge, end: Gauge) -> float:
    """The largest condition number, on any link, of the step from one gauge to another."""
    spectra = (solvers.singular_values(g @ x) for (_, x), (g, _) in zip(start, end, strict=True))
    return max(float(values[0] / values[-1]) for values in spectra)


def _rescalings(links: _Links) -> Iterator[Gauge]:
    """The way from no gauge to a rough diagonal one, by factors of two, which lose no digit."""

    def gauge_of(powers: Iterable[Tensor]) -> Gauge:
        like = links.factors[0]
        return [(torch.diag(p.exp2()).to(like), torch.diag((-p).exp2()).to(like)) for p in powers]

    powers = [torch.zeros_like(back.diagonal().real) for back, _ in links.grams()]
    for _ in range(_MOST_STEPS):
        moved = False
        for number, power in enumerate(powers):
            back, ahead = links.regauged(gauge_of(powers)).normalized()[0].grams()[number]
            ratio = (ahead.diagonal().real / back.diagonal().real).log2()
            # A state that one end lacks has no ratio.
            step = (ratio.nan_to_num(0, 0, 0) / 8).trunc()
            power += step
            moved = moved or bool(step.any())
        if not moved:
            break
    for most in range(int(torch.cat(powers).abs().max()) + 1):
        yield gauge_of(power.clamp(-most, most) for power in powers)


def _newton_step(
    links: _Links, masks: list[Tensor], imbalance: list[Tensor], damping: float, tolerance: float
) -> list[Tensor]:
    """The generators X that cancel an imbalance to first order."""
    bases, sums = [], []
    for back, ahead in links.grams():
        values, basis = solvers.eigh(back + ahead)
        bases.append(basis)
        sums.append((values + values[:, None]).clamp_min(0) + _LIGHT * values[0])

    def hermitian(parts: Sequence[Tensor]) -> Tensor:
        return joined([(x + x.mH) * mask / 2 for x, mask in zip(parts, masks, strict=True)])

    def on_each_link(column: Tensor, power: int) -> Tensor:
        """The part of the Hessian within one link, S X + X S for S = Q_b + Q_f; or its inverse."""
        triples = zip(_per_link(column, masks), bases, sums, strict=True)
        return hermitian([u @ (u.mH @ x @ u * total**power) @ u.mH for x, u, total in triples])

    def hessian(column: Tensor) -> Tensor:
        exact = 2 * hermitian(links.imbalance(links.slope(_per_link(column, masks))))
        return exact + damping * on_each_link(column, 1)

    step, _ = conjugate_gradients(
        hessian, lambda r: on_each_link(r, -1), -hermitian(imbalance), tolerance, _MOST_ITERATIONS
    )
    return _per_link(step, masks)


def _per_link(column: Tensor, masks: Sequence[Tensor]) -> list[Tensor]:
    """A vector that `joined` made of one matrix for each link, as those matrices again."""
    return parted(column, [(mask.shape, column.dtype) for mask in masks])


def _line_search(
    links: _Links, masks: list[Tensor], generators: list[Tensor]
) -> tuple[_Links, Gauge]:
    """The longest of the steps 1, 1/2, 1/4, ... that does not raise the norm."""
    spectra = list(map(solvers.eigh, generators))
    longest = max(1.0, *(float(values.abs().max()) for values, _ in spectra))
    for length in (0.5**n / longest for n in range(20)):
        step = [
            (u * (length * x).exp() @ u.mH * mask, u * (-length * x).exp() @ u.mH * mask)
            for (x, u), mask in zip(spectra, masks, strict=True)
        ]
        if (trial := links.regauged(step)).squared_norm <= links.squared_norm * (1 + _IMBALANCE):
            return trial, step
    return links, []


def _with_derivatives(links: _Links, masks: list[Tensor], context: Context) -> _Links:
    """Keep the tensor balanced as its couplings move. Each pass makes one more order exact."""
    ends, count = links.ends, len(links.factors)

    def solve(column: Tensor, *constants: Tensor) -> Tensor:
        fixed, where = _Links(list(constants[:count]), ends), list(constants[count:])
        return joined(_newton_step(fixed, where, _per_link(column, where), _DAMPING, 1e-10))

    constants = [*links.detach().factors, *masks]
    for _ in range(context.order):
        column = self_adjoint(solve, variation(joined(links.imbalance())), *constants)
        # Any matrix with its exact inverse is a gauge, so 1 + X serves as well as exp(X).
        near = [x + torch.diag(x.new_ones(len(x))) for x in _per_link(column, masks)]
        links = links.regauged([(matrix, solvers.inverse(matrix)) for matrix in near])
    return links


def _warn_if_cancelled(given: _Links, gauge: Gauge, found: _Links, dtype: torch.dtype) -> None:
    """The round-off of the input grows by as much as its entries cancel in the new gauge."""
    if len(given.factors) == 2:  # halves come from a model, which builds them well conditioned
        return
    sizes = _Links([given.factors[0].detach().abs()], given.ends)
    bound = sizes.regauged([(matrix.abs(), inverse.abs()) for matrix, inverse in gauge])
    eps = torch.finfo(dtype).eps
    noise = eps * float(bound.factors[0].max() / found.factors[0].detach().abs().max())
    if noise > eps ** (1 / 3):
        warn(
            "skewed_gauge",
            f"the site tensor comes in so skewed a gauge that its round-off grows to {noise:.0e} "
            "of its true size",
            "build it in float64, and share each link's weight evenly between the two ends",
        )
