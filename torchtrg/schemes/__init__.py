"""Schemes: the ways to coarse-grain a lattice of tensors down to a number."""

from torchtrg.schemes.atrg import ATRG
from torchtrg.schemes.base import Scheme
from torchtrg.schemes.hotrg import HOTRG
from torchtrg.schemes.trg import TRG

__all__ = ["ATRG", "HOTRG", "TRG", "Scheme"]
