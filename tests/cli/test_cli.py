import json
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from command_line import torchtrg
from helpers import BETA_C, ENVIRONMENT, close
from reference import DATA

from torchtrg import HOTRG, observables
from torchtrg.models import Ising
from torchtrg.studies import read_results

pytestmark = pytest.mark.usefixtures("in_scratch_folder")


def test_run_prints_a_table_or_json():
    command = "run ising --beta -0.4 --h 0.3 --shape 4x4"
    assert "1.37599536769" in torchtrg(f"{command} --record").stdout
    found = json.loads(torchtrg(f"{command} --json --truncator isq").stdout)
    assert found["susceptibility"] == close(-0.0740794941609572, rel=1e-11)
    assert [step["direction"] for step in found["record"]] == [0, 1, 0, 1]


def test_run_says_what_it_understood():
    model, lattice, scheme, *_ = torchtrg(
        "run POTTS --beta 0.3 --q 3 --shape 4^3 --bond-dim 3 --anisotropy 1,1,0.5"
    ).stdout.splitlines()
    assert "potts, beta = 0.3, h = 0, q = 3, anisotropy = [1.0, 1.0, 0.5]" in model
    assert "4x4x4 (3 dimensions" in lattice
    assert "hotrg, truncator = superq, bond_dim = 3" in scheme
    assert "8 (a chain" in torchtrg("run ising --beta 0.3 --shape 2^3").stdout


def test_outdated_rows_are_named_and_computed_again():
    shutil.copy(DATA / "format1" / "scan.csv", ".")
    command = "scan o2 --beta 0.9 --mu -0.2:0.4:3 --shape 4x4 --bond-dim 3,5 --out scan.csv"
    command += " --observables density"
    assert "Warning: 6 of 6 rows predate" in torchtrg(command).stderr
    assert "predate" in torchtrg("estimate scan.csv").stderr
    assert "predate" not in torchtrg(f"{command} --recompute").stderr


@pytest.mark.parametrize(
    "model", ["site.npy", "site.npz", "site.pt", "mine.py --set coupling=0.44", "study.toml"]
)
@pytest.mark.parametrize("scheme", ["hotrg", "trg", "atrg"])
def test_a_users_tensor_model_or_study(model, scheme):
    tensor = Ising(0.44)()
    np.save("site.npy", tensor.numpy())
    np.savez("site.npz", tensor=tensor.numpy(), charges=[0, 1], modulus=2)
    torch.save(tensor, "site.pt")
    Path("study.toml").write_text('model = "site.npy"\nshape = [2, 2]\n')
    Path("mine.py").write_text(
        "import torch\nfrom torchtrg.models import SpinModel\n"
        "class Mine(SpinModel):\n"
        "    def __init__(self, coupling): super().__init__(coupling=coupling)\n"
        "    def link_weight(self, direction):\n"
        "        return (self.coupling * (2 * torch.eye(2).double() - 1)).exp()\n"
    )
    found = json.loads(
        torchtrg(f"run {model} --shape 4x4 --bond-dim 64 --scheme {scheme} --json").stdout
    )
    assert found["ln_z"] == close(0.969045408669885, rel=1e-12)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run isnig --beta 1 --shape 4x4", "did you mean 'ising'"),
        ("run ising --beta 1 --mu 1 --shape 4x4", "unknown setting 'mu'"),
        ("run ising --beta 1,2 --shape 4x4", "torchtrg scan"),
        ("run ising --beta 1 --shape 4x4 --bond-dim 0", "1 or more"),
        ("run ising --beta 1 --shape 4x4 --device cuda:99", "no device"),
        ("run ising --beta 0.2 --shape 64x64x64 --bond-dim 200", "would fit"),
        ("run missing.npy --shape 4x4", "does not exist"),
        ("scan ising --beta 1 --shape 4x4 --out no/scan.csv", "does not exist"),
        ("critical o2 --between 0.5:0.8 -D 6", "no BKT transition"),
        ("plot missing.csv", "No such file"),
    ],
)
def test_an_error_is_one_line(command, message):
    (line,) = torchtrg(command, status=1).stderr.splitlines()
    assert message in line


def test_scan_estimate_and_plot():
    command = (
        "scan ising --beta 0:0.4:3 --shape 8x8 --bond-dim 3,4,6 --observables energy --out scan.csv"
    )
    result = torchtrg(command, status=3)
    assert "energy_uncertainty" in result.stdout
    assert "3 of 9 points failed" in result.stderr
    torchtrg("estimate scan.csv --out best.csv")
    assert [row["beta"] for row in read_results("best.csv").rows] == [0.2, 0.4]
    assert torchtrg("plot scan.csv").stdout.split() == ["scan.png", "scan.pdf"]


def test_compare():
    command = "compare ising --beta 0.44 --shape 4x4 --bond-dim 2,16 --json"
    command += " --scheme hotrg,trg --truncator xie,hooi"
    errors = [row["ln_z_error"] for row in json.loads(torchtrg(command).stdout)["rows"]]
    assert min(errors[::2]) > 1e-4 and max(errors[1::2]) < 1e-13 and len(errors) == 6
    assert Path("compare.png").exists() and Path("compare.pdf").exists()


