"""Bad input gets a quick error that names the cause."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import rand

from torchtrg import ATRG, CTMRG, HOTRG, ISQ, TRG, SuperQ, Truncator, observables
from torchtrg.models import O2, Clock, Ising, Phi4, Potts, SixVertex
from torchtrg.models.shared.cyclic import CyclicModel
from torchtrg.runtime import memory


class TooWide(Truncator):
    def frames(self, tensor):
        return dict.fromkeys(tensor.limits, rand(4, 2))


CASES = {
    "NaN or infinity": lambda: HOTRG(4)(torch.full((2, 2), math.nan), (4,)),
    "zero everywhere": lambda: HOTRG(4)(np.zeros((2, 2)), (4,)),
    "order must be even": lambda: HOTRG(4)(rand(2, 2, 2), (4, 4)),
    "equally long": lambda: HOTRG(4)(rand(2, 3, 2, 3), (4, 4)),
    "torch tensor or a numeric": lambda: HOTRG(4)("ising", (4, 4)),
    "too coarse": lambda: HOTRG(4)(Ising(0.4).half(), (4, 4)),
    "3 sides, but the input has 2": lambda: HOTRG(4)(Ising(0.4), (4, 4, 4)),
    "one side per direction": lambda: HOTRG(4)(Ising(0.4), 16),
    "each side of the lattice": lambda: HOTRG(4)(Ising(0.4), (4, 0)),
    "bond_dim must be": lambda: HOTRG(0),
    "not 2.5": lambda: HOTRG(2.5),
    "tolerance must": lambda: HOTRG(4, tolerance=math.nan),
    "did you mean 'cyclic'": lambda: HOTRG(4, order="cyclc"),
    "must name the directions": lambda: HOTRG(4, order=[0])(Ising(0.4), (4, 4)),
    "unexpected keyword": lambda: HOTRG(4, symmetric=False),
    "must be an instance": lambda: HOTRG(4, SuperQ),
    "orthonormal columns": lambda: HOTRG(2, TooWide())(Ising(0.4), (4, 4)),
    "omega must": lambda: ISQ(omega=0),
    "exponent must": lambda: TRG(4, exponent=2),
    "beta must be finite": lambda: Ising(math.nan),
    "mu must be finite": lambda: O2(1.0, torch.tensor(math.inf))(),
    "do not broadcast": lambda: Ising(torch.ones(2), h=torch.ones(3)),
    "one factor for each": lambda: Ising(0.4, anisotropy=[1.0]),
    "pass the model itself": lambda: Ising(800.0)(),
    "lower mu": lambda: O2(50.0, 8.0)(),
    "Z diverges": lambda: Phi4(0.6, lam=0)(),
    "did you mean 'energy'": lambda: observables(Ising(0.4), HOTRG(4), (4, 4), ["enrgy"]),
    "unknown method": lambda: observables(Ising(0.4), HOTRG(4), (4, 4), method="guess"),
    "needs the coupling mu": lambda: observables(Ising(0.4), HOTRG(4), (4, 4), ["density"]),
    "needs the coupling beta": lambda: observables(SixVertex(), HOTRG(4), (4, 4), ["energy"]),
    "divides by beta": lambda: observables(Ising(0.0), HOTRG(4), (4, 4), ["free_energy"]),
    "frames of HOTRG": lambda: observables(Ising(0.4), TRG(4), (4, 4), method="impurity"),
    "needs a U(1)": lambda: observables(Ising(0.4), HOTRG(4), (4, 4), "helicity_modulus"),
    "twist needs conserved": lambda: HOTRG(4)(Ising(0.4, 0.1), (4, 4), twist=(math.pi, 0)),
    "multiples of 2 pi / 2": lambda: HOTRG(4)(Ising(0.4), (4, 4), twist=(1.0, 0)),
    "truncated Z is negative": lambda: HOTRG(4)(-torch.eye(2, dtype=torch.float64), (3,)),
    "truncated Z is zero": lambda: HOTRG(4)(torch.tensor([[0.0, 1], [1, 0]]), (1,)),
    "Z is zero, so": lambda: TRG(4)(torch.tensor([[1.0, 0], [0, -1]])[..., None, None], (1, 1)),
    "vanished": lambda: HOTRG(4)(torch.tensor([[0.0, 1], [0, 0]]), (4,)),
}


@pytest.mark.parametrize("message", CASES)
def test_the_message_names_the_cause(message):
    with pytest.raises((ValueError, TypeError, ArithmeticError), match=re.escape(message)):
        CASES[message]()


@pytest.mark.parametrize("scheme", [HOTRG, TRG, ATRG])
def test_a_run_too_large_for_memory_names_one_that_fits(scheme):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB") as caught:
        scheme(5000)(Ising(0.4), (1024, 1024))
    fitting = int(re.search(r"bond_dim=(\d+) would fit", str(caught.value))[1])
    scheme(fitting).start(Ising(0.4), (1024, 1024))
    with pytest.raises(MemoryError):
        scheme(fitting + 1).start(Ising(0.4), (1024, 1024))


def test_the_memory_estimate_follows_the_order(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 4 * 10**9)
    model, shape = O2(0.44, mu=0.4, dim=3, n_max=3), (64, 64, 4)
    HOTRG([15, 15, 32], order=[2, 2] + [0, 1] * 6).start(model, shape)
    with pytest.raises(MemoryError, match="would fit"):
        HOTRG([15, 15, 32], order="cyclic").start(model, shape)


def test_an_adaptive_order_is_stopped_before_a_step_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 3 * 10**8)
    with pytest.raises(MemoryError, match="would fit"):
        HOTRG([4, 4, 32])(Ising(0.2, dim=3, anisotropy=[1, 1, 0.1]), (64, 64, 4))


def advice(run, name="bond_dim"):
    with pytest.raises(MemoryError) as caught:
        run()
    return int(re.search(rf"{name}=(\d+) would fit", str(caught.value))[1])


@pytest.mark.allows("heavy_cuts")
@pytest.mark.parametrize("scheme", [HOTRG, ATRG])
@pytest.mark.parametrize("too_large", [64, 12, [2, 2, 64]])
def test_the_advised_size_passes_every_guard(scheme, too_large, monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "capacity", lambda device: 6 * 10**6)
    model, shape = Ising(0.22, dim=3), (16, 16, 16)
    size = advice(lambda: scheme(too_large)(model, shape))
    assert scheme(size)(model, shape).item() == pytest.approx(0.777, rel=0.01)


def test_the_advised_link_of_a_slab_leaves_room_for_the_plane(monkeypatch):
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "capacity", lambda device: 6 * 10**6)
    model, shape = O2(0.4, dim=3, n_max=2), (math.inf, math.inf, 2)
    size = advice(lambda: CTMRG(8, link_dim=25).flow(model, shape), "link_dim")
    assert 1 < len(next(CTMRG(8, link_dim=size).flow(model, shape)).tensor) <= size


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Potts(1.0, q=9000), "at least 128 x 128 states"),
        (Potts(1.0, q=9000, lattice="triangular"), "at least 128 x 128 states"),
        (Clock(1.0, q=9000), "spins of 9000 states"),
    ],
)
def test_too_many_states_are_refused_before_a_link_is_formed(model, message, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 3 * 10**9)
    monkeypatch.setattr(CyclicModel, "link_weight", lambda *_: pytest.fail("it was formed"))
    with pytest.raises(MemoryError, match=message):
        observables(model, HOTRG(8), (8, 8))


def test_many_states_of_low_rank_are_not_refused(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 10**8)
    found, limit = (HOTRG(8).site_of(Clock(0.5, q=q)).sizes for q in (200, 50))
    assert found == limit
