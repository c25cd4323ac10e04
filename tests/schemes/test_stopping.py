"""The stopping rules and the search among phases, on histories that are made up."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import BETA_C, PLANE, SPACE

from torchtrg import CTMRG, BoundaryPEPS, Iteration
from torchtrg.models import Ising
from torchtrg.schemes.fixed_point import ctmrg_stopping, peps_stopping
from torchtrg.schemes.fixed_point.search import Branch, Iterate, survivors


def sweeping(count, pace, ln_z=lambda n: 1.0, edges=lambda n: 1e-7):
    """Steps of 20 sweeps, with cuts that drop singular values of 1e-3."""
    steps = range(1, count + 1)
    return [ctmrg_stopping.Report(ln_z(n), pace(n), 20 * n, edges(n), 1e-6, 1e-3) for n in steps]


@pytest.mark.parametrize(
    ("history", "in_last_stage", "earlier", "converged"),
    [
        (sweeping(1, lambda n: 1e-13), "exact", "exact", True),
        (sweeping(5, lambda n: 1e-15, edges=lambda n: 0.5**n), None, "exact", True),
        (sweeping(5, lambda n: 1e-15, edges=lambda n: 0.01), "exact", "exact", True),
        (sweeping(3, lambda n: 1e-5 * 0.1**n), None, "below_truncation", True),
        (sweeping(11, lambda n: 1e-7), "below_truncation", "below_truncation", True),
        (sweeping(9, lambda n: 1e-4), None, None, False),
        (sweeping(10, lambda n: 1e-4), "ln_z_constant", "ln_z_constant", True),
        (sweeping(20, lambda n: 1e-4, ln_z=lambda n: 1e-6 * n), None, None, False),
        (sweeping(40, lambda n: 0.1, ln_z=lambda n: n % 2), "oscillating", "oscillating", False),
        (sweeping(200, lambda n: 0.1, ln_z=lambda n: n), "max_sweeps", "max_sweeps", False),
        (sweeping(9, lambda n: 1e-13, ln_z=lambda n: n % 3), "exact", "exact", False),
    ],
)
def test_when_ctmrg_stops(history, in_last_stage, earlier, converged):
    assert ctmrg_stopping.reason_to_stop(history, True, 4000) == in_last_stage
    assert ctmrg_stopping.reason_to_stop(history, False, 4000) == earlier
    assert ctmrg_stopping.has_converged(history) == converged


@pytest.mark.parametrize(
    ("steps", "edges", "most_sweeps", "reason"),
    [
        (11, lambda n: 0.01, 4000, None),
        (14, lambda n: 0.01, 4000, "below_truncation"),
        (30, lambda n: 0.75**n, 4000, None),
        (30, lambda n: 0.75**n, 600, "below_truncation"),
        (41, lambda n: 0.75**n, 4000, "below_truncation"),
    ],
)
def test_a_second_derivative_waits_for_edges_as_long_as_they_converge(
    steps, edges, most_sweeps, reason
):
    history = sweeping(steps, lambda n: 1e-7, ln_z=lambda n: 1e-6 * n, edges=edges)
    assert ctmrg_stopping.is_waiting(history) and not ctmrg_stopping.is_waiting(history[:10])
    assert ctmrg_stopping.reason_to_stop(history, True, most_sweeps, second_order=True) == reason
    assert ctmrg_stopping.reason_to_stop(history, True, most_sweeps) == "below_truncation"


def test_a_run_that_leaves_an_unstable_fixed_point_waits_afresh():
    def pace(n):
        return 1e-3 if 12 < n < 30 else 1e-8

    history = sweeping(31, pace, ln_z=lambda n: 1e-6 * n, edges=lambda n: 0.01)
    waits = [ctmrg_stopping.is_waiting(history[:steps]) for steps in (12, 15, 29, 31)]
    assert waits == [True, True, False, True]
    assert ctmrg_stopping.reason_to_stop(history, True, 4000, second_order=True) is None


SETTLED = peps_stopping.Report(12, 1e-5, gain=1e-10, drift=1e-5, discarded=1e-8, dropped=1e-4)


@pytest.mark.parametrize(
    ("changes", "in_last_stage", "earlier", "converged"),
    [
        ({}, "no_more_gain", "no_more_gain", True),
        ({"gain": 1e-7}, None, "no_more_gain", True),
        ({"gradient": 1e-6}, None, "no_more_gain", True),
        ({"drift": 1e-2}, None, None, False),
        ({"gradient": 1e-3, "iterations": 400}, "max_iterations", "max_iterations", False),
        ({"gradient": 1e-3, "link_discarded": 0.1}, "no_more_gain", "no_more_gain", True),
        ({"gradient": 1e-3, "failed": True}, "no_better_step", "no_better_step", False),
        ({"gain": -1e-9}, "no_better_step", "no_better_step", True),
        ({"is_stationary": True}, "stationary", "stationary", True),
    ],
)
def test_when_the_boundary_state_stops(changes, in_last_stage, earlier, converged):
    history = [peps_stopping.Report(6, 2e-5), SETTLED._replace(**changes)]
    assert peps_stopping.reason_to_stop(history, True, 400) == in_last_stage
    assert peps_stopping.reason_to_stop(history, False, 400) == earlier
    assert peps_stopping.has_converged(history) == converged


@pytest.mark.parametrize(
    ("scheme", "model", "shape", "reason"),
    [
        (CTMRG(8), Ising(0.3), PLANE, "exact"),
        (CTMRG(8), Ising(BETA_C), PLANE, "below_truncation"),
        (BoundaryPEPS(2), Ising(0.1, dim=3), SPACE, "confirmed"),
    ],
)
def test_the_record_gives_the_reason(scheme, model, shape, reason):
    record = scheme.run(model, shape).record
    assert record[-1].stop == reason and str(record).endswith(f"({reason})")


def branch(number, ln_z, order, error=1e-6, **entry):
    averages = torch.tensor([0.5 + order / 2, 0.5 - order / 2])
    entry = replace(Iteration.of(None, [], [], ln_z=ln_z, stop="exact"), **entry)
    return Branch(number, Iterate(0, None, entry, averages, averages.sort().values, 0.0, error))


@pytest.mark.parametrize(
    ("other", "left"),
    [
        (branch(1, 0.9, 0.0), [0]),
        (branch(1, 1.1, 0.0), [1]),
        (branch(1, 1.0 - 1e-6, 0.0), [0, 1]),
        (branch(1, 1.0, -0.8), [0]),
        (branch(1, 0.9, 0.0, error=math.inf, stop=None), [0, 1]),
        (branch(1, 0.9, 0.0, error=1.0, residual=1.0, converged=False), [0]),
        (branch(1, 1.1, 0.0, error=1.0, residual=1.0, converged=False), [0, 1]),
    ],
    ids=["lower", "higher", "equal", "mirrored", "young", "chaotic below", "chaotic above"],
)
def test_which_phases_stay_in_the_running(other, left):
    assert [each.number for each in survivors([branch(0, 1.0, 0.8), other])] == left
