"""The iterative SuperQ method (Bloch, Lohmayer, Meister, Nunhofer)."""

from torchtrg import checks
from torchtrg.linalg.eigen import Frame
from torchtrg.linalg.rank import noise_floor
from torchtrg.truncators.modes import Modes
from torchtrg.truncators.network import Frames
from torchtrg.truncators.superq import superq
from torchtrg.truncators.sweeping import Sweeping

# The relaxations that are tried at each update. Each costs one contraction of the core, and fewer
# may miss the one that converges. Set by hand; tests/truncators/test_truncators.py exercises them.
_COARSE_OMEGAS = (1.0, 0.5, 0.25)


class ISQ(Sweeping):
    """Iterative SuperQ: one frame for both ends of a link, iterated towards the largest core.

    It solves Q(U) U = U L for Q = B B^T + F F^T, starting from interlaced SuperQ. B and F are the
    unfoldings of the tensor with every mode truncated but the backward, or the forward, one.

    Args:
        omega: Each update diagonalises omega Q + (1 - omega) Q_previous. None tries 1, 1/2 and 1/4
            each time, and takes the best.
        inner_iterations: Updates of one direction before going on to the next.
        tolerance: Stop once a sweep changes the squared error by less than this share of it.
        max_sweeps: Stop after this many sweeps in any case.

    Raises:
        ValueError: `omega` lies outside (0, 1].
    """

    keeps_mirrors = keeps_inversion = rebalances = True

    def __init__(
        self,
        *,
        omega: float | None = None,
        inner_iterations: int = 1,
        tolerance: float = 1e-6,
        max_sweeps: int = 50,
    ) -> None:
        super().__init__(tolerance=tolerance, max_sweeps=max_sweeps)
        if omega is not None and not 0 < omega <= 1:
            raise ValueError(f"omega must lie in (0, 1], or be None to tune it, not {omega!r}")
        self.omega = omega
        self.inner_iterations = checks.whole_number("inner_iterations", inner_iterations)

    def frames(self, tensor: Modes) -> Frames:
        start: dict[int, Frame] = {}
        previous = {}
        for pair, gram, frame in superq(tensor, interlaced=True):
            start |= dict.fromkeys(pair, frame)
            previous[pair] = gram

        def sweep(frames: Frames) -> Frames:
            for pair in tensor.pairs:
                rank = start[pair[0]].cut.rank
                for _ in range(self.inner_iterations):
                    gram, trials = tensor.super_gram(pair, frames), []
                    for omega in _COARSE_OMEGAS if self.omega is None else (self.omega,):
                        relaxed = previous[pair].lerp(gram, omega)
                        frame = tensor.leading(pair[0], relaxed, rank)
                        trials.append((relaxed, {**frames, **dict.fromkeys(pair, frame)}))
                    previous[pair], frames = trials[_best(tensor, [t for _, t in trials])]
            return frames

        return self.best_of(tensor, start, sweep)

    def extra_repr(self) -> str:
        own = f"omega={self.omega}, inner_iterations={self.inner_iterations}"
        return f"{own}, {super().extra_repr()}"


def _best(tensor: Modes, trials: list[Frames]) -> int:
    """The first trial that is as good as any, to within round-off."""
    losses = list(map(tensor.loss, trials)) if len(trials) > 1 else [0.0]
    good = min(losses) + 4 * noise_floor(tensor.eps)
    return tensor.context.decide(next(i for i, loss in enumerate(losses) if loss <= good))
