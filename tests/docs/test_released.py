"""Programs that were written against a release keep working."""

import pkgutil
import re

import pytest
from helpers import PLANE, close
from reference import DATA

from torchtrg import CTMRG, HOTRG, BoundaryPEPS, Scheme, converge, observables
from torchtrg.models import Ising

REFERENCE = (DATA / "released" / "reference.txt").read_text(encoding="utf-8")
ENTRIES = re.findall(r"^::: (\S+)\n((?: .*\n)*)", REFERENCE, re.M)


@pytest.mark.parametrize(("path", "options"), ENTRIES, ids=[path for path, _ in ENTRIES])
def test_every_name_imports_from_its_released_path_with_its_members(path, options):
    module, _, name = path.rpartition(".")
    found = getattr(pkgutil.resolve_name(f"{module}:"), name)
    for members in re.findall(r"\[(.*)\]", options):
        assert [member for member in members.split(", ") if not hasattr(found, member)] == []


def test_the_released_examples_of_extending_run_unchanged():
    text, namespace = (DATA / "released" / "extending.txt").read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
        exec(block, namespace)
    scheme, seen = namespace["PowerMethod"](), []
    found = observables(
        Ising(0.5, dim=1),
        scheme,
        (2**40,),
        ["specific_heat"],
        method="forward",
        progress=lambda *counts: seen.append(counts),
    )
    assert found["specific_heat"].item() == close(0.19661193324148185, rel=1e-11)
    assert all(done < total for done, total in seen[:-1]) and seen[-1] == (len(found.record),) * 2


def test_every_scheme_is_an_instance_of_the_released_base_class():
    mine = type("Mine", (Scheme,), {})
    assert all(isinstance(kind(2), Scheme) for kind in (HOTRG, CTMRG, BoundaryPEPS, mine))
    assert not isinstance(HOTRG(2), mine) and not isinstance(Ising(0.3), Scheme)


def test_the_released_names_of_fields():
    *_, last = CTMRG(6).flow(Ising(0.2), PLANE)
    assert last.record[-1].cramped == 0 and last.sides == last.state.sides
    assert last.tensor.shape == (2,) * 4 and last.state.settled and last.state.search
    assert converge(Ising(0.2), (2, 2), ["ln_z"]).best.doubts == ()
