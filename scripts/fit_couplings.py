"""Fit beta and mu of the O(2) model to a measured energy and density."""

from __future__ import annotations

from pathlib import Path

import click
import torch
from torch import Tensor, nn
from training import finish, train, training_options

from torchtrg import HOTRG, observables
from torchtrg.models import O2

NAMES = ["energy", "density"]
MAGNIFICATION = 1e4
TOLERATED_MISS = 1e-5


@click.command(help=__doc__)
@click.option("--measured", nargs=2, type=float, help="The energy and the density to fit.")
@click.option(
    "--truth",
    nargs=2,
    default=(0.9, 0.5),
    show_default=True,
    help="Without --measured, fit the model's own values at this beta and mu.",
)
@click.option(
    "--guess", nargs=2, default=(0.8, 0.6), show_default=True, help="Jittered by the seed."
)
@training_options(shape="8x8", bond_dim=12, steps=10)
def main(
    measured: tuple[float, float] | None,
    truth: tuple[float, float],
    guess: tuple[float, float],
    shape: tuple[int, ...],
    bond_dim: int,
    steps: int,
    device: torch.device,
    seed: int,
    state: Path | None,
) -> None:
    torch.manual_seed(seed)
    scheme, dim = HOTRG(bond_dim, order="cyclic"), len(shape)

    def predicted(model: O2) -> Tensor:
        return torch.stack(list(observables(model, scheme, shape, NAMES).values()))

    start = torch.tensor(guess, dtype=torch.float64) + 0.01 * torch.randn(2, dtype=torch.float64)
    model = O2(nn.Parameter(start[0].clone()), nn.Parameter(start[1].clone()), dim=dim).to(device)
    target = (
        start.new_tensor(measured).to(device)
        if measured
        else predicted(O2(*truth, dim=dim).to(device))
    )
    trouble = train(
        model, lambda: MAGNIFICATION * (predicted(model) - target).square().sum(), steps, state
    )
    print(f"beta {model.beta.item():.10f} mu {model.mu.item():.10f}")
    if not trouble and (miss := (predicted(model) - target).abs().max().item()) > TOLERATED_MISS:
        trouble = f"the best couplings miss the values by {miss:.1e}; try another --guess"
    finish(trouble)


if __name__ == "__main__":
    main()
