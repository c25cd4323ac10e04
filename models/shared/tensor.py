"""Any model that is given by its site tensor."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtrg.models.shared.base import UNBOUNDED, Charges, Coupling, Interval
from torchtrg.models.shared.symmetry import is_conclusive
from torchtrg.models.shared.weighted import WeightedModel
from torchtrg.tensors.autodiff import in_double, variation
from torchtrg.tensors.site import (
    Boundary,
    ChargeViolation,
    Site,
    bare_site,
    check_pairs,
    checked_tensor,
    with_charges,
)


class TensorModel(WeightedModel):
    """The base of any model that is given by the tensor on one site.

    Z is the contraction of one copy of that tensor on every site. A subclass passes its couplings
    to `__init__` by name, and implements `site_tensor`. It may also implement `charges`, which
    makes runs faster, and `log_offset`; and `fermion_parities`, for fermions.
    Observables look for couplings named `beta`, `h` and `mu`.
    Mirror symmetries are found without being declared.

    Args:
        dim: The number of dimensions. By default it is read off the site tensor.
        **couplings: As for `Model`.

    Attributes:
        modulus: N if the charges are those of Z_N; 0, the default, if they are those of U(1).
    """

    modulus: int = 0

    def __init__(self, *, dim: int | None = None, **couplings: Coupling) -> None:
        super().__init__(dim=2 if dim is None else dim, **couplings)
        self._dim_is_known = dim is not None

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        if not self._dim_is_known:  # a subclass can build its tensor only after its own __init__
            self._dim_is_known = True
            self._dim = checked_tensor(self.unbatched()[0].held_constant().site_tensor()).ndim // 2
        return self._dim

    @dim.setter
    def dim(self, value: int) -> None:
        self._dim = value

    def site_tensor(self) -> Tensor:
        """The tensor, with axes (backward 1, forward 1, ..., backward d, forward d).

        Build it from the couplings' attributes, such as `self.mu`, with torch functions, so that
        derivatives can follow. These attributes are in double precision whenever a scheme asks.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement site_tensor()")

    def charges(self) -> Charges | None:
        """An integer for each state of a link, or one such list for each direction; or None.

        An entry of the tensor must vanish unless its backward and its forward charges have equal
        sums. They go unused while a coupling, such as a field, breaks that symmetry.
        """
        return None

    def fermion_parities(self) -> Charges | None:
        """For fermions: 1 for each state of a link that is odd, and 0 for the others; or None.

        As with `charges`, each direction may have its own list. An entry of the tensor is then the
        coefficient of a product of Grassmann numbers, one for each odd state, in the order of the
        axes. A link integrates the product of its forward and its backward number, in that order,
        to 1. The fermions are periodic in space and antiperiodic in time, in two dimensions only.
        """
        return None

    def check_plane(self, dim: int) -> None:
        """Raise a ValueError unless fermions can be used in this dimension."""
        if dim != 2:
            raise ValueError(
                f"{type(self).__name__} has fermions, whose signs are local only in a plane; they "
                f"work in 2 dimensions, not in {dim}"
            )

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        has_signs = self.held_constant().fermion_parities() is not None
        return UNBOUNDED if has_signs else super().derivative_range(name, order, volume)

    def weight_tensors(self) -> list[Tensor]:
        tensor = checked_tensor(self.site_tensor())
        check_pairs(tensor.shape)
        return [tensor.to(self.anisotropy.device)]

    def ring_matrix(self) -> tuple[Tensor, Tensor | float]:
        tensor = in_double(self.weight_tensors()[0])
        peak, axes = tensor.detach().abs().max(), range(tensor.ndim)
        matrix = tensor.permute(*axes[::2], *axes[1::2]).reshape(math.isqrt(tensor.numel()), -1)
        return matrix / peak, peak.log() + self.log_offset()

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        samples = [tensor for (tensor,) in self.sampled_weights()]
        tensor, charges = samples[0], self.charges()
        if self._dim_is_known and tensor.ndim != 2 * self._dim:
            raise ValueError(
                f"{type(self).__name__} has dim={self._dim}, but a site tensor with {tensor.ndim} "
                "axes; it needs two for each direction"
            )
        # Without a second sample that can be compared, nothing is known of the derivatives.
        is_known = is_conclusive(samples[-1:]) and samples[-1].shape == tensor.shape
        if (parities := self.fermion_parities()) is not None:
            return self._fermionic_site(samples, parities, charges if is_known else None)

        # Mirrors are detected in constant tensors only. So the sites are built from the values of
        # the samples, and the derivatives are put back at the end.
        values = [sample.detach() for sample in (samples if is_known else [tensor])]
        charged = [self._charged_site(value, charges) for value in values]
        if charges is not None and not charged[0]:
            self._check_that_a_coupling_breaks(charges)
        sites = [site or bare_site(value) for site, value in zip(charged, values, strict=True)]
        (factor,) = sites[0].factors
        return Site(
            (factor.like(factor.data + variation(tensor) / values[0].abs().max()),),
            sites[0].log_scale + self.log_offset(),
            conserved=not charged[0] or (is_known and all(charged)),
            mirrors=tuple(nu for nu in sites[0].mirrors if is_known and nu in sites[-1].mirrors),
        )

    def _fermionic_site(
        self, samples: list[Tensor], parities: Charges, charges: Charges | None
    ) -> Site:
        """The site of a model with fermions, with the signs that make it an ordinary tensor.

        It has the `charges` if all samples conserve them and the odd ones are the fermions.
        Otherwise the parities serve as charges of Z_2.
        """
        self.check_plane(samples[0].ndim // 2)
        try:
            site = with_charges(samples[0], parities, modulus=2)
        except ValueError as error:
            raise ValueError(
                f"{type(self).__name__}.fermion_parities must give 0 or 1 for each state of a "
                f"link, and every entry of the tensor must be even: {error}"
            ) from None
        charged = [self._charged_site(sample, charges) for sample in samples]
        has_parity = self.modulus % 2 == 0
        if charged[0] and all(charged) and has_parity and _parities(charged[0]) == _parities(site):
            site = charged[0]
        # The axes are (left, right, down, up). In the order (left, down, right, up), which goes
        # around the site, no lines cross. Exchanging two odd states gives a minus sign.
        (tensor,), (_, right, down, _) = site.factors, _parities(site)
        signs = 1 - 2 * torch.tensor(np.outer(right, down), device=tensor.data.device)
        planar = tensor.like(tensor.data * signs[..., None])
        return Site((planar,), site.log_scale + self.log_offset(), boundary=Boundary.FERMIONIC)

    def _charged_site(self, tensor: Tensor, charges: Charges | None) -> Site | None:
        """The site with these charges; None if there are none, or if the tensor violates them."""
        try:
            return None if charges is None else with_charges(tensor, charges, modulus=self.modulus)
        except ChargeViolation:
            return None

    def _check_that_a_coupling_breaks(self, charges: Charges) -> None:
        """Raise a ChargeViolation unless the charges hold once some couplings are set to zero.

        A field may break a symmetry. Charges that fail even without one are a mistake.
        """
        constant = self.held_constant()
        # At beta = 0 most tensors are so trivial that they conserve anything.
        sources = [name for name in self.couplings if name != "beta"]
        for names in [*([name] for name in sources), sources]:
            tensor = constant.with_couplings(**dict.fromkeys(names, 0)).site_tensor()
            tensor = torch.as_tensor(tensor).detach()
            if tensor.isfinite().all() and tensor.any() and self._charged_site(tensor, charges):
                return
        with_charges(constant.weight_tensors()[0], charges, modulus=self.modulus)


def _parities(site: Site) -> list[list[int]]:
    """For each leg of the site tensor, which of its states have an odd charge."""
    return [[charge % 2 for charge in leg.charges] for leg in site.factors[0].legs]
