"""`observables`: thermodynamics from the derivatives of ln Z."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import torch
from torch import Tensor

from torchtrg import checks, notebook
from torchtrg.diagnostics import Diagnostic, collected, report, warn
from torchtrg.linalg.rank import WIDE_GAP
from torchtrg.measure import infinite
from torchtrg.measure.approximations import of_link_cut
from torchtrg.measure.backprop import by_backprop, by_impurities
from torchtrg.measure.correlations import correlation_length
from torchtrg.measure.diagnostics import phases, values
from torchtrg.measure.diagnostics.other_solutions import OtherSolutions
from torchtrg.measure.diagnostics.values import CLEAR_GAP
from torchtrg.measure.diagnostics.vanishing import of_vanishing_weights
from torchtrg.measure.differences import by_differences, step_for
from torchtrg.measure.methods import METHODS, by_what_fits
from torchtrg.measure.problem import Method, Orders, Problem
from torchtrg.measure.quantities import Derivatives, orders_for, quantity
from torchtrg.models.shared.batches import (
    at_each_point,
    is_batch,
    stacked,
    varied_couplings,
    with_couplings_in_front,
)
from torchtrg.models.shared.inputs import ModelLike, tensors_of
from torchtrg.runtime.compilation import never_compiled
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.protocol import (
    BaseScheme,
    Progress,
    Record,
    Request,
    Run,
    Solution,
    checked_shape,
)
from torchtrg.schemes.protocol.diagnostics import of_high_derivatives
from torchtrg.schemes.protocol.error_models import Sample
from torchtrg.schemes.protocol.scheme import failed_checks
from torchtrg.tensors.autodiff import without_derivatives


class Observables(dict[str, Tensor]):
    """The result of `observables`: a dictionary with a 0-d tensor for each name.

    For a batch of couplings, each tensor has its shape, and the attributes are those of its last
    point.

    Attributes:
        points: The result at each point of a batch; otherwise empty.
        varied: For a batch, the couplings that differ between its points, with a value for each.
        record: The steps of the run behind the values.
        solution: What another run can start from; None for a scheme that blocks.
        known_errors: What the run itself shows of an error, such as that of an extrapolation.
        losses: For each observable the loss of its run, since some need a run of their own.
        earlier: For `converge`, each observable at the smaller sizes that its run went through.
    """

    record: Record
    solution: Solution | None = None
    known_errors: Mapping[str, float] = MappingProxyType({})
    losses: Mapping[str, float] = MappingProxyType({})
    earlier: Mapping[str, Sequence[Sample]] = MappingProxyType({})
    points: Sequence["Observables"] = ()
    varied: Mapping[str, Sequence[complex]] = MappingProxyType({})

    def _repr_html_(self) -> str:
        rows = ([f"{x.item():.12g}" for x in own.values()] for own in self.points or [self])
        header, *body = with_couplings_in_front(self.varied, list(self), rows)
        return notebook.table(header, body, ["These have no error bars; `converge` gives them."])


@never_compiled
def observables(
    model: ModelLike,
    scheme: BaseScheme,
    shape: Sequence[float],
    names: Sequence[str] | None = None,
    *,
    method: str = "backprop",
    start: Solution | None = None,
    progress: Progress | None = None,
) -> Observables:
    """Thermodynamic observables per site, from the derivatives of ln Z.

    If a coupling requires a gradient, the results stay in its graph and can be differentiated once
    more. That excludes the correlation length, finite differences, and second derivatives by a
    scheme for infinite lattices alone. On those lattices, without a field, derivatives in the field
    are those at h -> 0+.

    Args:
        model: A model. A bare site tensor has no couplings, and so only "ln_z".
        scheme: An instance such as `HOTRG(16)`.
        shape: The number of sites along each direction, or `math.inf`.
        names: Those that `torchtrg models` lists, such as "energy"; or "d_NAME" and "d2_NAME", the
            first and second derivative of ln Z per site in any coupling NAME. By default, the usual
            thermodynamic ones that the model has.
        method: "backprop", "forward", "impurity" or "finite_difference".
        start: The `solution` of a run at nearby couplings, as for `BaseScheme.run`.
        progress: Called with the steps done and the steps in all, for each run that is made.

    Raises:
        ValueError: A name is unknown or needs a coupling that the model lacks; autograd cannot
            follow the model's weights; or the shape does not suit the model or the scheme.
        MemoryError: The run cannot fit.
        ArithmeticError: The truncated Z is not positive, or a value overflowed.

    Warns:
        AccuracyWarning: A check of the run or of a value failed.
    """
    differentiate = METHODS[checks.known("method", method, METHODS)]
    if not isinstance(scheme, BaseScheme):
        raise TypeError(f"scheme must be an instance of a scheme's class, not {scheme!r}")
    start = next(iter(scheme.last_solution), None) if start is None else start

    def at(point: ModelLike, progress: Progress | None = None) -> Observables:
        nonlocal start
        problem = Problem(point, scheme.with_options(), checked_shape(shape), progress, start)
        found = measure_alone(problem, names, differentiate)
        scheme.last_solution.append(start := found.solution)
        for name in found:
            if name == "correlation_length" or differentiate is by_differences:
                found[name] = without_derivatives(name, found[name], tensors_of(point))
        return found

    with notebook.progress_shown("observables", progress) as progress:
        if not is_batch(model):
            return at(model, progress)
        points = at_each_point(model, at, progress)
    found = Observables({name: stacked(model, [own[name] for own in points]) for name in points[0]})
    vars(found).update(vars(points[-1]), points=points, varied=varied_couplings(model))
    return found


def measure_alone(
    problem: Problem, names: Sequence[str] | None, differentiate: Method
) -> Observables:
    """`measure`, with the check of the model's own cut, which `converge` puts into its bar."""
    found = measure(problem, names, differentiate)
    compute = partial(measure, differentiate=by_what_fits)
    report(of_link_cut(problem, found, problem.traits.loss(found.record), compute))
    return found


