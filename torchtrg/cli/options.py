"""The options that describe a study, and the spellings in which people type them."""

import re
from collections import Counter

import click

from torchtrg.cli.messages import say
from torchtrg.measure.quantities import QUANTITIES
from torchtrg.scheme_table import GENERAL, OPTIONS, SCHEMES

_MODEL = {
    "--beta": "Inverse temperature.",
    "--temperature -T": "In the place of --beta.",
    "--mu": "Chemical potential (o2, o3, complex_phi4, gross_neveu).",
    "--h": "External field. -h before a number is this too.",
    "--q": "Number of states (potts, clock, zn_gauge).",
    "--lam": "Quartic coupling (phi4, complex_phi4).",
    "--eta": "2 dim + the squared bare mass (complex_phi4).",
    "--mass": "Bare mass (gross_neveu).",
    "--g2": "Four-fermion coupling (gross_neveu).",
    "--kappa": "Hopping of the Higgs field (gauge_higgs).",
    "--theta": "Vacuum angle (gauge_higgs).",
    "--lattice": "square, triangular or honeycomb (spin models).  [default: square]",
    "--anisotropy": "A factor on the links of each direction, like 1,0.5.",
}
_NUMERICS = {
    "--shape": "The lattice, like 64x64x4, 16^3, 2^20x2^20, inf^3 or infxinfx4.",
    "--bond-dim -D": "States kept on a link.  [default: 16"
    + "".join(f"; {e.usual_bond_dim} for {n}" for n, e in SCHEMES.items() if e.usual_bond_dim != 16)
    + "]",
    "--rtol": "Choose the scheme and raise D until the error bars are this small, relatively.",
    "--max-seconds": "The same, for at most this long a point.  [default: 600, with --rtol]",
    "--chi": "The same as -D, or as --environment-dim for a scheme that has one.",
    "--scheme": f"{', '.join(SCHEMES)}, a file.py[:Class], or auto for the best on this lattice.  "
    f"[default: {GENERAL}]",
    "--truncator": f"For {GENERAL}: superq, superq_interlaced, isq, xie, hosvd, hosvd_interlaced, "
    "hooi, projective, oblique.  [default: superq]",
    "--observables": f"all, or any of {', '.join(QUANTITIES)}; and d_NAME and d2_NAME, the "
    "derivatives of ln_z in a coupling.",
    "--method": "How to differentiate: auto, backprop, forward, impurity, finite_difference.",
    "--order": f"Blocking order of {GENERAL}: auto, cyclic, adaptive, or directions like 2,0,1. "
    "For an expansion, the same as -D.",
    "--tolerance": "Keep fewer states where they discard at most this weight.",
    **{f"--{name.replace('_', '-')}": text for name, text in OPTIONS.items()},
    "--slice-bytes": "Memory for one slice of a contraction.",
    "--device": "cpu, cuda or cuda:N.  [default: cpu]",
    "--dtype": "float64 or float32.  [default: float64]",
}
_TARGET = "rtol", "max-seconds"
JSON = click.Option(["--json", "as_json"], is_flag=True, help="Print JSON instead of a table.")
_SET = click.Option(
    ["--set", "extra"], multiple=True, metavar="NAME=VALUE", help="Any other argument of the model."
)
_CUBES = [
    click.Option(["--size", "-L"], help="In the place of --shape: the side of a square or cube."),
    click.Option(["--dim"], type=click.IntRange(min=1), help="With -L.  [default: 2]"),
]
_SYMMETRY = click.Option(
    ["--symmetry/--no-symmetry"], default=None, help="Use charge blocks and mirrors.  [default: on]"
)


def normalized(token: str) -> str:
    """A command or an option, in any letter case, and with - or _."""
    return token.lower().replace("_", "-")


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # -h alone asks for help, but before a number it is the field.
        args = [
            "--h"
            if word == "-h" and re.match(r"[-+\u2212(]?(\.?\d|pi\b|\u03c0)", following)
            else word
            for word, following in zip(args, [*args[1:], ""], strict=False)
        ]
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(order).items():
            is_single = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
            if count > 1 and is_single:
                last = values[str(option.name)]
                say(f"Note: {option.opts[0]} is given {count} times; taking {last}", err=True)
        return super().parse_args(ctx, args)


def study_options(*without: str, target: bool = False) -> list[click.Parameter]:
    """All but those named. Only a command with a `target` takes --rtol and --max-seconds."""
    left_out = without if target else (*without, *_TARGET)

    def declared(table: dict[str, str]) -> list[click.Option]:
        return [
            click.Option(names.split(), help=text)
            for names, text in table.items()
            if names.split()[0][2:] not in left_out
        ]

    model = click.Argument(["model"])
    cubes = [] if "shape" in without else _CUBES
    return [model, *declared(_MODEL), _SET, *cubes, *declared(_NUMERICS), _SYMMETRY, JSON]
