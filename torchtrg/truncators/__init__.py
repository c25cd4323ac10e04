"""Truncators: the ways to choose which states a mode keeps."""

from torchtrg.truncators.base import Truncator, Tucker
from torchtrg.truncators.hooi import HOOI
from torchtrg.truncators.hosvd import HOSVD
from torchtrg.truncators.isq import ISQ
from torchtrg.truncators.oblique import Oblique
from torchtrg.truncators.projective import Projective
from torchtrg.truncators.superq import SuperQ
from torchtrg.truncators.trainable import Trainable
from torchtrg.truncators.xie import Xie

__all__ = [
    "HOOI",
    "HOSVD",
    "ISQ",
    "Oblique",
    "Projective",
    "SuperQ",
    "Trainable",
    "Truncator",
    "Tucker",
    "Xie",
]
