"""Schemes: the ways to take a lattice of tensors to a number. `protocol` says what one must do."""

from torchtrg.schemes.blocking.atrg import ATRG
from torchtrg.schemes.blocking.hotrg import HOTRG
from torchtrg.schemes.blocking.loop_tnr import LoopTNR
from torchtrg.schemes.blocking.trg import TRG
from torchtrg.schemes.clusters.scheme import ClusterExpansion
from torchtrg.schemes.fixed_point.boundary_peps import BoundaryPEPS
from torchtrg.schemes.fixed_point.ctmrg import CTMRG
from torchtrg.schemes.shared.base import Scheme

__all__ = ["ATRG", "CTMRG", "HOTRG", "TRG", "BoundaryPEPS", "ClusterExpansion", "LoopTNR", "Scheme"]
