"""The command line."""

from torchtrg.cli.commands import main

__all__ = ["main"]
