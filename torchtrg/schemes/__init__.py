"""Schemes: the ways to take a lattice of tensors to a number. Each file holds one."""

from torchtrg.schemes.atrg import ATRG
from torchtrg.schemes.boundary_peps import BoundaryPEPS
from torchtrg.schemes.ctmrg import CTMRG
from torchtrg.schemes.hotrg import HOTRG
from torchtrg.schemes.shared.base import Scheme
from torchtrg.schemes.trg import TRG

NAMED: dict[str, type[Scheme]] = {
    "hotrg": HOTRG,
    "trg": TRG,
    "atrg": ATRG,
    "ctmrg": CTMRG,
    "boundary_peps": BoundaryPEPS,
}

__all__ = ["ATRG", "CTMRG", "HOTRG", "TRG", "BoundaryPEPS", "Scheme"]
