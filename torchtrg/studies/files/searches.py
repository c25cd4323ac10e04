"""The search of a scheme that iterates to a fixed point, as JSON and plain arrays.

The names of these classes and of their fields are part of the checkpoint format.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchtrg.environments.ascent import Ascent, Point
from torchtrg.environments.cell import Cell
from torchtrg.environments.corners import Environment
from torchtrg.environments.growth import Growth
from torchtrg.schemes.boundary_peps import Climb
from torchtrg.schemes.ctmrg import Progress
from torchtrg.schemes.shared.search import Branch, Search, Solution
from torchtrg.schemes.shared.state import Iteration

_PARTS = (
    Search,
    Branch,
    Solution,
    Iteration,
    Progress,
    Growth,
    Climb,
    Ascent,
    Point,
    Environment,
    Cell,
)
_KINDS: dict[str, type] = {kind.__name__: kind for kind in _PARTS}


def packed(value: Any, arrays: dict[str, Any]) -> Any:
    """What JSON can hold. Each tensor goes into `arrays`, and leaves its name."""
    if isinstance(value, Tensor):
        name = f"search/{len(arrays)}"
        arrays[name] = value.detach().resolve_conj().cpu().numpy()
        return name
    if isinstance(value, tuple):
        return [packed(item, arrays) for item in value]
    if isinstance(value, _PARTS):
        fields = {f.name: packed(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {type(value).__name__: fields}
    return value


def unpacked(value: Any, array: Callable[[str], Tensor]) -> Any:
    if isinstance(value, str):
        return array(value)
    if isinstance(value, list):
        return tuple(unpacked(item, array) for item in value)
    if isinstance(value, dict):
        ((kind, fields),) = value.items()
        return _KINDS[kind](**{name: unpacked(field, array) for name, field in fields.items()})
    return value
