import json
import math

import pytest
import torch
from click.testing import CliRunner
from helpers import assert_matches, close, leaf
from manual import BLOCKS, defined

from torchtrg import ATRG, HOTRG, TRG, observables
from torchtrg.cli import main
from torchtrg.models import O2, Ising, TensorModel

BAXTER = {"ln_z": math.log(1.5030480824753323), "density": 0.22657081546}


@pytest.mark.parametrize("kind", [HOTRG, TRG, ATRG])
@pytest.mark.sampled(2)
def test_hard_squares_against_baxter(kind):
    found = observables(defined("HardSquares")(0.0), kind(16), (256, 256), list(BAXTER))
    assert_matches(found, BAXTER, rel=0, abs=1e-7)


@pytest.mark.long
def test_hard_squares_on_the_command_line(tmp_path):
    (path := tmp_path / "mine.py").write_text(BLOCKS[0])
    result = CliRunner().invoke(main, ["run", str(path), "--mu", "0", "--shape", "256^2", "--json"])
    found = json.loads(result.stdout)
    assert [found[name] for name in BAXTER] == pytest.approx(list(BAXTER.values()), abs=1e-7)
    assert found["message"] is None and found["number_susceptibility"] > 0


class Spins(TensorModel):
    """The Ising model in any dimension, from its high-temperature expansion."""

    modulus = 2

    def __init__(self, beta, h=0.0, directions=2):
        super().__init__(beta=beta, h=h)
        self.directions = directions

    def site_tensor(self):
        lines = torch.cartesian_prod(*[torch.arange(2)] * 2 * self.directions).sum(1)
        field = self.beta * self.h
        weights = torch.where(lines % 2 == 0, field.cosh(), field.sinh())
        return (weights * self.beta.tanh().sqrt() ** lines).view([2] * 2 * self.directions)

    def charges(self):
        return [0, 1]

    def log_offset(self):
        return math.log(2) + self.directions * self.beta.cosh().log()


@pytest.mark.parametrize(("h", "shape"), [(0.0, (8, 8)), (0.3, (8, 8)), (0.0, (4, 4, 2))])
def test_every_observable_matches_the_built_in_model(h, shape, always_blocked):
    model = Spins(0.2, h, len(shape))
    expected = observables(Ising(0.2, h, len(shape)), HOTRG(6), shape)
    assert_matches(observables(model, HOTRG(6), shape), expected, rel=1e-8, abs=1e-12)
    assert model.dim == len(shape)


@pytest.mark.parametrize(
    ("couplings", "modulus", "conserved"),
    [((leaf(0.3), 0.0), 2, True), ((0.3, leaf(0.0)), 2, False), ((0.3, 0.1), 1, True)],
)
def test_charges_and_mirrors_are_used_wherever_they_hold(couplings, modulus, conserved):
    site = Spins(*couplings).site_for_run(8, 2)
    assert (site.factors[0].legs[0].modulus, site.conserved) == (modulus, conserved)
    assert site.mirrors == (0, 1)


def test_a_u1_charge_gives_twists_and_the_helicity_modulus():
    class Rotors(TensorModel):
        def site_tensor(self):
            return O2(self.beta, self.mu, n_max=1)()

        def charges(self):
            return [-1, 0, 1]

    ours, theirs = Rotors(beta=0.7, mu=0.2), O2(0.7, 0.2, n_max=1)
    names = ["helicity_modulus", "density", "entropy"]
    expected = observables(theirs, HOTRG(9), (4, 4), names)
    assert_matches(observables(ours, HOTRG(9), (4, 4), names), expected, rel=1e-9)
    twisted = (HOTRG(9)(model, (4, 4), twist=(0.5, 0)) for model in (ours, theirs))
    assert next(twisted).item() == close(next(twisted), rel=1e-11)


def with_methods(**methods):
    return type("Mine", (Spins,), methods)(0.3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_methods(modulus=0), "is not zero, but its backward and forward charges differ"),
        (with_methods(charges=lambda self: [0, 1, 2]), "charge for each state"),
        (with_methods(site_tensor=lambda self: self.beta * torch.ones(2, 3)), "equally long"),
        (with_methods(site_tensor=lambda self: None), "expected a torch tensor"),
        (with_methods(log_offset=lambda self: self.beta.item()), "autograd cannot follow"),
        (TensorModel(beta=0.3), "must implement site_tensor"),
    ],
)
def test_a_mistake_is_named(model, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        observables(model, HOTRG(4), (4, 4), "energy")
