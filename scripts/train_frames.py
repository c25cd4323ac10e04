"""Train the frames of HOTRG for the 2D Ising model, by maximising ln Z."""

from __future__ import annotations

from pathlib import Path

import click
import torch
from training import finish, train, training_options

from torchtrg import HOTRG, Trainable
from torchtrg.exact import kaufman
from torchtrg.models import Ising

# L-BFGS drops curvature below an absolute threshold, and the gains in ln Z are tiny.
MAGNIFICATION = 1e6


@click.command(help=__doc__)
@click.option("--beta", default=0.4, show_default=True)
@training_options(shape="1024x1024", bond_dim=8, steps=30)
def main(
    beta: float,
    shape: tuple[int, ...],
    bond_dim: int,
    steps: int,
    device: torch.device,
    seed: int,
    state: Path | None,
) -> None:
    torch.manual_seed(seed)
    model, scheme = Ising(beta).to(device), HOTRG(bond_dim, Trainable())
    start = scheme(model, shape).item()  # the first run creates the frames
    trouble = train(
        scheme, lambda: MAGNIFICATION * (start - scheme(model, shape)), steps, state, 1e-2
    )
    exact = kaufman(beta, shape).item()
    before, after = 1 - start / exact, 1 - scheme(model, shape).item() / exact
    print(f"relative error {before:.3e} -> {after:.3e}, gain {before / after:.2f}")
    finish(trouble)


if __name__ == "__main__":
    main()
