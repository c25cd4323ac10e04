"""Tests that need the emulated device. `test_second_device.py` runs them in their own process."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from benchmarks.second_device import DEVICE, counts
from helpers import PLANE, close

from torchtrg import ATRG, CTMRG, HOTRG, TRG, Oblique, Projective, selftest, spectrum
from torchtrg.contraction import einsum, execute, moves
from torchtrg.diagnostics import collected, warn
from torchtrg.environments.momentum import SWEEPS_IN_A_ROUND, Round, rounds
from torchtrg.linalg import solvers
from torchtrg.models import O2, Ising
from torchtrg.runtime import deadline

pytestmark = pytest.mark.allows("heavy_cuts", "small_environment")


def backward_with(hook):
    x = torch.ones(2, dtype=torch.float64).to(DEVICE).requires_grad_()
    (y := 2 * x).register_hook(lambda _: hook())
    torch.autograd.grad(y.sum(), x)


def test_a_deadline_stops_a_backward_pass():
    beta = torch.tensor(0.4, dtype=torch.float64).to(DEVICE).requires_grad_()
    ln_z = HOTRG(4)(Ising(beta), (4, 4))
    with pytest.raises(deadline.OutOfTime), deadline.until(-math.inf):
        ln_z.backward()
    assert torch.autograd.is_multithreading_enabled()


def test_each_thread_collects_what_its_own_backward_pass_reports():
    both = threading.Barrier(2, timeout=20)

    def codes(name):
        with collected() as found:
            backward_with(lambda: both.wait() is None or warn(name, "", ""))
        return [each.code for each in found]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(codes, "ab")) == [["a"], ["b"]]


def failing(monkeypatch, name, error):
    """Break a solver on the device: by this error, or else by results that are not finite."""
    solve, calls = getattr(torch.linalg, name), []

    def broken(matrix, *arguments, **options):
        result = solve(matrix, *arguments, **options)
        if matrix.is_cpu:
            return result
        calls.append(name)
        if error:
            raise error
        if isinstance(result, torch.Tensor):
            return result * math.nan
        spoilt = 1 if name == "eigh" else 0  # the vectors, which the host never reads
        return type(result)([x * math.nan if n == spoilt else x for n, x in enumerate(result)])

    monkeypatch.setattr(torch.linalg, name, broken)
    return calls


def run(scheme, model=None, shape=(8, 8)):
    return lambda on: scheme((model or Ising(0.4)).to(on), shape)


USES = [
    ("eigh", run(HOTRG(4))),
    ("eigh", run(ATRG(4))),
    ("eigh", run(HOTRG(4, Oblique()))),
    ("eigvalsh", run(HOTRG(3), Ising(0.2, dim=3), (2, 2, 4))),
    ("svd", run(TRG(4))),
    ("svdvals", run(HOTRG(5), O2(0.8, 0.3, n_max=1), (4, 4))),
    ("cholesky_ex", run(HOTRG(5), O2(0.8, 0.3, n_max=1), (4, 4))),
    ("qr", run(ATRG(6), Ising(0.2, dim=3), (4, 4, 4))),
    ("qr", run(CTMRG(3), Ising(0.2), PLANE)),
    ("eigvals", run(CTMRG(3), Ising(0.2), PLANE)),
    ("eigvals", lambda on: spectrum(Ising(0.3 + 0.1j).to(on), HOTRG(4), 2).gu_wen),
    ("cholesky_ex", run(HOTRG(4, Projective(max_sweeps=1)))),
    ("inv_ex", run(HOTRG(4, Projective(max_sweeps=1)))),
]


@pytest.mark.parametrize("error", [RuntimeError("cusolver error: EXECUTION_FAILED"), None])
@pytest.mark.parametrize(("name", "compute"), USES)
def test_a_failed_solver_is_repeated_on_the_cpu(name, compute, error, monkeypatch):
    calls = failing(monkeypatch, name, error)
    assert compute(DEVICE).item() == close(compute("cpu"), rel=1e-12)
    assert calls


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), RuntimeError("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED")],
)
def test_a_shortage_of_memory_is_not_retried(error, monkeypatch):
    failing(monkeypatch, "eigh", error)
    with pytest.raises(RuntimeError) as caught:
        solvers.eigh(torch.eye(2).to(DEVICE))
    assert caught.value is error


@pytest.mark.parametrize(
    ("scheme", "more"), [(HOTRG(6), 3), (HOTRG(6, Oblique()), 0), (TRG(14), 0), (ATRG(12), 0)]
)
def test_checking_the_solvers_adds_no_wait_to_a_step(scheme, more, monkeypatch):
    """But for one in each step that rebalances a frame, which has no other wait to share."""

    def waits():
        flow = scheme.flow(O2(0.8, 0.3, n_max=1).to(DEVICE), (16, 16))
        counts.clear()
        list(flow)
        return counts["waits"]

    checked = waits()
    monkeypatch.setattr(solvers, "_pass_check", lambda parts: True)
    assert checked == waits() + more


@pytest.mark.parametrize("model", [Ising(0.42), O2(0.7, 0.3, n_max=1)])
def test_a_sweep_has_one_download_and_one_upload(model):
    solution = CTMRG(6).run(model.to(DEVICE), PLANE).solution
    last, solver = solution.search.branches[0].now.work.last, solution.solver
    more = rounds(Round(last.environment), solver.plane, solver.stages[-1].limit)
    next(more)
    counts.clear()
    next(more)
    assert (counts["waits"], counts["uploads"]) == (SWEEPS_IN_A_ROUND + 1, SWEEPS_IN_A_ROUND)


@pytest.mark.long
def test_the_selftest_compares_slices_blocks_and_gathers(monkeypatch):
    taken = set()

    def note(module, name, path):
        call = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: taken.add(path(*given)) or call(*given))

    def slices(program, plan, inputs, _):
        return inputs[0].device == DEVICE and len(plan.slices) > 1 and f"slices mod {plan.modulus}"

    def copies(data, source, target):
        is_strided = target.block_count > 1 and vars(moves)["_by_blocks"](target)
        return data.device == DEVICE and is_strided and "strided blocks"

    note(einsum, "execute", slices)
    note(execute, "load", copies)
    note(moves, "gather_index", lambda source, target, device: device == DEVICE and "gathers")
    monkeypatch.setattr(selftest, "_cases", vars(selftest)["_large_cases"])
    assert [case for case in selftest.outcomes(DEVICE) if not case.passed] == []
    assert taken >= {"slices mod 0", "slices mod 2", "gathers", "strided blocks"}
