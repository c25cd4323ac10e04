"""Models whose couplings are tensors of several numbers, and so stand for many points."""

from collections.abc import Callable, Sequence
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor

from torchtrg.diagnostics import collected, report
from torchtrg.models.shared.base import Model

T = TypeVar("T")


def is_batch(model: object) -> TypeGuard[Model]:
    return isinstance(model, Model) and len(model.batch_shape) > 0


def at_each_point(
    batch: Model, compute: Callable[[Model], T], progress: Callable[[Any, int], None] | None
) -> list[T]:
    """The results in the order of `Model.unbatched`. A diagnostic or error names its point."""
    found, points = [], batch.unbatched()
    for done, point in enumerate(points, start=1):
        varied = (name for name, value in batch.couplings.items() if value.ndim)
        where = ", ".join(f"{name} = {point.couplings[name].item():g}" for name in varied)
        try:
            with collected() as diagnostics:
                found.append(compute(point))
        except Exception as error:
            error.add_note(f"This was at {where}.")
            raise
        report(each._replace(cause=f"at {where}, {each.cause}") for each in diagnostics)
        if progress is not None:
            progress(done, len(points))
    return found


def stacked(batch: Model, values: Sequence[Tensor]) -> Tensor:
    """A 0-d tensor for each point, as one of the batch's shape."""
    return torch.stack(list(values)).reshape(batch.batch_shape)
