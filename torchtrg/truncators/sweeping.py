"""The loop that the iterative truncators share."""

from collections.abc import Callable
from dataclasses import replace

from torchtrg import checks
from torchtrg.linalg.rank import noise_floor
from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames


class Sweeping(Truncator):
    """Sweeps until the squared error changes by less than `tolerance` of itself."""

    def __init__(self, *, tolerance: float = 1e-6, max_sweeps: int = 50) -> None:
        super().__init__()
        self.tolerance = checks.tolerance(tolerance) or 0.0
        self.max_sweeps = checks.whole_number("max_sweeps", max_sweeps)

    def best_of(self, tensor: Modes, start: Frames, sweep: Callable[[Frames], Frames]) -> Frames:
        """Sweep from `start`, and return the best frames on the way, which may be `start` itself.

        Derivatives run through the sweeps, so they are those of the frames that are returned.
        """
        decide, floor = tensor.context.decide, 4 * noise_floor(tensor.eps)
        best = frames = start
        least = loss = tensor.loss(start)
        for _ in range(0 if decide(loss <= floor) else self.max_sweeps):
            frames = sweep(frames)
            previous, loss = loss, tensor.loss(frames)
            if decide(loss < least - floor):
                best, least = frames, loss
            if decide(abs(loss - previous) <= self.tolerance * loss + floor):
                break
        # A sweep's Gram matrices lack what the other frames removed, so their spectra understate
        # the discarded weight. Each mode reports an equal share of the true loss instead.
        share = max(least, 0.0) / len(best)
        distinct = {id(f): replace(f, cut=replace(f.cut, discarded=share)) for f in best.values()}
        return {mode: distinct[id(frame)] for mode, frame in best.items()}

    def extra_repr(self) -> str:
        return f"tolerance={self.tolerance}, max_sweeps={self.max_sweeps}"
