"""The tensor renormalization group in PyTorch: ln Z and its derivatives for lattice models."""

from torchtrg.checks import AccuracyWarning
from torchtrg.measure.critical import critical
from torchtrg.measure.observables import observables
from torchtrg.measure.spectrum import spectrum
from torchtrg.schemes import ATRG, HOTRG, TRG, Scheme
from torchtrg.tensors.site import with_charges
from torchtrg.truncators import (
    HOOI,
    HOSVD,
    ISQ,
    Oblique,
    Projective,
    SuperQ,
    Trainable,
    Truncator,
    Xie,
)

__version__ = "0.2.0"
__all__ = [
    "ATRG",
    "HOOI",
    "HOSVD",
    "HOTRG",
    "ISQ",
    "TRG",
    "AccuracyWarning",
    "Oblique",
    "Projective",
    "Scheme",
    "SuperQ",
    "Trainable",
    "Truncator",
    "Xie",
    "critical",
    "observables",
    "spectrum",
    "with_charges",
]
