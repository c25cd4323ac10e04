"""The options that describe a study, shared by the commands."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from torchtrg.measure.observables import METHODS
from torchtrg.measure.quantities import QUANTITIES
from torchtrg.studies import Study, catalog
from torchtrg.studies.study_file import read_study_file

_MODEL = {
    "beta": "Inverse temperature.",
    "mu": "Chemical potential (o2).",
    "h": "External field.",
    "q": "Number of states (potts, clock).",
    "lam": "Quartic coupling (phi4).",
    "anisotropy": "A factor on the links of each direction, like 1,0.5.",
}
_NUMERICS = {
    "shape": "The lattice, like 64x64x4, 16^3, 2^20x2^20, inf^3 or infxinfx4.",
    "bond-dim": "States kept on a link.  [default: 16; 3 for boundary_peps]",
    "scheme": f"{', '.join(catalog.SCHEMES)}.  [default: hotrg]",
    "truncator": f"For hotrg: {', '.join(catalog.TRUNCATORS)}.  [default: superq]",
    "observables": f"Any of {', '.join(QUANTITIES)}.",
    "method": f"How to differentiate: auto, {', '.join(METHODS)}.",
    "order": "Blocking order of hotrg: auto, cyclic, adaptive, or directions like 2,0,1.",
    "tolerance": "Keep fewer states where they discard at most this weight.",
    "link-dim": "For ctmrg: states on a link of the plane.  [default: 20 in a slab]",
    "max-sweeps": "For ctmrg: at each size of the environment.  [default: 4000]",
    "environment-dim": "For boundary_peps: states of its environments.  [default: 2 D^2]",
    "max-iterations": "For boundary_peps: at each bond dimension.  [default: 400]",
    "slice-bytes": "Memory for one slice of a contraction.",
    "device": "cpu, cuda or cuda:N.  [default: cpu]",
    "dtype": "float64 or float32.  [default: float64]",
}


def study_options(*without: str) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        options = [
            click.argument("model"),
            *(click.option(f"--{name}", help=text) for name, text in _MODEL.items()),
            click.option(
                "--set",
                "extra",
                multiple=True,
                metavar="NAME=VALUE",
                help="Any other argument of the model.",
            ),
            *(
                click.option(f"--{n}", help=text)
                for n, text in _NUMERICS.items()
                if n not in without
            ),
            click.option(
                "--symmetry/--no-symmetry",
                default=None,
                help="Use charge blocks and mirrors.  [default: on]",
            ),
            click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table."),
        ]
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def make_study(model: str, extra: tuple[str, ...], fallback: dict[str, Any], **given: Any) -> Study:
    """Options override a study file, which overrides the command's `fallback`."""
    for pair in extra:
        name, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {pair!r}")
        given[name.strip()] = value
    settings = fallback
    if model.lower().endswith(".toml"):
        settings = fallback | read_study_file(Path(model))
        model = settings.pop("model")
    return Study(model, **settings | {n: value for n, value in given.items() if value is not None})
