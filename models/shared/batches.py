"""Models whose couplings are tensors of several numbers, and so stand for many points."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeGuard, TypeVar

import torch
from torch import Tensor

from torchtrg.diagnostics import collected, report
from torchtrg.models.shared.base import Model
from torchtrg.notebook import Progress
from torchtrg.tensors.autodiff import bare_list

T = TypeVar("T")


def is_batch(model: object) -> TypeGuard[Model]:
    return isinstance(model, Model) and len(model.batch_shape) > 0


def at_each_point(
    batch: Model, compute: Callable[[Model], T], progress: Progress | None
) -> list[T]:
    """The results in the order of `Model.unbatched`. A diagnostic or error names its point."""
    found, points, varied = [], batch.unbatched(), varied_couplings(batch)
    for done, point in enumerate(points, start=1):
        where = ", ".join(f"{name} = {values[done - 1]:.12g}" for name, values in varied.items())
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


def varied_couplings(batch: Model) -> dict[str, list[complex]]:
    """Those that hold several numbers, each with its value at every point."""
    varied = {name: value for name, value in batch.couplings.items() if value.ndim}
    return {n: bare_list(x.detach().expand(batch.batch_shape).flatten()) for n, x in varied.items()}


def with_couplings_in_front(
    varied: Mapping[str, Sequence[complex]], header: list[str], rows: Iterable[list[str]]
) -> list[list[str]]:
    """A table with its header, whose rows say which point they are."""
    body = ([*(f"{x[n]:.12g}" for x in varied.values()), *row] for n, row in enumerate(rows))
    return [[*varied, *header], *body]


def stacked(batch: Model, values: Sequence[Tensor]) -> Tensor:
    """A 0-d tensor for each point, as one of the batch's shape."""
    return torch.stack(list(values)).reshape(batch.batch_shape)
