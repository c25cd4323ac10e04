"""Everything that a scheme takes in the place of a model, and the site that each stands for."""

from collections.abc import Sequence

from numpy import ndarray
from torch import Tensor, nn

from torchtrg.models.shared.base import Model
from torchtrg.tensors.site import Site, bare_site

ModelLike = nn.Module | Site | Tensor | ndarray
"""A `Model`; a site tensor, or a module that returns one; or what `with_charges` makes of one."""


def site_of(model: ModelLike, bond_dim: int | None, order: int) -> Site:
    """The site of any input. The other arguments are those of `Model.site_for_run`."""
    if isinstance(model, Site):
        return model
    if isinstance(model, Model):
        return model.site_for_run(bond_dim, order)
    return site_of(model(), bond_dim, order) if isinstance(model, nn.Module) else bare_site(model)


def on_lattice(model: ModelLike, shape: Sequence[float]) -> ModelLike:
    """`Model.on_lattice` for any input."""
    if not isinstance(model, Model):
        return model
    model.check_is_one_point()
    return model.on_lattice(shape)


def tensors_of(model: ModelLike) -> list[Tensor]:
    """Those that a derivative of a result can be taken in."""
    if isinstance(model, nn.Module):
        return [*model.parameters(), *model.buffers()]
    if isinstance(model, Site):
        return [factor.data for factor in model.factors]
    return [model] if isinstance(model, Tensor) else []


def sites_per_cell(model: ModelLike) -> int:
    """`Model.sites_per_cell` for any input."""
    return model.sites_per_cell if isinstance(model, Model) else 1
