"""The settings of a run that reach down into contractions and decompositions.

They travel as one argument, and not as global state, so that runs with different settings can be
nested or run side by side.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

T = TypeVar("T")


class Choices:
    """The discrete choices of one run, so that runs at nearby couplings can repeat them.

    same_basis: their links have the same states, so that their frames can be matched too.
    """

    def __init__(self, same_basis: bool = True) -> None:
        self.same_basis = same_basis
        self._choices: list[Any] = []
        self._replay: Iterator[Any] | None = None

    def rewind(self) -> None:
        self._replay = iter(self._choices)

    def decide(self, choice: T) -> T:
        if self._replay is not None:
            return next(self._replay)
        self._choices.append(choice)
        return choice


@dataclass(frozen=True)
class Context:
    """How to compute, as opposed to what.

    order: frames carry this many derivatives; 0 freezes them.
    conserved: derivatives conserve charge as the values do, so that they may use blocks too.
    slice_bytes: the size of one slice of a contraction; None suits the device.
    distributed: share the slices among the processes of `torch.distributed`.
    min_gap: the relative gap that every cut seeks, at the price of up to half its states.
    """

    order: int = 2
    conserved: bool = True
    slice_bytes: int | None = None
    distributed: bool = False
    choices: Choices | None = None
    min_gap: float = 0.0

    def decide(self, choice: T) -> T:
        """Every choice that depends on the data passes through here, to be recorded or replayed."""
        return choice if self.choices is None else self.choices.decide(choice)

    def unrecorded(self) -> Context:
        return replace(self, choices=None)