def measure(problem: Problem, names: Sequence[str] | None, differentiate: Method) -> Observables:
    """One run serves all observables, but for those that need other settings."""
    names = problem.listed(names)
    if problem.couplings:
        problem.model.check_is_one_point()
    _check_dependence(problem, orders_for(names, problem.couplings))
    infinite.check_names(problem, names)
    if differentiate is by_differences and "spontaneous_magnetization" in names:
        raise ValueError("finite differences straddle the kink at h = 0; use method='backprop'")
    if "correlation_length" in names:
        problem = problem.with_options(request=Request(in_layer=0))
    own_runs = {
        # A fourth derivative explodes at a narrow gap.
        "binder": _at_gaps(problem, WIDE_GAP),
        # A twist is a change of gauge on each doubled link, which one frame cannot follow.
        "helicity_modulus": problem.with_options(request=Request(two_sided=True)),
    }
    if "spontaneous_magnetization" in names and (field := problem.couplings["h"]) != 0:
        own_runs["spontaneous_magnetization"] = problem.with_couplings(h=field * 0)
    runs = [(own_runs[name], [name]) for name in own_runs if name in names]
    if (plain := [name for name in names if name not in own_runs]) or not runs:
        runs.append((problem, plain))
    parts, start = list[Observables](), problem.start
    for variant, wanted in runs:
        parts.append(_checked(replace(variant, start=start), wanted, differentiate))
        start = parts[-1].solution
    found = Observables({name: next(p[name] for p in parts if name in p) for name in names})
    found.record, found.solution = parts[-1].record, start
    for table in ("known_errors", "losses", "earlier"):
        setattr(found, table, {n: x for part in parts for n, x in getattr(part, table).items()})
    return found


def _checked(problem: Problem, names: list[str], differentiate: Method) -> Observables:
    """The observables from one run, with a warning for each check that they fail."""
    orders = orders_for(names, problem.couplings)
    at, run = _derivatives(problem, orders, differentiate, names)
    problem, errors = replace(problem, start=run.solution), {}
    if "correlation_length" in names:
        length, errors["correlation_length"] = correlation_length(run)
        at = replace(at, length=length)
    has_susceptibility = differentiate is not by_impurities and orders.get("h") == 2
    if has_susceptibility and values.may_part_ground_states(problem, at, run.record):
        clear, _ = _derivatives(_at_gaps(problem, CLEAR_GAP), {"h": 2}, differentiate)
        if values.differ(problem, at.d("h", 2), clear.d("h", 2)):
            at = replace(at, by_coupling={**at.by_coupling, "h": [at.d("h"), clear.d("h", 2)]})
    found = Observables(_values(at, names))
    found.record, found.solution = run.record, run.solution
    found.losses = dict.fromkeys(names, problem.traits.loss(run.record))
    for name, value in found.items():
        if not value.detach().isfinite():
            raise ArithmeticError(f"{name} overflowed; use float64, or a smaller lattice")
    errors |= phases.residual_order(problem, at, found)
    compute = partial(_by_backprop, in_field="h" in orders)
    steps = {n: step_for(problem, n) for n in orders} if differentiate is by_differences else {}
    report(_of_values(problem, at, run, found, compute))
    report(values.of_round_off(at, found, steps))
    if run.solution is not None:
        others = OtherSolutions(problem, run.solution, found, compute)
        report(others.diagnostics())
        if problem.wants_bars:
            found.earlier = others.earlier()
            errors = {name: errors.get(name, 0.0) + x for name, x in others.errors().items()}
    found.known_errors = errors
    if differentiate is not by_impurities:
        report(_of_frames(problem, run, found, orders, differentiate))
    return found


