"""The tensor renormalization group in PyTorch: ln Z and its derivatives for lattice models.

Names are imported when they are first used, so that the command line can answer without torch.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchtrg.checks import AccuracyWarning
    from torchtrg.measure.accuracy.converge import converge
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

__version__ = "0.3.0"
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
    "converge",
    "correlator",
    "critical",
    "observables",
    "spectrum",
    "with_charges",
]
if (_link := Path(__file__).with_name("models")).is_file():
    # A clone without symbolic links has a text file in the place of the link to ../models.
    __path__.append(str(_link.parents[1]))
_HOMES = (
    "checks",
    "tensors.site",
    "truncators",
    "schemes",
    "measure.spectrum",
    "measure.correlations",
    "measure.observables",
    "measure.critical",
    "measure.accuracy.converge",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        homes = (import_module(f"{__name__}.{home}") for home in _HOMES)
        globals()[name] = next(getattr(home, name) for home in homes if hasattr(home, name))
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
