"""What a notebook shows: results as tables, and the progress of a long call."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any

from torchtrg.scope import scoped

Progress = Callable[[Any, int], None]
# A call shows its progress once it has taken this long, and then this often.
_QUIET_SECONDS, _REFRESH_SECONDS = 2.0, 0.2
_IS_SHOWN: ContextVar[bool] = ContextVar("is_shown", default=False)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """As HTML, in which every cell and note stays text."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    # The classes keep MathJax from reading a user's dollar signs as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        + "</div>"
    )


@contextmanager
def progress_shown(title: str, given: Progress | None) -> Iterator[Progress | None]:
    """The caller's own progress. Without one, in a notebook, a bar for the outermost call."""
    ipython = sys.modules.get("IPython")
    is_in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    if not is_in_notebook or _IS_SHOWN.get():
        yield given
        return
    bar = _Bar(title)
    try:
        with scoped(_IS_SHOWN, True):
            yield given or bar.update
    finally:
        bar.remove()


class _Bar:
    def __init__(self, title: str) -> None:
        self.title, self.due = title, time.monotonic() + _QUIET_SECONDS
        self.output: Any = None

    def update(self, done: float, total: int) -> None:
        if (now := time.monotonic()) < self.due:
            return
        self.due = now + _REFRESH_SECONDS
        bar = f'<progress value="{done}" max="{max(total, 1)}"></progress>'
        content = {"text/html": f"{bar} {escape(self.title)}", "text/plain": self.title}
        if self.output is None:
            display = sys.modules["IPython"].display.display
            self.output = display(content, raw=True, display_id=True)
        else:
            self.output.update(content, raw=True)

    def remove(self) -> None:
        if self.output is not None:
            self.output.update({"text/html": "", "text/plain": ""}, raw=True)
