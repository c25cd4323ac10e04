"""The limits of shared nodes and file systems, and errors on one process of several."""

import ctypes
import errno
import os
import re
import signal
import socket
import warnings
from contextlib import nullcontext

import psutil
import pytest
import torch
from click.testing import CliRunner
from filelock import SoftFileLease
from helpers import ROOT

from torchtrg import converge, selftest
from torchtrg.cli import main
from torchtrg.contraction.indices import gather_index
from torchtrg.contraction.layout import packed
from torchtrg.linalg import solvers
from torchtrg.models import Ising
from torchtrg.runtime import buffers, memory
from torchtrg.studies import Study, ranks, scan
from torchtrg.studies.catalog import find_device
from torchtrg.studies.files import locks

CPU, ONE = torch.device("cpu"), torch.ones(())


def small_study(**options):
    return Study("ising", beta=[0.2, 0.3], shape="4x4", observables="energy", **options)


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu,memory:/slurm/job_7/step_0", "memory/slurm/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_guard_finds_a_limit_on_any_level_and_shares_it(line, limit, tmp_path, monkeypatch):
    for name, text in [("slurm/job_7/step_0/memory.max", "max\n"), (limit, "600000000\n")]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "own").write_text(f"3:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.capacity(CPU) == 600_000_000
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert memory.capacity(CPU) == 150_000_000


def test_the_guard_leaves_out_what_is_in_use_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10, 80))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 7)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2)
    assert memory.capacity(torch.device("cuda")) == 15


def test_a_point_that_runs_out_of_memory_fails_alone(monkeypatch):
    build = Ising.build_site

    def greedy(model, *arguments):
        if model.beta < 0.25:
            torch.empty(1 << 57)
        return build(model, *arguments)

    monkeypatch.setattr(Ising, "build_site", greedy)
    first, second = scan(small_study()).rows
    assert (first["status"], second["status"]) == ("failed", "ok")
    assert "out of memory; lower the bond dimension" in first["message"]


def test_each_process_of_torchrun_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert [find_device(name).index for name in ("cuda", "cuda:1")] == [2, 1]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", refuse)


def test_without_flock_a_scan_runs_and_keeps_others_out(no_flock, tmp_path):
    path = tmp_path / "scan.csv"
    with locks.exclusively(path), pytest.raises(RuntimeError, match="another scan"):
        scan(small_study(), path)
    assert [row["status"] for row in scan(small_study(), path).rows] == ["ok", "ok"]


@pytest.mark.parametrize("host", ["this", "another"])
def test_the_lease_of_a_dead_scan_is_taken_over(no_flock, host, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.5 if host == "another" else 1000.0)
    with SoftFileLease(lease := tmp_path / ".a.csv.lease", lease_duration=locks.LEASE_SECONDS):
        text = lease.read_text().replace(f"pid={os.getpid()}", "pid=4194303")
    lease.write_text(text.replace(socket.gethostname(), "node9") if host == "another" else text)
    with locks.exclusively(tmp_path / "a.csv"):
        assert f"pid={os.getpid()}" in lease.read_text()


def test_indices_beyond_int32():
    target = packed(((1, ((0, 1), (1, 2))),), ((2, ((0, 1), (1, 2))),), 2)
    index = gather_index((2**30 + 1, 1), target, CPU)
    assert index.tolist() == [0, *(row * (2**30 + 1) + n for row in (1, 2) for n in (1, 2))]


def test_cuda_gets_the_accurate_svd(monkeypatch):
    drivers = []
    monkeypatch.setattr(torch.linalg, "svdvals", lambda _, driver: drivers.append(driver) or ONE)
    on_cuda = type("OnCuda", (), {"is_cuda": True, "is_cpu": False})
    assert list(map(solvers.singular_values, [on_cuda, torch.eye(2)])) == [ONE, ONE]
    assert drivers == ["gesvd", None]


def test_the_warning_of_a_solver_reaches_the_user(monkeypatch):
    def doubtful(matrix, eigh=torch.linalg.eigh):
        warnings.warn("the solver did not converge", stacklevel=1)
        return eigh(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", doubtful)
    with pytest.warns(UserWarning, match="solver did not"):
        assert {row["message"] for row in scan(small_study()).rows} == {
            "the solver did not converge"
        }
    with pytest.warns(UserWarning, match="solver did not"):
        converge(Ising(0.2), (3, 3), "ln_z", rtol=1e-3)


def test_the_selftest_passes_here(monkeypatch):
    """Its large cases run in `on_second_device.py`, against the CPU."""
    monkeypatch.setattr(selftest, "_large_cases", lambda device: [])
    monkeypatch.setattr(selftest, "_seconds", lambda compute: 1.0)
    result = CliRunner().invoke(main, ["selftest"])
    assert result.exit_code == 0, result.output
    assert torch.__version__ in result.output and "All checks passed on cpu" in result.output


def test_the_selftest_fails_on_wrong_numbers_and_on_errors(monkeypatch):
    answers = iter([[1.0] * 3, [float("nan")] * 3])
    monkeypatch.setattr(selftest, "_values", lambda *_, **__: next(answers))
    result = CliRunner().invoke(main, ["selftest"])
    assert result.exit_code == 1 and "\nok" not in result.output
    assert "StopIteration" in result.output and "do not trust cpu" in result.output


def test_a_freed_buffer_serves_a_slightly_larger_tensor(monkeypatch):
    monkeypatch.setattr(buffers, "_spares", {})
    like = torch.zeros((), dtype=torch.float64)
    before = buffers.allocate(like, (47, 47, 48, 48)).data_ptr()
    assert buffers.allocate(like, (48,) * 4).data_ptr() == before


@pytest.mark.parametrize(
    ("device", "fails", "calls"),
    [("cuda", False, ["leave"]), ("cuda", True, [signal.alarm]), ("cpu", True, ["leave"])],
)
def test_a_process_that_fails_does_not_wait_to_leave_an_nccl_group(
    device, fails, calls, monkeypatch
):
    made = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(ranks.dist, "init_process_group", lambda *_, **__: None)
    monkeypatch.setattr(ranks.dist, "destroy_process_group", lambda: made.append("leave"))
    monkeypatch.setattr(ranks.atexit, "register", lambda call, *_: made.append(call))
    with pytest.raises(OSError) if fails else nullcontext(), ranks.joined(torch.device(device)):
        if fails:
            raise OSError
    assert made == calls


def test_the_slurm_script_ends_all_nodes_and_passes_on_its_cores():
    (srun,) = re.findall(r"^srun .*", (ROOT / "docs/devices.md").read_text(), re.M)
    assert "--kill-on-bad-exit" in srun and "--cpus-per-task" in srun


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="it needs glibc")
def test_under_ulimit_what_a_run_has_freed_counts_as_room(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(memory.resource, "getrlimit", lambda _: (limit, limit))
    blocks = [bytearray(50_000) for _ in range(2000)]
    before = memory.capacity(CPU)
    del blocks[::2]  # these holes cannot be unmapped
    assert memory.capacity(CPU) - before == pytest.approx(5e7, rel=0.1)
