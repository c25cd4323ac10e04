"""Bracketing a phase transition by bisection on the Gu-Wen ratio."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import Diagnostic, collected, report
from torchtrg.measure.infinite import symmetric_slope
from torchtrg.measure.observables import observables
from torchtrg.measure.spectrum import blocks, gu_wen_ratio, transfer_matrix
from torchtrg.models import Model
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


@dataclass(frozen=True)
class Bracket:
    """The transition of the truncated flow lies between two values of the coupling.

    It differs from the exact one by a truncation error, which only another bond dimension shows.

    Attributes:
        low: The lower end.
        high: The upper end.
    """

    low: float
    high: float

    @property
    def value(self) -> float:
        """The middle of the bracket."""
        return (self.low + self.high) / 2


def critical(
    model: Model,
    scheme: BaseScheme,
    between: tuple[float, float],
    *,
    coupling: str = "beta",
    width: float = 1e-6,
    progress: Progress | None = None,
) -> Bracket:
    """Bracket a transition that breaks a symmetry, by bisection on the number of ground states.

    With a scheme for infinite lattices it finds the onset of the spontaneous magnetization instead.

    Args:
        model: Its other couplings stay as they are.
        scheme: An instance such as `TRG(16)`.
        between: Two values of the coupling, one in each phase.
        coupling: The name of the coupling to vary.
        width: The bisection ends once the bracket is this narrow.
        progress: Called with the halvings done and the halvings in all.

    Raises:
        ValueError: Both ends lie in one phase, or no symmetry can break: in a chain, or with a
            continuous symmetry in two dimensions.

    Warns:
        AccuracyWarning: The bracket lies in a critical phase, or the cuts lose too much.
    """
    low, high = sorted(map(float, between))
    if not (math.isfinite(high - low) and low < high and width > 0):
        raise ValueError(
            f"give two different, finite ends and a positive width, not {between}, {width}"
        )
    checks.known("coupling", coupling, getattr(model, "couplings", {}))

    for end in (low, high):
        _check_can_order(model.with_couplings(**{coupling: end}), scheme)

    is_pure = scheme.traits((math.inf,) * model.dim).pure_state
    test = _magnetized(scheme) if is_pure else partial(_is_ordered, scheme)

    def is_ordered(value: float) -> bool:
        return test(model.with_couplings(**{coupling: value}))

    low_phase = is_ordered(low)
    if is_ordered(high) == low_phase:
        phase = "ordered" if low_phase else "disordered"
        hint = ", or for a staggered order use a blocking scheme" * is_pure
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
        off = model.with_couplings(**{coupling: disordered})
        report(_of_critical_phase(off, general if is_pure else scheme, coupling))
    return Bracket(low, high)


@torch.no_grad()
def _of_critical_phase(model: Model, scheme: BaseScheme, coupling: str) -> Iterator[Diagnostic]:
    """A little way off an ordinary transition, the correlation length is short."""
    for block in blocks(model, model.dim, scheme, _LONG):
        if gu_wen_ratio(transfer_matrix(block)) < _DISORDERED:
            break
    else:
        yield Diagnostic(
            "critical_phase",
            f"at {coupling} = {model.couplings[coupling].item():.4g}, well off the bracket, "
            f"correlations still reach over {_LONG} sites: a whole phase is critical, as between "
            "two BKT transitions, and the bracket only shows where the truncation makes it order",
            "look at the spectrum on both sides",
        )
    yield from of_cuts(block.record, block.traits.tolerated_loss)


@torch.no_grad()
def _check_can_order(model: Model, scheme: BaseScheme) -> None:
    """Where no symmetry can break, truncation still settles the ratio, at a meaningless place."""
    if model.dim == 1:
        raise ValueError("a chain has no phase transition; give the model two dimensions or more")
    site = model.site_for_run(scheme.bond_dim, scheme.derivative_order)
    if site.boundary is Boundary.FERMIONIC:
        raise ValueError(
            "the signs of fermions hide the number of ground states; locate the transition in a "
            "scan of an observable"
        )
    if model.dim == 2 and site.factors[0].legs[0].modulus == 0:
        raise ValueError(
            f"{type(model).__name__} has a continuous symmetry, and no such symmetry breaks in two "
            "dimensions, so there is no change in the number of ground states to bracket; locate "
            "a BKT transition where the observable helicity_modulus crosses 2 / (pi beta)"
        )


@torch.no_grad()
def _is_ordered(scheme: BaseScheme, model: Model) -> bool:
    """Follow the flow until the ratio has settled on the number of ground states."""
    ratios = [math.inf]
    for block in blocks(model, model.dim, scheme, 2 ** (_LARGEST_VOLUME_BITS // model.dim)):
        ratios.append(float(gu_wen_ratio(transfer_matrix(block))))
        if all(abs(ratio - round(ratios[-1])) < _SETTLED for ratio in ratios[-2:]):
            break
    return ratios[-1] > _ORDERED


def _magnetized(scheme: BaseScheme) -> Callable[[Model], bool]:
    """A test of whether the magnetization lies above that of the symmetric state."""
    scheme, runs = scheme.following(), itertools.count()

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
