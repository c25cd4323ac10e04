"""Find the peak of the Ising model's specific heat, by ascent along its gradient."""

from __future__ import annotations

from pathlib import Path

import click
import torch
from torch import Tensor, nn
from training import finish, train, training_options

from torchtrg import HOTRG, observables
from torchtrg.models import Ising

# The first trial step has length 1, which should be a small change of beta.
STRIDE = 0.02


@click.command(help=__doc__)
@click.option("--guess", default=0.4, show_default=True, help="Of beta; jittered by the seed.")
@training_options(shape="16x16", bond_dim=16, steps=4)
def main(
    guess: float,
    shape: tuple[int, ...],
    bond_dim: int,
    steps: int,
    device: torch.device,
    seed: int,
    state: Path | None,
) -> None:
    torch.manual_seed(seed)
    position = nn.ParameterList([0.1 * torch.randn((), dtype=torch.float64)]).to(device)

    def beta() -> Tensor:
        return guess * torch.exp(STRIDE * position[0])

    def specific_heat() -> Tensor:
        model = Ising(beta(), dim=len(shape))
        return observables(model, HOTRG(bond_dim), shape, ["specific_heat"])["specific_heat"]

    trouble = train(position, lambda: -specific_heat(), steps, state)
    print(f"beta {beta().item():.8f} specific_heat {specific_heat().item():.8f}")
    finish(trouble)


if __name__ == "__main__":
    main()
