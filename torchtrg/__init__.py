"""The tensor renormalization group in PyTorch: ln Z and its derivatives for lattice models."""

from torchtrg.checks import AccuracyWarning
from torchtrg.measure.correlations import correlator
from torchtrg.measure.critical import critical
from torchtrg.measure.observables import observables
from torchtrg.measure.spectrum import spectrum
from torchtrg.schemes import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, Scheme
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
    "CTMRG",
    "HOOI",
    "HOSVD",
    "HOTRG",
    "ISQ",
    "TRG",
    "AccuracyWarning",
    "BoundaryPEPS",
    "Oblique",
    "Projective",
    "Scheme",
    "SuperQ",
    "Trainable",
    "Truncator",
    "Xie",
    "correlator",
    "critical",
    "observables",
    "spectrum",
    "with_charges",
]
