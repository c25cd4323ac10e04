"""Lattice models. Each is an `nn.Module` whose call returns the site tensor."""

from torchtrg.models.clock import Clock
from torchtrg.models.complex_phi4 import ComplexPhi4
from torchtrg.models.gauge_higgs import GaugeHiggs
from torchtrg.models.gross_neveu import GrossNeveu
from torchtrg.models.ising import Ising
from torchtrg.models.o2 import O2
from torchtrg.models.o3 import O3
from torchtrg.models.phi4 import Phi4
from torchtrg.models.potts import Potts
from torchtrg.models.shared.base import Model
from torchtrg.models.shared.fermion import FermionModel
from torchtrg.models.shared.spin import SpinModel
from torchtrg.models.shared.tensor import TensorModel
from torchtrg.models.six_vertex import SixVertex
from torchtrg.models.zn_gauge import ZNGauge

__all__ = [
    "O2",
    "O3",
    "Clock",
    "ComplexPhi4",
    "FermionModel",
    "GaugeHiggs",
    "GrossNeveu",
    "Ising",
    "Model",
    "Phi4",
    "Potts",
    "SixVertex",
    "SpinModel",
    "TensorModel",
    "ZNGauge",
]