def test_critical():
    found = json.loads(
        torchtrg("critical ising --between 0.4:0.5 --bond-dim 8 --width 1e-3 --json").stdout
    )
    assert found["value"] == close(BETA_C, abs=1e-3)


def test_critical_keeps_the_capitals_of_a_users_coupling():
    Path("mine.py").write_text(
        "import torch\n"
        "from torchtrg.models import SpinModel\n"
        "class Mine(SpinModel):\n"
        "    def __init__(self, Kappa, dim=2):\n"
        "        super().__init__(Kappa=Kappa, dim=dim)\n"
        "    def link_weight(self, direction):\n"
        "        return torch.exp(self.Kappa * (2 * torch.eye(2, dtype=torch.float64) - 1))\n"
        "    def symmetry(self):\n"
        "        return [1, 0]\n"
    )
    command = "critical mine.py --coupling Kappa --between 0.4:0.5 --bond-dim 8 --width 1e-3 --json"
    assert json.loads(torchtrg(command).stdout)["value"] == close(BETA_C, abs=1e-3)


def numbers(path):
    return [(row["beta"], row["energy"]) for row in read_results(path).rows]


def launch(arguments, **environment):
    command = [sys.executable, "-m", "torchtrg", *arguments.split()]
    return subprocess.Popen(
        command,
        env=ENVIRONMENT | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        text=True,
    )


def wait_for_rows(path, count, process):
    deadline = time.monotonic() + 120
    while not (path.exists() and path.read_text().count("\n") > count):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def test_a_scan_survives_kills_and_interrupts():
    command = "scan ising --beta 0.1:0.6:100 --shape 8x8 --bond-dim 4 --observables energy --out"
    torchtrg(f"{command} calm.csv")
    delays, path = random.Random(0), Path("rough.csv")
    for rows, stop in [(3, signal.SIGKILL), (25, signal.SIGINT), (50, signal.SIGKILL)]:
        process = launch(f"{command} {path}")
        wait_for_rows(path, rows, process)
        time.sleep(delays.uniform(0, 0.05))
        process.send_signal(stop)
        process.communicate()
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    torchtrg(f"{command} {path}")
    assert numbers(path) == numbers("calm.csv")


def two_ranks(arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "WORLD_SIZE": "2",
        "OMP_NUM_THREADS": "1",
    }
    shared["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    return [launch(arguments, RANK=str(rank), **shared) for rank in range(2)]


@pytest.mark.parametrize("share", [pytest.param("points", marks=pytest.mark.long), "slices"])
def test_two_ranks_match_one_process_and_survive_the_loss_of_one(share):
    command = (
        "scan o2 --beta 0.7:1:8 --mu 0.3 --shape 4x4 --bond-dim 6 --set n_max=2 --slice-bytes 8192 "
        f"--observables ln_z,energy,density,specific_heat --share {share} --out"
    )
    torchtrg(f"{command} one.csv")
    leader, other = two_ranks(f"{command} two.csv")
    wait_for_rows(Path("two.csv"), 1, leader)
    other.kill()
    other.communicate()
    assert "Error" in leader.communicate(timeout=60)[1]
    assert leader.returncode == 1
    kept = read_results("two.csv").rows
    for process in two_ranks(f"{command} two.csv"):
        errors = process.communicate(timeout=120)[1]
        assert process.returncode == 0, errors
    one, two = read_results("one.csv"), read_results("two.csv")
    assert two.rows[: len(kept)] == kept
    for name in one.observables:
        assert [row[name] for row in two.rows] == pytest.approx(
            [row[name] for row in one.rows], rel=1e-10
        )


FAILING_MODEL = """
import os
from torchtrg.models import Ising

class Failing(Ising):
    def __init__(self, beta):
        super().__init__(beta)

    def site_for_run(self, *arguments):
        if os.environ["RANK"] == os.environ.get("FAILING_RANK") and self.beta > 0.35:
            raise MemoryError("no room on this process")
        return super().site_for_run(*arguments)
"""


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.long
def test_an_error_on_one_rank_ends_both_and_the_scan_resumes(failing, monkeypatch):
    Path("failing.py").write_text(FAILING_MODEL)
    command = (
        "scan failing.py --beta 0.3,0.4 --shape 8x8 -D 8 --slice-bytes 4096 --observables energy "
        "--share slices --out two.csv"
    )
    monkeypatch.setitem(ENVIRONMENT, "FAILING_RANK", str(failing))
    processes = two_ranks(command)
    errors = [process.communicate(timeout=60)[1] for process in processes]
    assert [process.returncode for process in processes] == [1, 1]
    assert "no room on this" in errors[failing] and "another process failed" in errors[1 - failing]
    assert len(read_results("two.csv").rows) == 1
    if failing:  # both failures leave the same row behind, so one resumption serves
        return
    monkeypatch.delitem(ENVIRONMENT, "FAILING_RANK")
    assert [process.communicate(timeout=60)[1] for process in two_ranks(command)] == ["", ""]
    alone = observables(Ising(0.4), HOTRG(8), (8, 8), "energy")["energy"]
    assert read_results("two.csv").rows[1]["energy"] == close(alone, rel=1e-10)
