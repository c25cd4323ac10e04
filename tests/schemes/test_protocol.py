"""Options, warm starts, and what the layers above may know of a scheme."""

import ast
import re

import pytest
from helpers import PLANE, ROOT, SPACE, close

from torchtrg import CTMRG, HOTRG, TRG, BoundaryPEPS, Oblique, Trainable, observables
from torchtrg.exact import onsager
from torchtrg.models import Ising
from torchtrg.scheme_table import SCHEMES
from torchtrg.studies import Study


def test_above_the_table_no_code_names_a_scheme():
    """Names, attributes, imports and messages count; docstrings may give examples."""
    words = "|".join(word for name, entry in SCHEMES.items() for word in (name, entry.title))
    for folder in ("measure", "studies", "cli"):
        for path in (ROOT / "torchtrg" / folder).rglob("*.py"):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            for node in ast.walk(tree):
                if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                    node.value.value = ""
            assert re.findall(rf"\b(?:{words})\b", ast.unparse(tree)) == [], path


@pytest.mark.parametrize(
    "option", [{"min_gap": 0.1}, {"symmetry": False}, {"slice_bytes": 4096}, {"distributed": True}]
)
def test_an_unused_option_is_accepted_and_warns(option):
    with pytest.warns(UserWarning, match=f"does not use the option {next(iter(option))}") as caught:
        scheme = BoundaryPEPS(1, **option)
    assert caught[0].filename == __file__
    assert scheme(Ising(0.05, dim=3), SPACE) == BoundaryPEPS(1)(Ising(0.05, dim=3), SPACE)


def test_a_study_warns_of_an_option_that_none_of_its_schemes_uses():
    with pytest.warns(UserWarning, match="uses symmetry"):
        Study("ising", beta=0.1, shape="inf^3", scheme="boundary_peps", symmetry=False)
    with pytest.warns(UserWarning, match="uses order"):
        Study("ising", beta=0.1, shape="4x4", scheme="trg", order="cyclic")
    both = Study("ising", beta=0.1, shape="inf^3", scheme="boundary_peps,atrg", symmetry=False)
    assert [both.problem(point).scheme.symmetry for point in both] == [True, False]


def test_a_copy_takes_options_and_nothing_else():
    scheme = HOTRG(4)
    assert scheme.with_options(bond_dim=6, order="cyclic").schedule == (6,)
    assert (scheme.bond_dim, scheme.order) == (4, "auto")
    with pytest.raises(ValueError, match="unknown option 'link_dim'"):
        scheme.with_options(link_dim=3)


def sweeps(run):
    ends = (step for step in run.record if step.stop)
    return sum(step.sweeps for step in ends)


@pytest.mark.parametrize(("size", "beta"), [(32, 0.4301), (16, 0.43)], ids=["nearby", "smaller"])
@pytest.mark.sampled(2)
def test_a_run_starts_from_the_solution_of_another(size, beta):
    first, model = CTMRG(size).run(Ising(beta), PLANE), Ising(0.43)
    warm, cold = (CTMRG(32).run(model, PLANE, start=start) for start in (first.solution, None))
    assert warm.ln_z.item() == close(onsager(0.43), abs=1e-13)
    assert warm.record[-1].ranks == cold.record[-1].ranks
    assert sweeps(warm) < sweeps(cold)
    assert CTMRG(32).run(model, PLANE, start=first.solution).record == warm.record


def test_a_solution_serves_as_it_is_only_for_the_same_problem():
    model = Ising(0.35)
    first = observables(model, CTMRG(12), PLANE, ["energy"])
    steps = []
    again = observables(
        model,
        CTMRG(12),
        PLANE,
        ["energy"],
        start=first.solution,
        progress=lambda *x: steps.append(x),
    )
    assert again["energy"] == first["energy"] and len(steps) == 1
    for scheme, other, shape in [
        (CTMRG(8), model, PLANE),
        (HOTRG(8), model, (4, 4)),
        (BoundaryPEPS(2), Ising(0.1, dim=3), SPACE),
    ]:
        assert scheme.run(other, shape, start=first.solution).ln_z == scheme(other, shape)
    assert HOTRG(4).run(model, (2, 2)).solution is None


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (HOTRG, {"tolerance": 5}),
        (HOTRG, {"derivative_order": 0}),
        (HOTRG, {"order": "random"}),
        (HOTRG, {"truncator": "superq"}),
        (TRG, {"exponent": 2}),
        (CTMRG, {"link_dim": 0}),
        (CTMRG, {"derivative_order": 3}),
        (BoundaryPEPS, {"max_iterations": 0.5}),
    ],
)
def test_a_copy_refuses_what_the_constructor_does(kind, options):
    with pytest.raises((ValueError, TypeError)) as built:
        kind(4, **options)
    with pytest.raises(built.type) as copied:
        kind(4).with_options(**options)
    assert str(copied.value) == str(built.value)


def test_a_copy_stores_options_as_the_constructor_does_and_has_its_own_children():
    scheme, oblique = HOTRG([3, 4], Trainable()), Oblique()
    scheme(Ising(0.3), (4, 2))
    other = scheme.with_options(truncator=oblique, order=[1, 0])
    assert (other.order, other.schedule) == ((1, 0), (3, 4))
    assert (list(other.children()), list(other.parameters())) == ([oblique], [])
    assert isinstance(next(scheme.children()), Trainable)
    assert scheme.with_options(tolerance=0.1).truncator is scheme.truncator


def test_a_start_must_be_a_solution():
    scheme, model = CTMRG(4), Ising(0.1)
    for start in (3, 0, scheme.run(model, PLANE)):
        with pytest.raises(TypeError, match="`solution` of a run"):
            scheme.run(model, PLANE, start=start)
        with pytest.raises(TypeError, match="`solution` of a run"):
            observables(model, HOTRG(4), (2, 2), method="forward", start=start)


def test_an_option_without_effect_warns_in_a_run_and_in_a_copy():
    with pytest.warns(UserWarning, match="does not use the option min_gap on the shape"):
        CTMRG(8, min_gap=0.9)(Ising(0.1), PLANE)
    CTMRG(8, min_gap=0.1).flow(Ising(0.1, dim=3), (*PLANE, 2))  # any warning would be an error
    with pytest.warns(UserWarning, match="does not use the option symmetry"):
        BoundaryPEPS(2).with_options(symmetry=False)
