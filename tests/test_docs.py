"""The examples in the manual run, and its reference is complete."""

import re
import shlex

import pytest
from click.testing import CliRunner
from helpers import ROOT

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
    names = [*torchtrg.__all__, *models.__all__, *studies.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
