"""The manual's pages as programs: their examples, and the tutorial as a notebook."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jupytext
import matplotlib
from click.testing import CliRunner

from torchtrg.cli import main

DOCS = Path(__file__).resolve().parent.parent / "docs"
TUTORIAL = DOCS / "tutorial.md"


@matplotlib.rc_context()  # a page may set its own fonts
def run_examples(page: Path, languages: Collection[str]) -> None:
    """Run a page's blocks of "python" or "console" in the working directory.

    A first line `# name.ext` makes a block a file there.
    """
    namespace: dict[str, Any] = {}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for language, block in blocks:
        if named := re.match(r"# (\w+\.\w+)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        if language not in languages:
            continue
        if language == "python":
            exec(block, namespace)
        for command in re.findall(r"^\$ torchtrg (.*)", block, re.M):
            result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, f"{page.name}: {command}\n{result.output}"


def tutorial_notebook() -> Any:
    """Without the outputs that the page shows, since its cells make their own."""
    text = TUTORIAL.read_text(encoding="utf-8")
    text = re.sub(r"^(```text\n.*?^```|!\[[^\n]*)\n\n", "", text, flags=re.S | re.M)
    notebook = jupytext.reads(text, "md")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # random by default, which would change the file every time
    return notebook
