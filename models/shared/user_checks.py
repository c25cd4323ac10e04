"""Slips in a user's model that would give a plausible wrong number."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.models.shared.base import Model
from torchtrg.tensors.autodiff import bare_list, is_tracked, off_graph

# How far a coupling moves to show what the constructor has made of it. Set by hand: the change of
# the weights must stand far above `same_fingerprint`'s tolerance, and the model stay in its domain.
_STEP = 1e-2


def same_fingerprint(first: float | None, second: float | None) -> bool:
    """Within the round-off of weights in single precision. An unknown one matches any."""
    if first is None or second is None:
        return True
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-6)


def check_repeats(model: Model, weights: Callable[[], list[Tensor]]) -> None:
    """A run asks for the weights many times, and would mix different draws."""
    if not all(map(torch.equal, weights(), weights())):
        raise ValueError(
            f"the weights of {type(model).__name__} differ from one call to the next, as if they "
            "were random; draw them once, in __init__, with a fixed seed. All sites share them, so "
            "that gives no disorder"
        )


def check_anisotropy(model: Model) -> None:
    if (model.anisotropy != 1).any() and not model.depends_on("anisotropy"):
        warn(
            "unused_coupling",
            f"the weights of {type(model).__name__} do not depend on self.anisotropy",
            "multiply the coupling of a link by self.anisotropy[direction]",
        )


def check_constructor(model: Model) -> None:
    """What __init__ has computed from a coupling stays as it is when that coupling moves."""
    couplings = model.couplings
    moving = [name for name, x in couplings.items() if name in model.replaced or is_tracked(x)]
    if not moving:
        return
    arguments = {name: bare_list(value.detach()) for name, value in couplings.items()}

    def first_ignored(_: Tensor) -> str | None:
        return next((name for name in moving if _is_used_once(model, arguments, name)), None)

    if name := off_graph(first_ignored, model.anisotropy):
        raise ValueError(
            f"{type(model).__name__} uses {name} in __init__, so its weights do not follow when "
            f"{name} changes or is differentiated; compute them from self.{name} each time they "
            "are asked for"
        )


def _is_used_once(model: Model, couplings: dict[str, complex], name: str) -> bool:
    """Whether moving a coupling of a new model differs from making one at the moved value."""
    parameters = inspect.signature(type(model)).parameters
    known = {n: x for n, x in vars(model).items() if not isinstance(x, Tensor)} | couplings
    arguments: dict[str, Any] = {n: x for n, x in known.items() if n in parameters}
    if name not in arguments:
        return False
    try:
        with torch.random.fork_rng(devices=[]):
            first, twin = type(model)(**arguments), type(model)(**arguments)
            second = type(model)(**arguments | {name: arguments[name] + _STEP})
        moved = first.with_couplings(**second.couplings)
    except Exception:  # the constructor needs arguments that the model does not show
        return False
    is_random = not same_fingerprint(first.fingerprint(), twin.fingerprint())
    return not (is_random or same_fingerprint(moved.fingerprint(), second.fingerprint()))
