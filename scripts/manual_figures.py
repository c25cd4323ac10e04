"""Remake the manual's diagrams, the figures that its examples save, and the tutorial's notebook."""

import contextlib
import shutil
import tempfile

import diagrams
import nbformat
from manual_pages import DOCS, TUTORIAL, run_examples, tutorial_notebook

FIGURES = {
    "tutorial.md": "tutorial.png",
    "scaling.md": "scaling.png",
    "critical.md": "spectrum.png",
}


def main() -> None:
    nbformat.write(tutorial_notebook(), TUTORIAL.with_suffix(".ipynb"))
    diagrams.save_all(DOCS / "figures")
    for page, figure in FIGURES.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(DOCS / page, ["python"])
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    main()
