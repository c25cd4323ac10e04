"""Correlations within a layer of an infinite lattice, from the environment of a fixed point."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.environments import channel
from torchtrg.environments.planes import Plane
from torchtrg.schemes import Scheme
from torchtrg.schemes.shared.base import Progress
from torchtrg.schemes.shared.fixed_point import FixedPoint
from torchtrg.schemes.shared.lattice import checked_shape, infinite
from torchtrg.schemes.shared.search import Branch
from torchtrg.tensors.autodiff import off_graph

# Beyond this share of the rate, the extrapolation is no correction but a guess.
_MOST_EXTRAPOLATED = 0.3
_AGREEMENT, _NEGLIGIBLE = 1e-2, 1e-6


def correlator(
    model: Any,
    scheme: Scheme,
    shape: Iterable[float],
    distances: Iterable[int],
    *,
    direction: int = 0,
    progress: Progress | None = None,
) -> Tensor:
    """<s_0 s_r> on an infinite lattice, in one pure state. The result carries no derivatives.

    s_0 s_r is what beta multiplies on a link: cos(t_0 - t_r) for O(2) and the clock model, and
    delta(s_0, s_r) for Potts. For a model of your own, see `SpinModel.spin_values`. Nothing is
    subtracted, so in an ordered phase it tends to the square of the order parameter.

    Args:
        model: A model of spins.
        scheme: An instance of `CTMRG` or `BoundaryPEPS`.
        shape: The lattice.
        distances: Whole numbers of 0 or more.
        direction: One of the first two infinite directions, counted from 0.
        progress: Called with the steps done and about the steps in all.

    Returns:
        A 1-d tensor, with one value for each distance.

    Raises:
        ValueError: The scheme is another, the model has no spin, or a distance or the direction
            is out of its range.

    Warns:
        AccuracyWarning: A check of the run failed, or a value still changes with the environment.
    """
    if not isinstance(scheme, FixedPoint):
        raise ValueError(f"correlator needs CTMRG or BoundaryPEPS, not {type(scheme).__name__}")
    scheme.check_lattice(sides := checked_shape(shape))
    given = distances.tolist() if isinstance(distances, Tensor) else distances
    given = given if isinstance(given, Iterable) else [given]
    steps = [checks.whole_number("each distance", distance, least=0) for distance in given]
    if not steps:
        raise ValueError("distances is empty; give one or more, like [1, 2, 10]")
    if direction not in (plane := infinite(sides)[:2]):
        raise ValueError(
            f"a correlator runs within a layer, so direction must be {plane[0]} or {plane[1]}, "
            f"not {direction!r}"
        )
    with torch.no_grad():
        marks, square = scheme.marks(model, sides)
        last = scheme.follow(scheme.flow(model, sides), progress)
        tensors = {name: tensor.data for name, tensor in last.state.tensors.items()}
        best, *rivals = last.state.search.branches

        def in_branch(branch: Branch) -> Tensor:
            def marked(mark: Tensor) -> Plane:
                return scheme.layer(scheme.marked(tensors, mark), branch)[1]

            ends = [(marked(first), marked(second)) for first, second in marks]
            layer = scheme.layer(tensors, branch)
            return channel.correlators(*layer, ends, marked(square), steps, plane.index(direction))

        values, *others = map(in_branch, filter(None, [best, *rivals, last.state.search.coarser()]))
        dtype = last.ln_z.dtype
    for other in others:
        apart = (values - other).abs() > _AGREEMENT * values.abs() + _NEGLIGIBLE
        if apart.any():
            nearest = min(distance for distance, far in zip(steps, apart, strict=True) if far)
            doubt = (
                f"at the distance {nearest} the correlator still changes with the environment, or "
                "differs in a phase of equal ln Z, as near a transition; raise the bond dimension"
            )
            checks.warn([doubt])
    return (values if dtype.is_complex else values.real).to(dtype)


def correlation_length(scheme: FixedPoint, like: Tensor) -> Tensor:
    """That of the scheme's last run, along the first infinite direction, extrapolated."""
    trail = scheme.trail
    assert trail is not None and trail.tensors is not None
    tensors, branch = trail.tensors, trail.best

    def rates(_: Tensor) -> tuple[float, float]:
        environment, plane = scheme.layer(tensors, branch)
        return channel.slowest_decay(environment, plane, scheme.environment_size)

    rate, unextrapolated = off_graph(rates, like)
    if rate < (1 - _MOST_EXTRAPOLATED) * unextrapolated or trail.rivals():
        rate = max(unextrapolated, 1e-15)
        doubt = (
            f"the correlation length of {1 / rate:.3g} is that of the truncation; the true one is "
            "longer, or infinite as in a critical phase. Raise the bond dimension to tell"
        )
        checks.warn([doubt])
    return like.detach().real.new_tensor(1 / rate)
