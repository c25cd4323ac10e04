"""The words and symbols of a figure."""

import math
from collections.abc import Sequence

from torchtrg import scheme_table
from torchtrg.measure.quantities import quantity
from torchtrg.studies import values
from torchtrg.studies.catalog import NO_TRUNCATOR
from torchtrg.studies.figures.tables import TEMPERATURE
from torchtrg.studies.files.results import Row
from torchtrg.studies.study import CHOSEN_BY_CONVERGE, NUMERICS

_SYMBOLS = {
    "beta": r"$\beta$",
    "temperature": "$T$",
    TEMPERATURE: "$T$",
    "mu": r"$\mu$",
    "eta": r"$\eta$",
    "lam": r"$\lambda$",
    "kappa": r"$\kappa$",
    "theta": r"$\theta$",
    "mass": "$m$",
    "g2": "$g^2$",
    "l_max": r"$l_\mathrm{max}$",
    "n_max": r"$n_\mathrm{max}$",
    "bond_dim": "$D$",
    **{letter: f"${letter}$" for letter in "abchq"},
}
_NAMES = {
    **{name: name.title() for name in ("ising", "potts", "clock", "xie", "projective", "oblique")},
    **{name: name.upper() for name in ("isq", "hosvd", "hooi")},
    **{name: entry.title for name, entry in scheme_table.SCHEMES.items()},
    "o2": "O(2)",
    "o3": "O(3)",
    "zn_gauge": "$Z_q$ gauge",
    "gauge_higgs": "gauge-Higgs",
    "gross_neveu": "Gross-Neveu",
    "phi4": r"$\phi^4$",
    "complex_phi4": r"complex $\phi^4$",
    "six_vertex": "six-vertex",
    "superq": "SuperQ",
}
_UNSAID = None, NO_TRUNCATOR


def label(name: str) -> str:
    return _SYMBOLS.get(name) or _plain(name)


def observable_label(name: str) -> str:
    if (own := quantity(name)).label:
        return own.label
    ((coupling, order),) = own.needs.items()
    power = "\u00b2" * (order - 1)
    return f"\u2202{power}$z$ / \u2202{label(coupling)}{power}"


def words(row: Row, names: Sequence[str]) -> str:
    """What these columns of a row say. A row that has its temperature says that for beta."""
    names = [TEMPERATURE if n == "beta" and row.get(TEMPERATURE) else n for n in names]
    return ", ".join(_word(name, row[name]) for name in names if row[name] not in _UNSAID)


def title(rows: Sequence[Row], inputs: Sequence[str], x: str) -> str:
    """The inputs that all rows share, on a line for the physics and one for the numerics."""
    shared, rows = {}, [row for row in rows if row["status"] == "ok"]
    for name in inputs:
        found = {row[name] for row in rows} - {NO_TRUNCATOR}
        if name != x and len(found) == 1 and (name, *found) != ("h", 0):
            shared[name] = found.pop()
    chosen = [name for name in CHOSEN_BY_CONVERGE if name not in inputs]
    shared |= {n: rows[0][n] for n in chosen if all(row[n] == rows[0][n] for row in rows)}
    numerics = words(shared, [name for name in CHOSEN_BY_CONVERGE if name in shared])
    if x != "bond_dim" and "bond_dim" not in shared:
        dims = sorted({row["bond_dim"] for row in rows})
        numerics = ", ".join(filter(None, [numerics, f"$D$ = {dims[0]} to {dims[-1]}"]))
    physics = words(rows[0] | shared, [name for name in shared if name not in NUMERICS])
    return "\n".join(filter(None, [physics, numerics]))


def _word(name: str, value: object) -> str:
    if name == "shape":
        sides = (_side(side) for side in values.shape(value))
        return "$" + r" \times ".join(sides) + "$"
    if isinstance(value, str):
        return _NAMES.get(value) or _plain(value.removeprefix("__main__:"))
    return f"{label(name)} = {value:.6g}".replace("-", "\u2212")


def _side(side: float) -> str:
    if side == math.inf:
        return r"\infty"
    power = int(side).bit_length() - 1
    return f"2^{{{power}}}" if side == 2**power > 4096 else str(side)


def _plain(text: object) -> str:
    """Users' text must not be read as mathematics."""
    return str(text).replace("_", " ").replace("$", r"\$")
