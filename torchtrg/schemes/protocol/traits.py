"""What a scheme says of itself, so that the layers above need not know which one it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from torch import Tensor

from torchtrg.models.shared.inputs import ModelLike
from torchtrg.schemes.protocol.error_models import ErrorModel
from torchtrg.schemes.protocol.lattice import Shape
from torchtrg.schemes.protocol.record import Record
from torchtrg.tensors.legs import Charged


@dataclass(frozen=True)
class Sizes:
    """The bond dimensions through which `converge` takes a scheme, and what they cost.

    The defaults suit blocking in two dimensions. Those of the built-in schemes were set on the
    benchmark `targets`: a longer stride overshoots the accuracy, and a shorter one takes more runs.

    Attributes:
        first: The size to start from.
        stride: The usual factor from one size to the next.
        cost: About the power of the size that the time goes with, once a run is no longer short.
        gain: About the power of the size that the error falls with.
        options: The options that are set to the size too, besides the bond dimension.
    """

    first: int = 6
    stride: float = 1.45
    cost: float = 5
    gain: float = 5
    options: tuple[str, ...] = ()

    def after(self, size: int, wanted_gain: float) -> int:
        """The next size: enough to cut the error by this factor, and to show a change."""
        factor = min(max((1.3 * wanted_gain) ** (1 / self.gain), self.stride**0.6), self.stride)
        return max(round(size * factor), size + 1)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a scheme costs on one lattice, how its error behaves, and what it can measure.

    Attributes:
        steps: How many steps a run takes at most; None if that shows only as it converges.
        sizes: Which bond dimension comes next.
        error_model: Gives the error of a run from smaller ones, as a `PowerLaw` does. Without one,
            results have no error bar.
        loss: Takes a run's record to the discarded weight that its error goes with.
        exact_without_loss: Whether a run that discards nothing is exact.
        tolerated_loss: The mean share of the weight that cuts may drop before a run is flagged.
        noise: How far ln Z jitters from run to run, if that exceeds round-off. It sets the step
            of finite differences.
        with_other_kinks: If ln Z can have kinks that the record does not show: the options of a run
            that has them elsewhere. Every second derivative is compared with that run's.
        takes_site_tensors: Whether it takes a bare tensor, as the helicity modulus needs.
        pure_state: Whether a run ends in one ordered state, and does not sum over them all.
        frozen_frames: Whether `derivative_order=0` gives the derivatives of the impurity method.
        site_tensor: Takes a state to `Snapshot.tensor`, with its charges.
        transfer_matrix: Takes a state and a twist to the transfer matrix, along time, of one block
            that is periodic in space. `spectrum` needs these two.
        time_frames: Takes a state in a plane to the frames of the two legs in time, for each step
            that has joined blocks in space. Momenta and entanglement need them.
        spin_impurities: Takes a model and a lattice to the tensors with a spin inserted, for
            `Solution.correlator`. A scheme that has it also gives the correlation length.
        unused_options: The options that have no effect on this lattice. A run warns if one is set.
    """

    steps: int | None = None
    sizes: Sizes = Sizes()
    error_model: ErrorModel | None = None
    loss: Callable[[Record], float] = attrgetter("weighted_loss")
    exact_without_loss: bool = True
    tolerated_loss: float = 0.05
    noise: float = 0.0
    with_other_kinks: Mapping[str, Any] | None = None
    takes_site_tensors: bool = True
    pure_state: bool = False
    frozen_frames: bool = False
    site_tensor: Callable[[Any], Charged] | None = None
    transfer_matrix: Callable[[Any, Tensor | None], Charged] | None = None
    time_frames: Callable[[Any], Sequence[tuple[Charged, Charged]]] | None = None
    spin_impurities: Callable[[ModelLike, Shape], Any] | None = None
    unused_options: tuple[str, ...] = ()
