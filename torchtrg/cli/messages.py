"""Plain lines for the user, from the first process alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from torchtrg.diagnostics import AccuracyWarning
from torchtrg.runtime.leader import is_leader


def say(text: str, *, err: bool = False) -> None:
    if is_leader():
        click.echo(text, err=err)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning as one plain line, once, when the command ends."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            yield
    finally:
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            say(f"Warning: {message}", err=True)
