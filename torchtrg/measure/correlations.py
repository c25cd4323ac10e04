"""Correlations within a layer of an infinite lattice, from the environment of a fixed point."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import Diagnostic, report, warn
from torchtrg.models.shared.inputs import ModelLike, tensors_of
from torchtrg.schemes.protocol import BaseScheme, Progress, Request, Run, checked_shape
from torchtrg.schemes.protocol.lattice import infinite
from torchtrg.tensors.autodiff import without_derivatives

# Beyond this share of the rate, the extrapolation is no correction but a guess. Set by hand: the
# critical phases of O(2) and square ice are flagged, and Ising 0.03 off its transition is not.
_MOST_EXTRAPOLATED = 0.3
# A length whose extrapolation errs by a larger share is flagged. Less would flag useful ones.
_MOST_ERROR = 0.15
# By what share, and by how much in any case, a correlator may differ in another environment. Less
# would flag good values at large distances. Set by hand, and checked by the tests of correlators.
_AGREEMENT, _NEGLIGIBLE = 1e-2, 1e-10


def correlator(
    model: ModelLike,
    scheme: BaseScheme,
    shape: Sequence[float],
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
    sides = checked_shape(shape)
    if not (isinstance(scheme, BaseScheme) and (insert := scheme.traits(sides).spin_impurities)):
        able = scheme_table.titles_having("spin_impurities")
        raise ValueError(f"correlator needs {able}, not {type(scheme).__name__}")
    scheme.check_lattice(sides)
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
        impurities = insert(model, sides)
        oriented = scheme.with_options(request=Request(in_layer=direction))
        start = next(iter(scheme.last_solution), None)
        run = oriented.run(model, sides, start=start, progress=progress)
        scheme.last_solution.append(run.solution)
        assert run.solution is not None
        solutions = run.solution, *run.solution.competitors(), run.solution.coarser()
        along = plane.index(direction)
        values, *others = (s.correlator(impurities, steps, along) for s in solutions if s)
    for other in others:
        apart = (values - other).abs() > _AGREEMENT * values.abs() + _NEGLIGIBLE
        if apart.any():
            nearest = min(distance for distance, far in zip(steps, apart, strict=True) if far)
            warn(
                "drift",
                f"at the distance {nearest} the correlator still changes with the environment, or "
                "differs in a phase of equal ln Z, as near a transition",
                "raise the bond dimension",
            )
    values = (values if run.ln_z.is_complex() else values.real).to(run.ln_z.dtype)
    return without_derivatives("a correlator", values, tensors_of(model))


def correlation_length(run: Run) -> tuple[Tensor, float]:
    """That along the first infinite direction, extrapolated; and the error of the extrapolation."""
    assert run.solution is not None
    rate, unextrapolated, error = run.solution.decay()
    is_guess = rate < (1 - _MOST_EXTRAPOLATED) * unextrapolated or error > _MOST_ERROR * rate
    if is_guess or run.solution.competitors():
        rate = max(unextrapolated, 1e-15)
        cause = (
            f"the correlation length of {1 / rate:.3g} is that of the truncation, and the true one "
            "is longer, or infinite as in a critical phase"
        )
        name = "correlation_length"
        report([Diagnostic(name, cause, "raise the bond dimension to tell", invalidates=(name,))])
    return run.ln_z.detach().real.new_tensor(1 / rate), error / rate**2
