"""The examples in the manual run, and its reference is complete."""

import configparser
import re
import shlex
from collections import Counter

import pytest
from click.testing import CliRunner
from helpers import ROOT
from manual import BLOCKS

import torchtrg
from torchtrg import models, studies
from torchtrg.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    """Blocks marked python or console are run; a first line `# name.ext` makes a block a file."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if named := re.match(r"# (\w+\.\w+)\n", block):
            (tmp_path / named[1]).write_text(block)
        if language == "python":
            exec(block, namespace)
        for command in (
            re.findall(r"^\$ torchtrg (.*)", block, re.M) if language == "console" else ()
        ):
            result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = {line.rpartition(".")[2] for line in re.findall(r"^::: .*", reference, re.M)}
    assert {*torchtrg.__all__, *models.__all__, *studies.__all__} <= listed


def test_the_reference_gives_every_name_a_short_path():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for path in re.findall(r"^::: (.*)", reference, re.M):
        assert re.fullmatch(r"torchtrg(\.models|\.studies|\.exact)?\.\w+", path)


def test_the_manual_lists_the_code_of_every_diagnostic():
    files = [*(ROOT / "torchtrg").rglob("*.py"), *(ROOT / "models").rglob("*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    page = (ROOT / "docs" / "checks.md").read_text(encoding="utf-8")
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
