"""What the training scripts share: their options, and a logged loop that can be resumed."""

from __future__ import annotations

import copy
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor, nn

from torchtrg.studies import values
from torchtrg.studies.catalog import find_device
from torchtrg.studies.text import write_atomically

FORMAT = 1
NOT_CONVERGED = 3


def training_options(*, shape: str, bond_dim: int, steps: int) -> Callable[[Any], Any]:
    options = [
        click.option(
            "--shape", default=shape, type=values.shape, metavar="SHAPE", show_default=True
        ),
        click.option("--bond-dim", default=bond_dim, show_default=True),
        click.option("--steps", default=steps, show_default=True, help="Of the optimiser, in all."),
        click.option(
            "--device",
            default="cpu",
            type=lambda name: find_device(str(name)),
            metavar="DEVICE",
            show_default=True,
        ),
        click.option("--seed", default=0, show_default=True),
        click.option(
            "--state", type=click.Path(path_type=Path), help="Save here, and resume from here."
        ),
    ]

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def train(
    module: nn.Module,
    loss: Callable[[], Tensor],
    steps: int,
    state: Path | None,
    enough: float = 1e-4,
) -> str | None:
    """Minimise `loss` over the module's parameters by L-BFGS, a few iterations a step.

    It has converged if the last step gained less than the share `enough` of what all steps did.

    Returns:
        Why it has not converged; or None.
    """
    optimizer = torch.optim.LBFGS(
        module.parameters(), max_iter=4, max_eval=20, tolerance_grad=0, tolerance_change=0,
        line_search_fn="strong_wolfe",
    )  # fmt: skip
    given = click.get_current_context().params
    settings = {n: str(v) for n, v in given.items() if n not in ("steps", "state", "device")}
    losses: list[float] = []
    if state is not None and state.exists():
        saved = _loaded(state, given["device"], settings)
        module.load_state_dict(saved["module"])
        optimizer.load_state_dict(saved["optimizer"])
        losses = saved["losses"]

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value.detach()

    while len(losses) < steps and not (len(losses) > 1 and losses[-1] == losses[-2]):
        before = copy.deepcopy(module.state_dict())
        try:
            losses.append(float(optimizer.step(closure)))
        except ArithmeticError as error:
            module.load_state_dict(before)
            return f"step {len(losses) + 1} went where no run is possible ({error})"
        print(f"step {len(losses):3}  loss {losses[-1]:.12g}", flush=True)
        if state is not None:
            saved = {"format": FORMAT, "settings": settings, "losses": losses}
            saved |= {"module": module.state_dict(), "optimizer": optimizer.state_dict()}
            torch.save(saved, buffer := io.BytesIO())
            write_atomically(state, buffer.getvalue())
    last = loss().item()
    if not losses or not losses[-1] - last <= enough * abs(losses[0] - last):
        return f"the loss was still falling after {len(losses)} steps; allow more --steps"
    return None


def finish(trouble: str | None) -> None:
    """End the script, after its result, with a status that says whether to trust that."""
    if trouble:
        click.echo(f"Not converged: {trouble}", err=True)
        click.get_current_context().exit(NOT_CONVERGED)


def _loaded(state: Path, device: torch.device, settings: dict[str, str]) -> dict[str, Any]:
    try:
        saved = torch.load(io.BytesIO(state.read_bytes()), map_location=device, weights_only=True)
        saved = {
            name: saved[name] for name in ("format", "settings", "losses", "module", "optimizer")
        }
    except Exception as error:  # a damaged archive fails in zip, in pickle, or as a missing key
        raise click.ClickException(
            f"{state} is damaged, or is no training state; delete it to start anew"
        ) from error
    if saved["format"] != FORMAT or saved["settings"] != settings:
        raise click.ClickException(
            f"{state} has the settings {saved['settings']}; choose another file"
        )
    return saved
