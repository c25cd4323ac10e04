"""`converge` on a drawn case, and how its bars compare with the truth."""

import math
import signal
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

from torchtrg import converge

# The goal: this share of the values within their bars, and no converged one beyond so many bars.
LEAST_WITHIN, MOST_BARS = 0.93, 5


@dataclass(frozen=True)
class Score:
    """One value. If the call raised, `exception` says what, and there is no value and no bar."""

    seed: int
    family: str
    description: str
    name: str
    rtol: float
    truth: float
    truth_error: float
    value: float = math.nan
    bar: float = math.inf
    converged: bool = False
    codes: tuple = ()
    warned: tuple = ()
    scheme: str | None = None
    seconds: float = 0.0
    exception: str | None = None

    @property
    def has_bar(self):
        return self.bar != math.inf

    @property
    def bars(self):
        """The error in bars. A bar holds 19 in 20, as two of the truth's deviations do."""
        error, allowed = abs(self.value - self.truth), math.hypot(self.bar, 2 * self.truth_error)
        if not error:
            return 0.0
        return error / allowed if allowed > 0 and math.isfinite(error) else math.inf

    @property
    def is_good(self):
        """Within rtol of the truth; of a zero, within rtol / 10, as `converge` has it."""
        return abs(self.value - self.truth) <= self.rtol * (abs(self.truth) or 0.1)

    @property
    def is_flagged(self):
        return any(code != "rtol_not_met" for code in self.codes)


@contextmanager
def _given_up_after(seconds):
    """`converge` always finishes its first run, and that alone can take minutes."""
    if not (seconds and hasattr(signal, "setitimer")):  # Windows has none
        yield
        return

    def give_up(*_):
        raise TimeoutError(f"no result after {seconds:g} seconds")

    before = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def scored(case, max_seconds, patience=None):
    """A `Score` for each observable. A call that outlasts `patience` counts as an exception."""
    began, results = time.perf_counter(), {name: {} for name in case.truths}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _given_up_after(patience):
                found = converge(
                    case.model,
                    case.shape,
                    list(case.truths),
                    rtol=case.rtol,
                    max_seconds=max_seconds,
                )
        except Exception as error:
            shared = {"exception": f"{type(error).__name__}: {error}"}
        else:
            if found.stop == "interrupted":  # `converge` takes Ctrl-C for itself
                raise KeyboardInterrupt
            shared = {
                "converged": found.converged,
                "codes": tuple(each.code for each in found.diagnostics),
                "scheme": f"{type(found.best.scheme).__name__}({found.best.bond_dim})",
            }
            results = {
                n: {"value": found[n].item(), "bar": found.uncertainty[n].item()} for n in found
            }
    shared["warned"] = tuple(f"{each.category.__name__}: {each.message}" for each in caught)
    shared["seconds"] = time.perf_counter() - began
    return [
        Score(
            case.seed, case.family, case.description, n, case.rtol, *truth, **results[n], **shared
        )
        for n, truth in case.truths.items()
    ]


def _share(flags):
    return sum(flags) / len(flags) if flags else math.nan


@dataclass(frozen=True)
class Summary:
    """Counts and shares of values. A share of none is nan.

    Attributes:
        within: Of those with a bar, the share that lie within it.
        no_bar: Of those that were returned, the share with an infinite bar.
        worst: The largest error of a converged value, in bars.
        flagged: Of the good ones, the share that were flagged.
        exceptions: The number of calls that raised.
    """

    values: int
    within: float
    no_bar: float
    converged: int
    worst: float
    flagged: float
    exceptions: int

    @staticmethod
    def of(scores):
        returned = [score for score in scores if score.exception is None]
        return Summary(
            values=len(returned),
            within=_share([score.bars <= 1 for score in returned if score.has_bar]),
            no_bar=_share([not score.has_bar for score in returned]),
            converged=sum(score.converged for score in returned),
            worst=max((score.bars for score in returned if score.converged), default=0.0),
            flagged=_share([score.is_flagged for score in returned if score.is_good]),
            exceptions=len({score.seed for score in scores if score.exception}),
        )

    @property
    def meets_goal(self):
        return self.within >= LEAST_WITHIN and self.worst <= MOST_BARS
