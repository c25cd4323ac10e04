"""The Gross-Neveu model, with one flavour of Wilson fermions."""

import torch
from torch import Tensor

from torchtrg.models.shared.base import Coupling
from torchtrg.models.shared.fermion import FermionModel

_GAMMAS = [[0, 1], [1, 0]], [[1, 0], [0, -1]]


class GrossNeveu(FermionModel):
    """Wilson fermions in two dimensions, antiperiodic in time, with the weight

        exp(-psibar D psi + (g2 / 2) sum_sites (psibar psi)^2),

        D = mass + 2 - sum_nu [(1 - gamma_nu) T_nu + (1 + gamma_nu) / T_nu] / 2.

    T_nu shifts by a site, and along time also multiplies by exp(mu). At g2 = 0, Z is det D.

    Args:
        mass: The bare mass.
        mu: The chemical potential.
        g2: The four-fermion coupling.
        dim: The number of dimensions, which must be 2.
    """

    own_observables = ("condensate",)
    mass: Tensor
    mu: Tensor
    g2: Tensor

    def __init__(self, mass: Coupling, mu: Coupling = 0, g2: Coupling = 0, *, dim: int = 2) -> None:
        super().__init__(mass=mass, mu=mu, g2=g2, dim=dim)

    def on_site(self) -> Tensor:
        return (self.mass + 2) * self._one()

    def hopping(self, direction: int) -> tuple[Tensor, Tensor]:
        one, boost = self._one(), torch.exp(self.mu) if direction == 1 else 1
        gamma = one.new_tensor(_GAMMAS[direction])
        return (gamma - one) / 2 * boost, -(gamma + one) / 2 / boost

    def interaction(self) -> Tensor:
        return -self.g2 / 2 * self._one()[:, :, None, None] * self._one()

    def _one(self) -> Tensor:
        return torch.eye(2, dtype=torch.float64, device=self.mass.device)
