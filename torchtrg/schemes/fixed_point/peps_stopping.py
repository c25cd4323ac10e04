"""When BoundaryPEPS is done with one bond dimension. The rules see nothing but the history.

The optimiser works in steps of a few iterations, and asks `reason_to_stop` after each step. The
answer goes into the record as `Iteration.stop`:

| reason | meaning |
|---|---|
| stationary | The gradient is round-off, or far below the noise of the environments. |
| no_better_step | The line search failed, or ln Z fell within the noise or with too small a bond. |
| no_more_gain | The gradient is within the noise, and ln Z has stopped rising. |
| max_iterations | The run has used up its iterations. |

The first stage is belief propagation, and the last only evaluates the optimum in a larger
environment. These end with "belief_propagation" and "confirmed".

The constants trade time against accuracy. They were set by hand, and are checked by the benchmarks
`cubic` and `currents`.
"""

from collections.abc import Sequence
from typing import NamedTuple

# A bond that has no room for more of a link's weight puts observables off by a percent. Such a run
# is flagged, and is not optimised beyond that error.
TOO_MUCH_DISCARDED = 0.03
# A gain of ln Z below this is round-off.
_LEAST_GAIN = 2e-12


class Report(NamedTuple):
    """What one step of the optimiser did.

    Attributes:
        iterations: Those made so far in this stage.
        gradient: The least norm that the gradient had in this step. If the step failed, its last,
            since an environment may have jumped to another phase.
        gain: By how much ln Z rose.
        drift: How far local averages moved.
        discarded: The share of the weight that the environment's cuts dropped.
        dropped: The largest singular value that they dropped, over the largest that they kept.
        link_discarded: The share of a link that the state's bonds had no room for.
        failed: Whether the line search found no step.
        is_stationary: As the optimiser has it.
    """

    iterations: int
    gradient: float
    gain: float = 0.0
    drift: float = 0.0
    discarded: float = 0.0
    dropped: float = 0.0
    link_discarded: float = 0.0
    failed: bool = False
    is_stationary: bool = False

    @property
    def roughness(self) -> float:
        """`link_discarded`, if it is so large that finer optimisation is of no use."""
        return self.link_discarded if self.link_discarded > TOO_MUCH_DISCARDED else 0.0

    @property
    def noise(self) -> float:
        """That of the gradient. The cuts change it by about what they drop."""
        return max(self.dropped, 1e-6, self.roughness**2)

    @property
    def cannot_go_on(self) -> bool:
        is_noise = self.gradient < self.noise or self.roughness > 0
        return self.is_stationary or self.failed or (self.gain < 0 and is_noise)


def reason_to_stop(
    history: Sequence[Report], is_last_size: bool, max_iterations: int
) -> str | None:
    """Why to stop after these steps, or None to go on. The first report is that of the start.

    A bond dimension that is not the last only starts the next, so it stops once it has converged.
    """
    *_, before, now = history
    if now.cannot_go_on:
        return "stationary" if now.is_stationary else "no_better_step"
    gains_little = now.gain < now.discarded / 20 + now.roughness**4 + _LEAST_GAIN
    is_slow = now.gradient > before.gradient / 3 or now.roughness > 0
    if has_converged(history) and ((gains_little and is_slow) or not is_last_size):
        return "no_more_gain"
    return "max_iterations" if now.iterations >= max_iterations else None


def has_converged(history: Sequence[Report]) -> bool:
    """Whether the gradient and the drift of local averages are within the noise."""
    now = history[-1]
    if now.cannot_go_on:
        return now.gradient < 3 * now.noise
    return max(now.gradient, now.drift) < now.noise
