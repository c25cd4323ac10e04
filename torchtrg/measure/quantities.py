"""Each observable as a formula in the derivatives of z = ln Z / V."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from torch import Tensor

from torchtrg.tensors.autodiff import in_double

TILT = "tilt"
"""Stands beside the couplings: a chemical potential along the first direction.

It equals an imaginary twist spread evenly over the lattice. The frames follow it, whereas a twist
at the boundary would only count the windings that the last truncations happen to keep.
"""


@dataclass(frozen=True)
class Point:
    """z at one set of couplings; `derivatives[name][k - 1]` is the k-th derivative in `name`.

    length: the correlation length, which is no derivative, if it was asked for.
    cell: the sites for each cell of `shape`.
    """

    z: Tensor
    derivatives: Mapping[str, list[Tensor]]
    couplings: Mapping[str, Tensor]
    shape: tuple[float, ...]
    length: Tensor | None = None
    cell: int = 1

    @property
    def beta(self) -> Tensor:
        return self.couplings["beta"]

    def d(self, name: str, order: int = 1) -> Tensor:
        return self.derivatives[name][order - 1]


@dataclass(frozen=True)
class Quantity:
    """needs: the order of derivative in each coupling. over_beta: the formula divides by beta."""

    needs: Mapping[str, int]
    formula: Callable[[Point], Tensor]
    over_beta: bool = False


def _entropy(p: Point) -> Tensor:
    return p.z - sum(
        p.couplings[name] * p.d(name) for name in ("beta", "mu") if name in p.couplings
    )


def _binder(p: Point) -> Tensor:
    """1 - <M^4> / (3 <M^2>^2), with the moments from the cumulants of M."""
    volume = float(p.cell * math.prod(p.shape))
    k1, k2, k3, k4 = (in_double(p.d("h", k)) / volume ** (k - 1) for k in (1, 2, 3, 4))
    fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
    return (1 - fourth / (3 * (k2 + k1**2) ** 2)).to(p.z.dtype)


def _length(p: Point) -> Tensor:
    assert p.length is not None
    return p.length


_MAGNETIZATION = Quantity({"beta": 0, "h": 1}, lambda p: p.d("h") / p.beta, over_beta=True)
QUANTITIES = {
    "ln_z": Quantity({}, lambda p: p.z),
    "free_energy": Quantity({"beta": 0}, lambda p: -p.z / p.beta, over_beta=True),
    "energy": Quantity({"beta": 1}, lambda p: -p.d("beta")),
    "entropy": Quantity({"beta": 1}, _entropy),
    "specific_heat": Quantity({"beta": 2}, lambda p: p.beta**2 * p.d("beta", 2)),
    "magnetization": _MAGNETIZATION,
    "susceptibility": Quantity({"beta": 0, "h": 2}, lambda p: p.d("h", 2) / p.beta, over_beta=True),
    "density": Quantity({"mu": 1}, lambda p: p.d("mu")),
    "number_susceptibility": Quantity({"mu": 2}, lambda p: p.d("mu", 2)),
    "condensate": Quantity({"mass": 1}, lambda p: p.d("mass")),
    "topological_charge": Quantity({"theta": 1}, lambda p: -p.d("theta")),
    "topological_susceptibility": Quantity({"theta": 2}, lambda p: -p.d("theta", 2)),
    "binder": Quantity({"beta": 0, "h": 4}, _binder, over_beta=True),
    "helicity_modulus": Quantity(
        {"beta": 0, TILT: 2}, lambda p: p.d(TILT, 2) / p.beta, over_beta=True
    ),
    "spontaneous_magnetization": _MAGNETIZATION,
    "correlation_length": Quantity({}, _length),
}
ON_REQUEST = ("binder", "helicity_modulus", "spontaneous_magnetization", "correlation_length")
# A coupling of another model may have the same name, and another meaning.
_OF_SOME_MODELS = ("condensate", "topological_charge", "topological_susceptibility")


def available(couplings: Mapping[str, object], own: Collection[str] = ()) -> list[str]:
    """The standard observables of a model with these couplings and `own_observables`."""
    return [
        n
        for n, q in QUANTITIES.items()
        if (n in own or n not in (*ON_REQUEST, *_OF_SOME_MODELS))
        and q.needs.keys() <= couplings.keys()
    ]


def orders_for(names: list[str], couplings: Mapping[str, object]) -> dict[str, int]:
    """The highest derivative that these observables need in each coupling."""
    orders = {"mu": 1} if "entropy" in names and "mu" in couplings else {}
    for name in names:
        quantity = QUANTITIES[name]
        if missing := quantity.needs.keys() - couplings.keys() - {TILT}:
            raise ValueError(
                f"{name} needs the coupling {min(missing)}, which this input lacks; "
                f"choose from: {', '.join(available(couplings))}"
            )
        if quantity.over_beta and couplings["beta"] == 0:
            raise ValueError(f"{name} divides by beta, which is 0; try beta = 1e-6")
        for coupling, order in quantity.needs.items():
            orders[coupling] = max(order, orders.get(coupling, 0))
    return {coupling: order for coupling, order in sorted(orders.items()) if order}
