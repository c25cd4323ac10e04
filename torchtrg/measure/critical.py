"""`critical`: locating a phase transition, with an error bar."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import torch

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import Diagnostic, collected, report, warn
from torchtrg.measure import bkt
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.infinite import symmetric_slope
from torchtrg.measure.observables import observables
from torchtrg.measure.problem import RUN_FAILURES
from torchtrg.measure.slices.blocks import blocks, gu_wen_ratio, transfer_matrix, with_fewer_states
from torchtrg.models import Model
from torchtrg.notebook import progress_shown
from torchtrg.schemes.protocol import BaseScheme, Progress, Run
from torchtrg.schemes.protocol.diagnostics import of_cuts
from torchtrg.tensors.site import Boundary

# These constants were set by hand, and are checked by the benchmarks `transitions` and `onset`.
# The flow is followed up to 2^48 sites. On a larger lattice round-off would choose a ground state.
_LARGEST_VOLUME_BITS = 48
# The Gu-Wen ratio has settled once it is this close to a whole number twice. Less costs steps.
_SETTLED = 1e-3
# Ratios above the first show order. Those below the second show none, and no critical point either.
_ORDERED, _DISORDERED = 1.5, 1.1
# This far off a transition, as a share of its coupling, correlations end within so many sites.
_AWAY, _LONG = 0.03, 1024
# Blocking checks that for a scheme without blocks. A smaller size would end a critical flow early.
_CHECKING_BOND_DIM = 12
# A magnetization that counts as order. More would move the bracket; less, a slow run could fake.
_MAGNETIZED = 0.05
# The transition of a smaller bond dimension is sought in the interval, and within this share of the
# coupling. Its distance is found to within the second factor.
_FARTHEST, _ROUGHLY = 0.25, 1.3
# The error bar is this factor times that distance. Set by hand, like the rest.
_OF_THE_SHIFT = 2
Test = Callable[[float], bool]


@dataclass(frozen=True)
class Bracket:
    """The result of `critical`: the transition is at `value`, within `uncertainty`.

    Attributes:
        low: The lower end of the bisection, which holds the transition of the truncated flow. For
            a BKT transition, that of the error bar.
        high: The upper end.
        uncertainty: The error bar, which counts the truncation too. It is infinite in a critical
            phase, and if the next smaller bond dimension does not find the transition.
        is_bkt: Whether it is a Berezinskii-Kosterlitz-Thouless transition.
    """

    low: float
    high: float
    uncertainty: float = math.inf
    is_bkt: bool = False

    @property
    def value(self) -> float:
        """The middle of the bracket."""
        return (self.low + self.high) / 2

    def __repr__(self) -> str:
        kind = "a BKT transition" if self.is_bkt else "a transition"
        return f"<{kind} at {with_bar(self.value, self.uncertainty)}>"


def critical(
    model: Model,
    scheme: BaseScheme,
    between: tuple[float, float],
    *,
    coupling: str = "beta",
    width: float = 1e-6,
    progress: Progress | None = None,
) -> Bracket:
    """Locate a phase transition, with an error bar that smaller bond dimensions give.

    Where a symmetry breaks, it bisects on whether there are several ground states; or, with a
    scheme for infinite lattices, on the spontaneous magnetization. A BKT transition of a plane with
    a U(1) or Z_N charge, N > 4, it finds by a crossing of levels, which needs a blocking scheme.

    Args:
        model: Its other couplings stay as they are.
        scheme: An instance such as `TRG(16)`.
        between: Two values of the coupling, one in each phase.
        coupling: The name of the coupling to vary; or "T" or "temperature", for 1 / beta.
        width: The bisection ends once the bracket is this narrow. A BKT transition needs none.
        progress: Called with the steps done and the steps in all, of the main search.

    Raises:
        ValueError: Both ends lie in one phase, or two BKT transitions lie between them; or the
            model is a chain, or has fermions.

    Warns:
        AccuracyWarning: The bracket lies in a critical phase, or the cuts lose too much.
    """
    low, high = sorted(map(float, between))
    if not (math.isfinite(high - low) and low < high and width > 0):
        raise ValueError(
            f"give two different, finite ends and a positive width, not {between}, {width}"
        )
    couplings = getattr(model, "couplings", {})
    if is_temperature := means_temperature(coupling, couplings):
        if low <= 0 <= high:
            raise ValueError(f"a temperature of 0 has no beta, so {between} must not hold it")
    else:
        checks.known("coupling", coupling, couplings)

    def at(value: float) -> Model:
        return model.with_couplings(**{"beta": 1 / value} if is_temperature else {coupling: value})

    with progress_shown("critical", progress) as progress:
        return _located(at, scheme, (low, high), coupling, width, progress)


def means_temperature(name: str, couplings: Collection[str]) -> bool:
    return name.lower() in ("t", "temperature") and name not in couplings and "beta" in couplings


def _located(
    at: bkt.ModelAt,
    scheme: BaseScheme,
    between: tuple[float, float],
    coupling: str,
    width: float,
    progress: Progress | None,
) -> Bracket:
    low, high = between
    model = at(low)
    moduli = {_checked_modulus(at(end), scheme) for end in (low, high)}
    is_pure = scheme.traits((math.inf,) * model.dim).pure_state
    is_continuous = model.dim == 2 and 0 in moduli
    if model.dim == 2 and len(moduli) == 1 and (is_continuous or not is_pure):
        crossings = bkt.crossings_of(*moduli)
        if crossings and (found := bkt.transition(at, scheme, crossings, (low, high), progress)):
            value, bar = found.value.real, found.bar
            # An infinite bar would leave the bracket no middle.
            reach = min(bar, high - low)
            return _checked(Bracket(value - reach, value + reach, bar, is_bkt=True))
    if is_continuous:  # truncation would still settle the Gu-Wen ratio, at a meaningless place
        raise ValueError(
            f"{type(model).__name__} has a continuous symmetry, which cannot break in two "
            f"dimensions, and its levels show no BKT transition from {coupling} = {low:g} to "
            f"{high:g}; widen the interval, or look at its `spectrum`"
        )
    is_ordered = _test_of_order(at, scheme, is_pure)
    low_phase = is_ordered(low)
    if is_ordered(high) == low_phase:
        phase = "ordered" if low_phase else "disordered"
        hint = ", or for a staggered order use a blocking scheme" * is_pure
        hint += ". One between two orders, or into a period that is no power of two, needs a scan"
        raise ValueError(
            f"{coupling} = {low:g} and {high:g} are both {phase}; widen the interval{hint}"
        )
    halvings = min(max(math.ceil(math.log2((high - low) / width)), 0), 52)
    for done in range(halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if is_ordered(middle) == low_phase else (low, middle)
        if progress is not None:
            progress(done + 1, halvings)
    away = _AWAY * max(abs(low), abs(between[1] - between[0]))
    disordered = min(high + away, max(between)) if low_phase else max(low - away, min(between))
    is_far_enough = abs(disordered - (high if low_phase else low)) > away / 2
    if is_far_enough and not (is_pure and model.dim > 2):
        general = scheme_table.class_of(scheme_table.GENERAL)(_CHECKING_BOND_DIM)
        checking, where = general if is_pure else scheme, f"{coupling} = {disordered:.4g}"
        report(doubts := list(_of_critical_phase(at(disordered), checking, where)))
        if any(each.code == "critical_phase" for each in doubts):
            return Bracket(low, high)
    bracket, shifts = Bracket(low, high), list[float]()
    with suppress(*RUN_FAILURES), collected():
        for smaller, weight in with_fewer_states(scheme, model.dim):
            test = _test_of_order(at, smaller, is_pure)
            shifts.append(weight * _shift(test, low_phase, bracket, between))
    shift = max([*(shifts[:1] or [math.inf]), *filter(math.isfinite, shifts)])
    return _checked(replace(bracket, uncertainty=(high - low) / 2 + _OF_THE_SHIFT * shift))


def _shift(
    is_ordered: Test, low_phase: bool, found: Bracket, between: tuple[float, float]
) -> float:
    """How far from the bracket another test has the transition, at most; infinite if not near."""
    way = 1 if is_ordered(found.value) == low_phase else -1

    def is_beyond(distance: float) -> bool:
        return (is_ordered(found.value + way * distance) == low_phase) != (way > 0)

    reaches = sorted([abs(between[way > 0] - found.value), _FARTHEST * abs(found.value)])
    if (far := next(filter(is_beyond, reaches), math.inf)) == math.inf:
        return far
    near = (found.high - found.low) / 2
    while far > _ROUGHLY * near > 0:
        middle = math.sqrt(near * far)
        near, far = (near, middle) if is_beyond(middle) else (middle, far)
    return far


def _checked(found: Bracket) -> Bracket:
    if found.uncertainty == math.inf:
        cause = "a smaller bond dimension does not find this transition, so nothing shows its error"
        warn("no_error_bar", cause, "raise the bond dimension")
    return found


def _test_of_order(at: bkt.ModelAt, scheme: BaseScheme, is_pure: bool) -> Test:
    test = _magnetized(scheme) if is_pure else partial(_is_ordered, scheme)
    return lambda value: test(at(value))


@torch.no_grad()
def _of_critical_phase(model: Model, scheme: BaseScheme, where: str) -> Iterator[Diagnostic]:
    """A little way off an ordinary transition, the correlation length is short."""
    for block in blocks(model, model.dim, scheme, _LONG):
        if gu_wen_ratio(transfer_matrix(block).data) < _DISORDERED:
            break
    else:
        yield Diagnostic(
            "critical_phase",
            f"at {where}, well off the bracket, "
            f"correlations still reach over {_LONG} sites: a whole phase is critical, as between "
            "two BKT transitions, and the bracket only shows where the truncation makes it order",
            "widen the interval to hold one of those transitions, and use a blocking scheme",
        )
    yield from of_cuts(block.record, block.traits.tolerated_loss)


@torch.no_grad()
def _checked_modulus(model: Model, scheme: BaseScheme) -> int:
    """That of the model's charges, if it can have a transition that `critical` finds."""
    if model.dim == 1:
        raise ValueError("a chain has no phase transition; give the model two dimensions or more")
    site = model.site_for_run(scheme.bond_dim, scheme.derivative_order)
    if site.boundary is Boundary.FERMIONIC:
        raise ValueError(
            "the signs of fermions hide the number of ground states; locate the transition in a "
            "scan of an observable"
        )
    return site.factors[0].legs[0].modulus


