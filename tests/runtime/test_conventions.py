"""What users of torch expect of any module."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from helpers import ROOT, assert_matches, close, leaf, python
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.nn.utils import parametrize

from torchtrg import HOTRG, Trainable, observables
from torchtrg.exact import kaufman
from torchtrg.models import Ising
from torchtrg.runtime import oversubscription


def test_frames_made_in_inference_mode_can_be_trained():
    late, usual = HOTRG(3, Trainable()), HOTRG(3, Trainable())
    with torch.inference_mode():
        late(Ising(0.4), (4, 4))
    for scheme in (late, usual):
        scheme(Ising(0.4), (4, 4)).backward()
        torch.optim.SGD(scheme.parameters(), lr=0.1).step()
    torch.testing.assert_close(late.state_dict(), usual.state_dict())


def test_frames_are_loaded_onto_the_device_of_their_module():
    made, loaded = HOTRG(3, Trainable()), HOTRG(3, Trainable()).to("meta")
    made(Ising(0.4), (4, 4))
    with pytest.warns(UserWarning, match="meta parameter"):
        loaded.load_state_dict(made.state_dict())
    assert {tensor.device.type for tensor in loaded.state_dict().values()} == {"meta"}


@pytest.mark.parametrize("method", ["backprop", "forward", "finite_difference"])
def test_a_parametrized_coupling(method):
    model = Ising(nn.Parameter(torch.tensor(-0.7, dtype=torch.float64)))
    parametrize.register_parametrization(model, "beta", nn.Softplus())
    raw = leaf(-0.7)
    exact = kaufman(beta := nn.functional.softplus(raw), (4, 4))
    by_raw, by_beta = torch.autograd.grad(exact, [raw, beta])
    HOTRG(16)(model, (4, 4)).backward()
    assert model.parametrizations.beta.original.grad.item() == close(by_raw, rel=1e-11)
    found = observables(model, HOTRG(16), (4, 4), "energy", method=method)
    assert found["energy"].item() == close(-by_beta, rel=1e-8)
    assert parametrize.is_parametrized(model, "beta")


def test_couplings_follow_the_one_device_that_is_no_cpu():
    model = Ising(0.4).with_couplings(beta=torch.zeros((), device="meta"))
    assert model.result_device().type == "meta"
    with FakeTensorMode(), pytest.raises(ValueError, match="meta and xpu"):
        Ising(torch.zeros((), device="meta"), torch.zeros((), device="xpu"))


def test_forward_mode_from_two_threads_at_once():
    def at(beta):
        names = ["energy", "specific_heat"]
        return observables(Ising(beta), HOTRG(4), (4, 4), names, method="forward")

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(at, [0.2, 0.3]))
    for values, beta in zip(found, [0.2, 0.3], strict=True):
        assert_matches(values, at(beta), rel=1e-13)


def test_a_run_leaves_the_thread_count_of_other_threads_alone(request, always_blocked):
    def seen_by_a_new_thread(*_):
        with ThreadPoolExecutor(1) as pool:
            seen.add(pool.submit(torch.get_num_threads).result())

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    seen = set()
    HOTRG(8, slice_bytes=2048).run(Ising(0.4), (8, 8), progress=seen_by_a_new_thread)
    assert seen == {torch.get_num_threads()} == {2}
    assert any(thread.name.startswith("torchtrg-0") for thread in threading.enumerate())


def test_idle_teams_last_as_long_as_the_machine_is_busy(monkeypatch):
    def teams():
        return sum(thread.name.startswith("torchtrg-idle") for thread in threading.enumerate())

    clock = [0.0]
    monkeypatch.setattr(oversubscription.torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(oversubscription.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(oversubscription, "_SECONDS_BETWEEN_CHECKS", 0)
    monkeypatch.setattr(oversubscription, "_busy_seconds", lambda cores: clock[0])
    monitor, before, seen = oversubscription.Monitor(), teams(), []
    for used_by_others in (0, 1e9, 1e9, 0):
        clock[0] += used_by_others
        monitor.check()
        seen.append(teams() - before)
    assert seen == [0, 1, 1, 0]


def test_a_clone_without_symbolic_links(tmp_path):
    ignored = shutil.ignore_patterns("models", "__pycache__")
    shutil.copytree(ROOT / "torchtrg", tmp_path / "torchtrg", ignore=ignored)
    shutil.copytree(ROOT / "models", tmp_path / "models")
    (tmp_path / "torchtrg" / "models").write_text("../models")
    process = python("-c", "import torchtrg.models as m; print(m.__file__)", cwd=tmp_path)
    assert process.stdout.strip() == str(tmp_path / "models" / "__init__.py"), process.stderr
