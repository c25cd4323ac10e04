"""What the training scripts share: their options, and a logged loop that can be resumed."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor, nn

from torchtrg.studies import values
from torchtrg.studies.catalog import find_device
from torchtrg.studies.files.text import write_atomically

FORMAT = 1


def training_options(*, shape: str, bond_dim: int, steps: int) -> Callable[[Any], Any]:
    options = [
        click.option("--shape", default=shape, type=values.shape, show_default=True),
        click.option("--bond-dim", default=bond_dim, show_default=True),
        click.option("--steps", default=steps, show_default=True, help="Of the optimiser, in all."),
        click.option(
            "--device", default="cpu", type=lambda name: find_device(str(name)), show_default=True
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


def train(module: nn.Module, loss: Callable[[], Tensor], steps: int, state: Path | None) -> None:
    """Minimise `loss` over the module's parameters by L-BFGS, a few iterations a step."""
    optimizer = torch.optim.LBFGS(
        module.parameters(), max_iter=4, max_eval=20, tolerance_grad=0, tolerance_change=0,
        line_search_fn="strong_wolfe",
    )  # fmt: skip
    given = click.get_current_context().params
    settings = {n: str(v) for n, v in given.items() if n not in ("steps", "state", "device")}
    losses: list[float] = []
    if state is not None and state.exists():
        saved = torch.load(state, map_location=given["device"], weights_only=True)
        if saved["format"] != FORMAT or saved["settings"] != settings:
            raise click.ClickException(
                f"{state} has the settings {saved['settings']}; choose another file"
            )
        module.load_state_dict(saved["module"])
        optimizer.load_state_dict(saved["optimizer"])
        losses = saved["losses"]

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value.detach()

    while len(losses) < steps and not (len(losses) > 1 and losses[-1] == losses[-2]):
        losses.append(float(optimizer.step(closure)))
        print(f"step {len(losses):3}  loss {losses[-1]:.12g}", flush=True)
        if state is not None:
            saved = {"format": FORMAT, "settings": settings, "losses": losses}
            saved |= {"module": module.state_dict(), "optimizer": optimizer.state_dict()}
            torch.save(saved, buffer := io.BytesIO())
            write_atomically(state, buffer.getvalue())