@torch.no_grad()
def _is_ordered(scheme: BaseScheme, model: Model) -> bool:
    """Follow the flow until the ratio has settled on the number of ground states."""
    ratios = [math.inf]
    for block in blocks(model, model.dim, scheme, 2 ** (_LARGEST_VOLUME_BITS // model.dim)):
        ratios.append(float(gu_wen_ratio(transfer_matrix(block).data)))
        if all(abs(ratio - round(ratios[-1])) < _SETTLED for ratio in ratios[-2:]):
            break
    return ratios[-1] > _ORDERED


def _magnetized(scheme: BaseScheme) -> Callable[[Model], bool]:
    """A test of whether the magnetization lies above that of the symmetric state."""
    scheme, runs = scheme.following(), count()

    @torch.no_grad()
    def test(model: Model) -> bool:
        if model.couplings.get("h") != 0:
            raise ValueError(
                f"{type(scheme).__name__} finds a transition by the spontaneous magnetization, so "
                "the model needs a coupling h, and at 0; otherwise use a blocking scheme"
            )
        # Every step of a bisection comes close enough to the transition to be flagged.
        with collected():
            found = observables(model, scheme, shape := (math.inf,) * model.dim, "magnetization")
        if next(runs) < 2:  # at the ends, a diagnostic is one about the scheme's size
            report(scheme.diagnose(Run(found["magnetization"], found.record), shape))
        symmetric = (symmetric_slope(model, "h") / model.beta.item()).real
        return found["magnetization"].item() - symmetric > _MAGNETIZED

    return test
