"""Lattice models. Each is an `nn.Module` whose call returns the site tensor."""

from torchtrg.models.base import Model
from torchtrg.models.clock import Clock
from torchtrg.models.ising import Ising
from torchtrg.models.o2 import O2
from torchtrg.models.phi4 import Phi4
from torchtrg.models.potts import Potts
from torchtrg.models.six_vertex import SixVertex
from torchtrg.models.spin import SpinModel
from torchtrg.models.tensor import TensorModel

__all__ = [
    "O2",
    "Clock",
    "Ising",
    "Model",
    "Phi4",
    "Potts",
    "SixVertex",
    "SpinModel",
    "TensorModel",
]
