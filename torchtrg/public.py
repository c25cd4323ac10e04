"""The names that `torchtrg` itself offers. Each is kept in every later release."""

from torchtrg.diagnostics import AccuracyWarning, Diagnostic
from torchtrg.measure.accuracy.converge import Convergence, converge
from torchtrg.measure.accuracy.trials import Trial
from torchtrg.measure.correlations import correlator
from torchtrg.measure.critical import Bracket, critical
from torchtrg.measure.entanglement import entanglement_entropy
from torchtrg.measure.observables import Observables, observables
from torchtrg.measure.spectrum import Spectrum, spectrum
from torchtrg.schemes import (
    ATRG,
    CTMRG,
    HOTRG,
    TRG,
    BoundaryPEPS,
    ClusterExpansion,
    LoopTNR,
    Scheme,
)
from torchtrg.schemes.blocking.base import BlockingScheme
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import (
    BaseScheme,
    Iteration,
    Record,
    Run,
    RunState,
    Sizes,
    Snapshot,
    Solution,
    Step,
    Traits,
)
from torchtrg.schemes.protocol.error_models import PowerLaw
from torchtrg.tensors.site import with_charges
from torchtrg.truncators import HOOI, HOSVD, ISQ, Oblique, Projective, SuperQ, Trainable, Xie
from torchtrg.truncators.base import Truncator, Tucker
from torchtrg.truncators.modes import Modes
