"""CTMRG's lightest states still move when ln Z has settled, and derivatives feel them."""

import pytest
import torch
from helpers import PLANE, close, flagged, leaf

from torchtrg import CTMRG, converge, observables
from torchtrg.exact import onsager
from torchtrg.measure.accuracy.trials import Trials
from torchtrg.models import O2, Ising
from torchtrg.studies.files.versions import later_corrections


def measured(names, beta=0.4, **options):
    """In a critical phase, where momentum keeps the lightest states swinging."""
    return observables(O2(beta, mu=1.5, n_max=3), CTMRG(12), PLANE, names, **options)


@pytest.fixture(scope="module")
def specific_heat():
    return measured(["specific_heat"])["specific_heat"].item()


def test_the_specific_heat_is_the_slope_of_the_energy(specific_heat):
    below, above = (measured(["energy"], 0.4 + step)["energy"] for step in (-0.01, 0.01))
    assert specific_heat == close(-(0.4**2) * (above - below) / 0.02, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"start": measured(["energy"]).solution},
        lambda: {"beta": leaf(0.4)},
        lambda: {"method": "forward"},
    ],
    ids=["from a run that stopped earlier", "in the graph", "forward"],
)
def test_every_route_waits_as_long(options, specific_heat):
    found = measured(["specific_heat", "density"], **options())
    assert found["specific_heat"].item() == close(specific_heat, rel=1e-5)


@pytest.mark.parametrize(
    ("beta", "name", "sizes", "most"),
    [
        (0.44127, "energy", (18, 24, 32), 3e-6),
        (0.439077, "specific_heat", (18, 24, 32), 2e-4),
        pytest.param(0.441328, "specific_heat", (24, 42, 56), 1e-4, marks=pytest.mark.long),
    ],
)
def test_runs_that_agree_by_chance_earn_no_short_bar(beta, name, sizes, most, monkeypatch):
    planned = Trials.next_size

    def next_size(trials, *arguments):
        if not trials.traits.pure_state:
            return planned(trials, *arguments)
        return next((size for size in sizes if size > trials.tried), None)

    monkeypatch.setattr(Trials, "next_size", next_size)
    with flagged("rtol_not_met"):
        found = converge(Ising(beta), PLANE, [name], rtol=1e-8)
    (slope,) = torch.autograd.grad(onsager(at := leaf(beta)), at, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, at)
    truth = {"energy": -slope.item(), "specific_heat": beta**2 * curvature.item()}[name]
    assert abs(found[name] - truth) <= found.uncertainty[name] < most


@pytest.mark.parametrize(("name", "is_touched"), [("specific_heat", True), ("energy", False)])
def test_older_rows_with_a_second_derivative_are_named(name, is_touched):
    row = {"model": "o2", "shape": "infxinf", "scheme": "ctmrg", "truncator": "none", name: 1.0}
    assert bool(later_corrections(row | {"versions": "torchtrg 0.3.0"})) == is_touched
