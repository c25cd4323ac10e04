"""The commands, their options and their help.

What a command does is the function of the same name in `actions`, which alone needs torch.
"""

import os
import signal
import threading
from pathlib import Path
from typing import Any

import click

import torchtrg
from torchtrg.cli.messages import say, warnings_as_lines
from torchtrg.cli.options import JSON, Command, normalized, study_options
from torchtrg.user_files import is_users_error, with_users_line

_SHARES = click.Choice(["auto", "points", "slices"], case_sensitive=False)
_FILE = click.Path(dir_okay=False, path_type=Path)
_RECOMPUTE = click.option(
    "--recompute", is_flag=True, help="Compute again the rows that an outdated version wrote."
)
_SCHEME = click.option(
    "--scheme", help="The file.py[:Class] of your own scheme, for its error bars."
)
_INTERRUPTED = 130
_EXPECTED = ValueError, TypeError, ArithmeticError, MemoryError, OSError, RuntimeError


class _Action(Command):
    def invoke(self, ctx: click.Context) -> None:
        getattr(_actions(), str(self.name))(**ctx.params)


class _Commands(click.Group):
    command_class = _Action

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings_as_lines():
                return super().invoke(ctx)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            resumes = " A scan with --out goes on from here if you run it again."
            say("Interrupted." + resumes * (ctx.invoked_subcommand == "scan"), err=True)
            ctx.exit(_INTERRUPTED)
        except Exception as error:
            is_users = is_users_error(error)
            if ctx.params["traceback"] or not (is_users or isinstance(error, _EXPECTED)):
                raise
            message = with_users_line(error) if is_users else str(error)
            raise click.ClickException(message) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": normalized},
)
@click.version_option(torchtrg.__version__)
@click.option("--traceback", is_flag=True, help="Show where an error came from.")
def main(traceback: bool) -> None:
    """ln Z and its derivatives for lattice models, by the tensor renormalization group.

    MODEL is a name that `torchtrg models` lists, or for a scan several, like ising,potts; a
    file.py[:Class] with your own model; a .npy, .npz, .pt or .pth file with a site tensor; or a
    study as a .toml file.
    """


@main.command(params=study_options(target=True))
@click.option("--record", is_flag=True, help="Show the ranks and discarded weight of each step.")
def run() -> None:
    """Compute the observables at one point; with --rtol or --max-seconds, with error bars."""


@main.command(params=study_options(target=True))
@click.option("--out", type=_FILE, help="The results, as .csv or .json. Run again to resume.")
@click.option("--share", type=_SHARES, default="auto", help="What torchrun's processes share out.")
@_RECOMPUTE
def scan() -> None:
    """Compute every combination of the values given.

    A value may be a list a,b,c, or a range start:stop:count with both ends included. A range
    start:stop:count:log is evenly spaced in the logarithm.
    """


@main.command()
@click.argument("results", type=_FILE)
@click.option("--out", type=_FILE, help="Write the estimates to a new .csv or .json file.")
@_SCHEME
def estimate() -> None:
    """Give each observable an uncertainty from its convergence in the bond dimension."""


estimate.params.append(JSON)


@main.command()
@click.argument("results", type=_FILE, nargs=-1, required=True)
@click.option("--x", help="A column, T or L.  [default: the input with the most values]")
@click.option("--y", help="The observables to draw.  [default: all]")
@click.option("--log", type=click.Choice(["x", "y", "xy"]), help="The axes to make logarithmic.")
@click.option(
    "--out", type=_FILE, help="A .png, .pdf, .svg or .eps file.  [default: RESULTS.png and .pdf]"
)
@_SCHEME
def plot() -> None:
    """Draw results files, with error bars and exact curves where they are known."""


@main.command(params=study_options())
@click.option("--out", type=_FILE, help="Keep the runs in this .csv or .json file, to resume.")
@click.option(
    "--plot",
    "figure",
    type=_FILE,
    default="compare",
    show_default=True,
    help="A .png, .pdf, .svg or .eps file; the first two without an ending.",
)
@_RECOMPUTE
def compare() -> None:
    """Compare the error and cost of several truncators, schemes, bond dimensions and methods."""


@main.command(params=study_options("shape", "observables", "method", "order"))
@click.option(
    "--between", required=True, metavar="LOW:HIGH", help="An interval that holds the transition."
)
@click.option("--coupling", default="beta", show_default=True, help="The coupling to vary, or T.")
@click.option("--dim", type=click.IntRange(min=2), default=2, show_default=True)
@click.option("--width", type=float, default=1e-6, show_default=True, help="Of the final bracket.")
def critical() -> None:
    """Locate a phase transition, with an error bar: one that breaks a symmetry, or a BKT one."""


@main.command(params=study_options("observables", "method", "order", "truncator"))
@click.option("--distances", required=True, help="Whole numbers, like 1,2,10 or 1:10.")
@click.option("--out", type=_FILE, help="Write them to a new .csv or .json file.")
@click.option("--direction", type=int, default=0, show_default=True, help="Counted from 0.")
def correlator() -> None:
    """Compute <s_0 s_r> within a layer of an infinite lattice."""


@main.command(params=study_options("shape", "observables", "method", "order"))
@click.option("--size", "-L", default=16, show_default=True, help="Of the slice; a power of two.")
@click.option("--dim", type=click.IntRange(min=1), default=2, show_default=True)
@click.option("--levels", type=click.IntRange(min=1), default=8, show_default=True)
@click.option("--twist", help="The angle of the boundary, like pi; one a direction of space.")
@click.option("--plot", "figure", type=_FILE, help="Draw the levels and their flow with the size.")
def spectrum() -> None:
    """List the lowest levels of a periodic slice, with their charges and spins."""


@main.command()
@click.argument("name", required=False)
def models() -> None:
    """List the weight, arguments and observables of each model, or of the one named."""


@main.command()
@click.option("--device", default="cpu", show_default=True, help="cpu, cuda or cuda:N.")
def selftest() -> None:
    """Check values and speed on this machine, in about a minute. Paste it into a bug report."""


def _actions() -> Any:
    """Import them. Ctrl-C then leaves at once: within torch's import it would be a crash."""

    def leave(*_: object) -> None:
        say("Interrupted.", err=True)
        os._exit(_INTERRUPTED)

    is_main = threading.current_thread() is threading.main_thread()
    if takes_over := is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, leave)
    try:
        from torchtrg.cli import actions
    finally:
        if takes_over:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    return actions
