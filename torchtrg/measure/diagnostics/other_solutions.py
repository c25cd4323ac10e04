"""Comparing observables with those that a run would give in another phase, or at another size.

The limits were set by hand, and are checked by `scripts/check_error_bars.py` and by the tests of
the infinite schemes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchtrg.diagnostics import Diagnostic, collected
from torchtrg.measure.diagnostics.values import Compute, Found
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import quantity
from torchtrg.schemes.protocol import Solution
from torchtrg.schemes.protocol.error_models import Sample

Values = dict[str, complex]
# The share by which a first derivative may differ in another phase. Then, by the order of
# derivative, that by which one may differ at the size before, which errs several times as much.
_BETWEEN_PHASES, _BETWEEN_SIZES = 1e-2, {1: 3e-2, 2: 0.1}
# Differences below this are never flagged, so that a value of zero can pass.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class OtherSolutions:
    """Those that a `Solution` offers beside itself, and the observables `found` in it."""

    problem: Problem
    solution: Solution
    found: Found
    compute: Compute

    def diagnostics(self) -> Iterator[Diagnostic]:
        with torch.no_grad():
            own = list(self.solution.diagnose(self.problem.input, self.found))
        yield from own
        for values in self._competitors:
            doubtful = {name: name for name in self._of_order(2)}
            for name, here, there in self._differing(values, {1: _BETWEEN_PHASES}):
                doubtful[name] = f"{name} ({here:.5g} here, {there:.5g} there)"
            if doubtful:
                yield Diagnostic(
                    "two_phases",
                    "another phase is as likely within the errors, as at a transition, which puts "
                    f"{' and '.join(doubtful.values())} in doubt",
                    "raise the bond dimension",
                    tuple(self._of_order(2)),
                )
        large = [
            name for name in self._of_order(1, 2) if abs(self.found[name].item()) > _NEGLIGIBLE
        ]
        if self.solution.has_drifted() and (coarser := self.solution.coarser()) is not None:
            for name, here, there in self._differing(self._values(coarser, large), _BETWEEN_SIZES):
                yield Diagnostic(
                    "drift",
                    f"{name} is {here:.5g}, but {there:.5g} at a smaller size, as near a critical "
                    "point",
                    "raise the bond dimension, or enlarge the environment",
                )

    def earlier(self) -> dict[str, list[Sample]]:
        """Each observable at the sizes that the run has passed through. They have no loss."""
        return {
            name: [Sample(n, values[name], None) for n, values in self._earlier.items()]
            for name in self.found
            if self._earlier
        }

    def errors(self) -> dict[str, float]:
        """What another likely phase, a further cut and the run's variations change, in sum."""
        pairs: list[tuple[Values, Values]] = [
            (values, {n: self.found[n].item() for n in values}) for values in self._competitors
        ]
        if self._earlier and (fewer := self.solution.with_fewer_states()) is not None:
            pairs.append((self._values(fewer, list(self.found)), self._earlier[max(self._earlier)]))
        errors = {n: sum(abs(a[n] - b[n]) for a, b in pairs if n in a) for n in self.found}
        names = [name for name in self.found if name != "correlation_length"]  # it has its own
        for variation, factor in self.solution.variations() if names else ():
            for name, value in self._values(variation, names).items():
                errors[name] += factor * abs(value - self.found[name].item())
        return errors

    @cached_property
    def _competitors(self) -> list[Values]:
        return [self._values(other, self._of_order(1)) for other in self.solution.competitors()]

    @cached_property
    def _earlier(self) -> dict[int, Values]:
        return {
            n: self._values(other, list(self.found)) for n, other in self.solution.earlier().items()
        }

    def _of_order(self, *orders: int) -> list[str]:
        return [name for name in self.found if quantity(name).order in orders]

    def _values(self, other: Solution, names: list[str]) -> Values:
        with torch.no_grad(), collected():
            found = (
                self.compute(replace(self.problem, start=other, progress=None), names)
                if names
                else {}
            )
        return {name: value.item() for name, value in found.items()}

    def _differing(
        self, values: Values, shares: dict[int, float]
    ) -> Iterator[tuple[str, complex, complex]]:
        for name, there in values.items():
            here = self.found[name].item()
            if not abs(here - there) <= shares[quantity(name).order] * abs(here) + _NEGLIGIBLE:
                yield name, here, there
