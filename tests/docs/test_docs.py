"""The examples in the manual run, and its reference is complete."""

import configparser
import re
from collections import Counter

import nbclient
import nbformat
import pytest
from helpers import ROOT
from manual import BLOCKS

import torchtrg
from scripts.manual_pages import TUTORIAL, run_examples, tutorial_notebook
from torchtrg import models, studies

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def case_of(page):
    marks = [pytest.mark.long] if page.name == "scaling.md" else []
    return pytest.param(page, marks=marks, id=str(page.relative_to(ROOT)))


@pytest.mark.parametrize("page", [case_of(page) for page in PAGES])
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The tutorial's Python runs in the next test, as a notebook.
    run_examples(page, ["console"] if page == TUTORIAL else ["python", "console"])
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_notebook_is_the_tutorial_and_shows_its_tables_and_its_figure(tmp_path):
    notebook = nbformat.read(TUTORIAL.with_suffix(".ipynb"), as_version=4)
    assert notebook == tutorial_notebook(), "run scripts/manual_figures.py"
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    shown = [output.data for output in outputs if output.output_type == "execute_result"]
    assert re.search(r"<table.*-1\.13\d+\(\d+\)", shown[0]["text/html"], re.S)
    assert "image/png" in shown[-1]


def test_the_citation_has_this_version():
    assert f"\nversion: {torchtrg.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_reference_names_everything_public():
    reference = (DOCS / "reference.md").read_text(encoding="utf-8")
    listed = {line.rpartition(".")[2] for line in re.findall(r"^::: .*", reference, re.M)}
    assert {*torchtrg.__all__, *models.__all__, *studies.__all__} <= listed


def test_the_reference_gives_every_name_a_short_path():
    reference = (DOCS / "reference.md").read_text(encoding="utf-8")
    for path in re.findall(r"^::: (.*)", reference, re.M):
        assert re.fullmatch(r"torchtrg(\.models|\.studies|\.exact)?\.\w+", path)


def test_the_manual_lists_the_code_of_every_diagnostic():
    files = [*(ROOT / "torchtrg").rglob("*.py"), *(ROOT / "models").rglob("*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    page = (DOCS / "reference" / "checks.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| `[^|]*", page, re.M)))
    assert set(re.findall(r'\b(?:Diagnostic|warn)\(\s*"(\w+)",', source)) == set(listed)


def test_the_examples_of_extending_are_short():
    assert max(block.count("\n") for block in BLOCKS) <= 40


def test_no_folder_of_the_package_is_crowded():
    counts = Counter(path.parent.name for path in (ROOT / "torchtrg").rglob("*.py"))
    assert {name: n for name, n in counts.items() if n > 16 and name != "models"} == {}


def test_a_wheel_gets_every_folder_of_the_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    files = [*(ROOT / "torchtrg").rglob("__init__.py"), *(ROOT / "models").rglob("__init__.py")]
    folders = (path.parent.relative_to(ROOT).parts for path in files)
    wanted = {".".join(["torchtrg", *parts[parts[0] == "torchtrg" :]]) for parts in folders}
    assert set(setup["options"]["packages"].split()) == wanted