def _of_values(
    problem: Problem, at: Derivatives, run: Run, found: Observables, compute: values.Compute
) -> Iterator[Diagnostic]:
    """The checks of the run, of the phase that it has found, and of each observable's size."""
    constant = replace(run, ln_z=at.z.detach())
    yield from failed_checks(problem.scheme, problem.input, problem.shape, constant)
    yield from values.of_ranges(problem, at, found, run.record)
    yield from phases.of_order(problem, at, run, list(found), compute)
    yield from values.of_stiffness(problem, found, run.record)


def _of_frames(
    problem: Problem, run: Run, found: Observables, orders: Orders, differentiate: Method
) -> Iterator[Diagnostic]:
    """The checks of derivatives that follow the cuts."""
    record = run.record
    nearby = by_differences if differentiate is by_differences else by_backprop
    for name, order in orders.items() if run.solution is None else ():
        yield from of_vanishing_weights(problem, name, order, nearby)
    second = {name: order for name, order in orders.items() if order == 2}
    if max(orders.values(), default=0) > 2:
        yield from of_high_derivatives(record)
    elif second and (other := _with_other_kinks(problem, record)):
        with torch.no_grad(), collected():
            again, _ = _derivatives(other, second, differentiate)
        yield from values.of_crossings(problem, again, found)


def _with_other_kinks(problem: Problem, record: Record) -> Problem | None:
    """None unless the run may lie on a kink of ln Z."""
    if options := problem.traits.with_other_kinks:
        return problem.with_options(**options)
    is_narrow = values.has_narrow_crossing(record) and problem.scheme.min_gap < CLEAR_GAP
    return _at_gaps(problem, CLEAR_GAP) if is_narrow else None


def _values(at: Derivatives, names: list[str]) -> dict[str, Tensor]:
    return {name: quantity(name).formula(at) for name in names}


def _by_backprop(problem: Problem, names: list[str], in_field: bool) -> dict[str, Tensor]:
    """A solution that was found in the symmetry-breaking field holds only in that field."""
    orders = ({"h": 1} if in_field else {}) | orders_for(names, problem.couplings)
    at, _ = _derivatives(problem, orders, by_backprop)
    return _values(at, names)


def _derivatives(
    problem: Problem, orders: Orders, differentiate: Method, names: Sequence[str] = ()
) -> tuple[Derivatives, Run]:
    """At a kink in the field they are those at h -> 0+. `names` are what they are for."""
    if not infinite.at_kink(problem, orders) or differentiate is by_differences:
        return _differentiated(problem, orders, differentiate)
    broken = infinite.in_small_field(problem)
    if problem.traits.pure_state:
        in_field, run = _differentiated(broken, orders, differentiate)
        at = infinite.without_its_weight(in_field)
    else:
        at, run = _differentiated(problem, orders, differentiate)
        in_field = at
        # Blocking goes on to its last step only if it sums over several ordered states. The field
        # then chooses one, and the cuts must not run between them.
        if len(run.record) == problem.traits.steps:
            clear = _at_gaps(broken, CLEAR_GAP)
            in_field, _ = _differentiated(clear, {"h": orders["h"]}, differentiate)
    report(phases.of_susceptibility(problem, at, in_field, names))
    return infinite.at_zero_plus(problem, at, in_field), run


def _differentiated(
    problem: Problem, orders: Orders, differentiate: Method
) -> tuple[Derivatives, Run]:
    if highest := max(orders.values(), default=0):
        problem = problem.with_options(derivative_order=highest + problem.is_tracked)
    with full_precision(problem.zero().dtype if highest else torch.float64):
        run, by_coupling = differentiate(problem, orders)
    return Derivatives(run.ln_z, by_coupling, problem.couplings, problem.volume), run


def _at_gaps(problem: Problem, gap: float) -> Problem:
    return problem.with_options(min_gap=max(problem.scheme.min_gap, gap))


def _check_dependence(problem: Problem, orders: Orders) -> None:
    """Weights that were computed once, in a constructor, have no derivative but zero."""
    for name in orders.keys() & problem.couplings.keys():
        if not problem.model.depends_on(name):
            cause = (
                f"the weights of {type(problem.model).__name__} do not depend on self.{name}, so "
                "every derivative in it is zero"
            )
            remedy = "compute them from it each time they are asked for, and not once in __init__"
            if name == "beta":
                raise ValueError(f"{cause}; {remedy}")
            warn("unused_coupling", cause, remedy)
