"""Draw what each truncator does to the local error, to a result, and to the time."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import cast

import click
from benchmarks.large import SLAB
from benchmarks.tools import TEMPERATURES, system, timed
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from torchtrg import (
    HOOI,
    HOSVD,
    HOTRG,
    ISQ,
    AccuracyWarning,
    Oblique,
    Projective,
    State,
    SuperQ,
    Tools,
    Xie,
    observables,
)
from torchtrg.exact import BETA_C, kaufman
from torchtrg.models import O2, Model
from torchtrg.runtime.context import Context
from torchtrg.studies.figures.layout import new_figure, save_figure, use_time_axis
from torchtrg.studies.figures.panel import MARKERS

SWEEPS = 3
TRUNCATORS = [
    SuperQ(),
    Xie(),
    ISQ(max_sweeps=SWEEPS),
    Projective(max_sweeps=SWEEPS),
    Oblique(),
    HOSVD(),
    HOOI(max_sweeps=SWEEPS),
]


@dataclass(frozen=True)
class System:
    title: str
    model: Model
    shape: tuple[int, ...]
    bond_dims: tuple[int, ...]
    observable: str
    truth: float


def systems(device: str) -> list[System]:
    """The O(2) truths are from worm Monte Carlo, and that of 3D Ising is a published estimate."""
    plane, cube = float(kaufman(BETA_C, (64, 64))), 3.5093 / TEMPERATURES[3]
    slab = O2(0.44, 0.4, dim=3, n_max=2).to(device)
    return [
        System("2D Ising", system("2D Ising", device), (64, 64), (4, 8, 12, 16), "ln_z", plane),
        System("3D Ising", system("3D Ising", device), (32,) * 3, (3, 4, 5, 6), "ln_z", cube),
        System("2D O(2)", system("2D O(2)", device), (16, 16), (6, 9, 12, 16), "density", 0.353664),
        System("3D O(2)", slab, (16, 16, 4), (3, 5, 7), "density", SLAB["density"]),
    ]


@click.command(help=__doc__)
@click.option("--device", default="cpu", show_default=True)
@click.option("--out", default="truncators.png", show_default=True)
def main(device: str, out: str) -> None:
    warnings.simplefilter("ignore", AccuracyWarning)
    figure, panels = new_figure(12)
    print(
        "| system | D | truncator | local error | error of the result | seconds |\n"
        + "|---" * 6
        + "|"
    )
    for row, case in enumerate(systems(device)):
        local, result, cost = panels[3 * row : 3 * row + 3]
        for truncator, marker in zip(TRUNCATORS, MARKERS, strict=False):
            name, points = type(truncator).__name__, []
            for bond_dim in case.bond_dims:
                scheme = HOTRG(
                    bond_dim, truncator, order=[len(case.shape) - 1, *range(len(case.shape) - 1)]
                )
                run = partial(observables, case.model, scheme, case.shape, [case.observable])
                if truncator is TRUNCATORS[0]:
                    run()  # or the first truncator would pay for the plans that all of them use
                found, seconds = timed(run)
                error = abs(found[case.observable].item() / case.truth - 1)
                points.append((local_error(case, scheme), error, seconds))
            losses, errors, times = zip(*points, strict=True)
            local.plot(case.bond_dims, losses, marker=marker, mfc="none", label=name)
            result.plot(case.bond_dims, errors, marker=marker, mfc="none")
            cost.plot(times, errors, marker=marker, mfc="none")
            figures = f"{losses[-1]:.3e} | {error:.2e} | {seconds:.1f}"
            print(f"| {case.title} | {bond_dim} | {name} | {figures} |", flush=True)
        label = f"relative error of {case.observable.replace('ln_z', 'ln Z')}"
        local.set(title=case.title, xlabel="$D$", ylabel="local error", xticks=case.bond_dims)
        result.set(title=case.title, xlabel="$D$", ylabel=label, xticks=case.bond_dims)
        cost.set(title=case.title, xlabel="seconds", ylabel=label)
        use_time_axis(cost)
        for axes in (local, result, cost):
            scale_errors(axes)
    figure.set_size_inches(10.5, 10.5)
    panels[0].legend(frameon=False, fontsize="small")
    save_figure(figure, out)


def scale_errors(axes: Axes) -> None:
    """Logarithmic only over more than a decade, so that every tick has a short label."""
    if axes.dataLim.ymax > 20 * axes.dataLim.ymin:
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_formatter("{x:g}")


def local_error(case: System, scheme: HOTRG) -> float:
    """|M - approximation| / |M| for one product M of SuperQ's flow, the same for all."""
    reference = HOTRG(scheme.bond_dim, order=scheme.order, symmetry=scheme.truncator.keeps_mirrors)
    flow = reference.flow(case.model, (64,) * len(case.shape))
    before, after = islice(flow, 4, 6)
    state, (site,) = cast(State, before.state), before.state.tensors.values()
    tools = Tools(Context(), scheme.bond_dim, None)
    product = scheme.product(state, tools, after.record[-1].direction or 0, (site, site))
    frames = scheme.truncator.choose(product)
    if any(frame.dual is not None for frame in frames.values()):
        return math.nan  # an oblique projector is not meant to approximate M
    return product.loss(frames) ** 0.5


if __name__ == "__main__":
    main()
