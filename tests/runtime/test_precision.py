import pytest
import torch
from helpers import PLANE, SPACE, TRUNCATORS, leaf
from torch.utils._python_dispatch import TorchDispatchMode

from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, correlator, observables, spectrum
from torchtrg.models import O2, Ising
from torchtrg.runtime.precision import full_precision

pytestmark = pytest.mark.filterwarnings("ignore:Please use the new API settings")  # torch 2.9
CUDA, CPU = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
RUNS = {
    name: lambda beta, t=truncator: HOTRG(3, t)(Ising(-beta, 1.0), (4, 4))
    for name, truncator in TRUNCATORS.items()
} | {
    "trg": lambda beta: TRG(5)(O2(beta, 0.3, n_max=1), (4, 4)),
    "atrg": lambda beta: ATRG(5)(O2(beta, 0.3, n_max=1), (4, 4)),
    "ctmrg": lambda beta: CTMRG(3)(Ising(beta / 2), PLANE),
    "peps": lambda beta: BoundaryPEPS(1)(Ising(beta / 9, dim=3), SPACE),
    "tensor": lambda beta: HOTRG(3)(torch.arange(16.0).view(2, 2, 2, 2) + beta, (4, 3)),
    "tucker": lambda beta: TRUNCATORS["hooi"](Ising(beta, 0.3)(), (1,) * 4).reconstruct().sum(),
    "observables": lambda beta: observables(Ising(beta), HOTRG(4), (4, 2), "ln_z")["ln_z"],
    "spectrum": lambda beta: beta * spectrum(Ising(beta), HOTRG(4), 4).mass_gap,
    "correlator": lambda beta: beta * correlator(Ising(beta / 2), CTMRG(4), PLANE, [2])[0],
}
SETTINGS = {
    "none": lambda: None,
    "older": lambda: torch.set_float32_matmul_precision("medium"),
    "oldest": lambda: setattr(CUDA, "allow_tf32", True),
    "one backend": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "inherited": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def default_flags():
    def reset():
        torch.set_float32_matmul_precision("highest")
        for backend in (torch.backends, CUDA, CPU):
            backend.fp32_precision = "none"

    reset()
    yield
    reset()


class CoarseProducts(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation.overloadpacket.__name__ in PRODUCTS:
            bits = torch.finfo(arguments[-1].dtype).bits
            self.count += bits < 32 or (bits == 32 and CUDA.fp32_precision == "tf32")
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
@pytest.mark.sampled(3)
def test_reduced_precision_reaches_no_product_in_any_pass(run):
    torch.set_float32_matmul_precision("medium")
    beta = leaf(0.3, torch.float32)
    with torch.autocast("cpu"), CoarseProducts() as seen:
        value = run(beta)
        torch.autograd.grad(value, beta, create_graph=True)[0].sum().add(beta).backward()
        assert torch.is_autocast_enabled("cpu")
    assert (seen.count, value.dtype) == (0, torch.float32)


def flags():
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "torch will not tell"
    now = CUDA.fp32_precision, CPU.fp32_precision
    parent, torch.backends.fp32_precision = torch.backends.fp32_precision, "ieee"
    inherited = CUDA.fp32_precision, CPU.fp32_precision
    torch.backends.fp32_precision = parent
    return older, now, inherited


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_the_flags_are_restored_when_the_last_of_two_runs_ends(setting):
    setting()
    before, first, second = flags(), full_precision(torch.float32), full_precision(torch.float32)
    first.__enter__()
    with pytest.raises(ZeroDivisionError), second:
        first.__exit__(None, None, None)
        assert {CUDA.fp32_precision, CPU.fp32_precision} <= {"ieee", "none"}
        raise ZeroDivisionError
    assert flags() == before
