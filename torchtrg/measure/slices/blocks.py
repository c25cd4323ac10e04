"""The flow of a blocking scheme, at those steps where its blocks are cubes."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchtrg import checks, scheme_table
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.schemes.protocol import BaseScheme, Request, Snapshot
from torchtrg.tensors.legs import Charged


def check_size(size: int) -> None:
    if checks.whole_number("size", size, least=2) & (size - 1):
        raise ValueError(f"size must be a power of two, not {size}")


def check_forms_blocks(scheme: BaseScheme, dim: int) -> None:
    if not scheme.traits((4,) * dim).transfer_matrix:
        able = scheme_table.titles_having("transfer_matrix")
        raise ValueError(f"{type(scheme).__name__} forms no blocks; use {able}")


def blocks(
    model: ModelLike, dim: int, scheme: BaseScheme, largest: int, keeps_frames: bool = False
) -> Iterator[Snapshot]:
    """The flow at its cubic blocks, of side 1, 2, 4, ..., `largest`."""
    check_forms_blocks(scheme, dim)
    request = Request(cubes=True, keeps_frames=keeps_frames)
    for snapshot in scheme.with_options(request=request).flow(model, (4 * largest,) * dim):
        if len(snapshot.record) % dim == 0:
            yield snapshot
            if snapshot.sides[0] == 4:
                return


def with_frames(scheme: BaseScheme) -> BaseScheme:
    """This scheme, if its frames lead from a block's states back to those of the sites.

    Otherwise the general scheme, at the same bond dimension.
    """
    check_forms_blocks(scheme, 2)
    if scheme.traits((4, 4)).time_frames:
        return scheme
    return scheme_table.class_of(scheme_table.GENERAL)(scheme.bond_dim)


def with_fewer_states(scheme: BaseScheme, dim: int) -> Iterator[tuple[BaseScheme, float]]:
    """The scheme at the next two sizes down, which show the error of its truncation.

    Each comes with the weight of its change. The second only guards against a first that agrees by
    chance, and so counts as much less as its error is usually larger.
    """
    if list(scheme.parameters()):  # trained frames belong to one size
        return
    sizes, size = scheme.traits((math.inf,) * dim).sizes, scheme.bond_dim
    for weight in (1, sizes.stride**-sizes.gain):
        if size := max(min(round(size / sizes.stride), size - 1), 0):
            tied = {name: min(getattr(scheme, name) or size, size) for name in sizes.options}
            yield scheme.with_options(bond_dim=size, **tied), weight


def transfer_matrix(block: Snapshot, twist: Tensor | None = None) -> Charged:
    """That along time, of one block that is periodic in space."""
    assert block.traits.transfer_matrix is not None
    return block.traits.transfer_matrix(block.state, twist)


def site_tensor(block: Snapshot) -> Charged:
    assert block.traits.site_tensor is not None
    return block.traits.site_tensor(block.state)


def gu_wen_ratio(matrix: Tensor) -> Tensor:
    return (matrix.trace() ** 2 / (matrix * matrix.T).sum()).abs()
