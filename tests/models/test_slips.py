"""Slips in a user's model that would give a plausible wrong number."""

from pathlib import Path

import pytest
import torch
from helpers import close, flagged, leaf

from torchtrg import HOTRG, converge, observables
from torchtrg.models import Ising, SpinModel
from torchtrg.studies import Study, scan

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
SIGNS = torch.tensor([[1.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)
SMALL = {"shape": "2x2", "bond_dim": 4, "observables": "ln_z"}


class Plain(SpinModel):
    def __init__(self, beta, **options):
        super().__init__(beta=beta, **options)

    def link_weight(self, direction):
        return torch.exp(self.beta * SIGNS)


class CachedLink(Plain):
    def __init__(self, beta, h=0.2):
        super().__init__(beta, h=h)
        self.weight = torch.exp(self.beta * SIGNS)

    def link_weight(self, direction):
        return self.weight

    def site_weight(self):
        return torch.exp(self.beta * self.h * SIGNS[0])


class CachedNumber(Plain):
    def __init__(self, beta, strength=1):
        super().__init__(beta)
        self.coupling = self.beta * strength

    def link_weight(self, direction):
        return torch.exp(self.coupling * SIGNS)


class Drawn(Plain):
    def __init__(self, beta):
        super().__init__(beta)
        self.energies = torch.rand(2, 2, dtype=torch.float64)

    def link_weight(self, direction):
        return torch.exp(self.beta * self.energies)


def ln_z(model):
    return HOTRG(4)(model, (2, 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: converge(CachedLink(0.3), (2, 2), ["energy"]),
        lambda: observables(CachedLink(0.3), HOTRG(4), (2, 2), ["energy"], method="forward"),
        lambda: ln_z(CachedLink(leaf(0.3))),
        lambda: torch.func.grad(lambda beta: ln_z(CachedLink(beta)))(leaf(0.3).detach()),
        lambda: ln_z(CachedNumber([0.3, 0.4])),
        lambda: ln_z(CachedNumber(0.3).with_couplings(beta=0.5)),
    ],
)
def test_weights_from_the_constructor_are_refused_once_their_coupling_moves(call):
    with pytest.raises(ValueError, match="uses beta in __init__"):
        call()


def test_they_hold_as_long_as_it_does_not():
    ours, theirs = (
        observables(kind(0.3, h=0.2), HOTRG(4), (2, 2), ["ln_z", "magnetization"])
        for kind in (CachedLink, Ising)
    )
    assert all(ours[name] == close(theirs[name], rel=1e-12) for name in ours)


def test_random_weights_hold_for_one_model_but_not_for_a_scan():
    model, state = Drawn(0.3), torch.get_rng_state()
    energy = observables(model, HOTRG(4), (2, 2), ["energy"])["energy"]
    low, high = ln_z(model.with_couplings(beta=[0.2999, 0.3001]))
    assert energy == close((low - high) / 2e-4, rel=1e-7)
    assert state.equal(torch.get_rng_state())
    with pytest.raises(ValueError, match="fixed seed"):
        scan(Study(Drawn, beta=[0.3, 0.4], **SMALL))


def test_an_anisotropy_that_is_only_passed_on_is_flagged_or_applied():
    with flagged("unused_coupling"):
        ln_z(Plain(0.3, anisotropy=[1, 0.5]))
    (row,) = scan(Study(Plain, beta=0.3, anisotropy="1,0.5", **SMALL)).rows
    assert row["ln_z"] == close(ln_z(Ising(0.3, anisotropy=[1, 0.5])), rel=1e-12)


def test_an_anisotropy_that_cannot_be_applied_is_refused():
    class Offset(Plain):
        def log_offset(self):
            return 2 * self.beta

    torch.save(Ising(0.3)(), "tensor.pt")
    with pytest.raises(ValueError, match="log_offset"):
        Study(Offset, beta=0.3, anisotropy="1,0.5", **SMALL)
    with pytest.raises(ValueError, match="takes no anisotropy"):
        Study("tensor.pt", anisotropy="1,0.5", **SMALL)


@pytest.mark.parametrize("name", ["scan.csv", "scan.json"])
def test_a_scan_notices_a_change_outside_the_class(name):
    outside = {"strength": 1}

    class Reading(Plain):
        def link_weight(self, direction):
            return torch.exp(outside["strength"] * self.beta * SIGNS)

    first = scan(Study(Reading, beta=[0.2, 0.4], **SMALL), name)
    study = Study(Reading, beta=[0.1, 0.2, 0.4], **SMALL)
    assert scan(study, name).rows[1:] == first.rows
    outside["strength"], before = 2, Path(name).read_text()
    with pytest.raises(ValueError, match="other weights"):
        scan(study, name)
    assert Path(name).read_text() == before


def test_several_symmetries_and_ragged_couplings_get_a_message():
    class Twice(Plain):
        def symmetry(self):
            return [[1, 0], [0, 1]]

    with pytest.raises(ValueError, match="longest cycle"):
        ln_z(Twice(0.3))
    for arguments in ({"beta": [[0.3, 0.4], [0.5]]}, {"beta": 0.3, "anisotropy": [1, [0.5, 0.7]]}):
        with pytest.raises(ValueError, match="one shape"):
            Ising(**arguments)
