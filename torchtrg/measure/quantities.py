"""Each observable as a formula in the derivatives of z = ln Z / V.

To add one, give it a line in `QUANTITIES`; the command line, the results files and the plots read
that table. Only an observable that needs a run with other settings, as the Binder cumulant does,
also needs a line in `observables.measure`. This file does not import torch, so that the command
line's help need not.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

from torchtrg import checks

if TYPE_CHECKING:
    from torch import Tensor

TILT = "imaginary twist"
"""Stands beside the couplings: a chemical potential along the first direction.

It equals an imaginary twist spread evenly over the lattice. The frames follow it, whereas a twist
at the boundary would only count the windings that the last truncations happen to keep.
"""
_DERIVATIVE = re.compile(r"d(2?)_(\w+)")


@dataclass(frozen=True)
class Derivatives:
    """z at one set of couplings, and its derivatives there.

    Attributes:
        by_coupling: For each coupling, the derivatives in it from the first on.
        volume: The number of sites.
        length: The correlation length, which is no derivative, if it was asked for.
    """

    z: Tensor
    by_coupling: Mapping[str, list[Tensor]]
    couplings: Mapping[str, Tensor]
    volume: float
    length: Tensor | None = None

    @property
    def beta(self) -> Tensor:
        return self.couplings["beta"]

    def d(self, name: str, order: int = 1) -> Tensor:
        return self.by_coupling[name][order - 1]


@dataclass(frozen=True)
class Quantity:
    """How an observable is computed.

    Attributes:
        label: What the axis of a plot says.
        needs: The highest derivative in each coupling. {"beta": 0} says that it divides by beta.
        given: When it comes without being asked for: "always" if the model has the couplings,
            "never", or if the model lists it among its "own" observables.
        is_proportional: Whether it is a multiple of its one derivative. It is then checked against
            the bounds on that derivative, and against its round-off.
    """

    label: str
    needs: Mapping[str, int]
    formula: Callable[[Derivatives], Tensor]
    given: Literal["always", "never", "own"] = "always"
    is_proportional: bool = False

    @property
    def order(self) -> int:
        return max(self.needs.values(), default=0)

    def fits(self, couplings: Collection[str]) -> bool:
        return self.needs.keys() <= {*couplings, TILT}


def _entropy(p: Derivatives) -> Tensor:
    return p.z - sum(p.couplings[n] * p.d(n) for n in ("beta", "mu") if n in p.couplings)


def _binder(p: Derivatives) -> Tensor:
    """1 - <M^4> / (3 <M^2>^2), with the moments from the cumulants of M, in double precision."""
    from torchtrg.tensors.autodiff import in_double

    k1, k2, k3, k4 = (in_double(p.d("h", k)) / float(p.volume) ** (k - 1) for k in (1, 2, 3, 4))
    fourth = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
    return (1 - fourth / (3 * (k2 + k1**2) ** 2)).to(p.z.dtype)


def _length(p: Derivatives) -> Tensor:
    assert p.length is not None
    return p.length


_linear = partial(Quantity, is_proportional=True)
QUANTITIES = {
    "ln_z": Quantity(r"$\ln Z\,/\,V$", {}, lambda p: p.z),
    "free_energy": Quantity("free energy $f$", {"beta": 0}, lambda p: -p.z / p.beta),
    "energy": _linear("energy $e$", {"beta": 1}, lambda p: -p.d("beta")),
    "entropy": Quantity("entropy $s$", {"beta": 1}, _entropy),
    "specific_heat": _linear(
        "specific heat $c$", {"beta": 2}, lambda p: p.beta**2 * p.d("beta", 2)
    ),
    "magnetization": _linear("magnetization $m$", {"beta": 0, "h": 1}, lambda p: p.d("h") / p.beta),
    "susceptibility": _linear(
        r"susceptibility $\chi$", {"beta": 0, "h": 2}, lambda p: p.d("h", 2) / p.beta
    ),
    "density": _linear("density $n$", {"mu": 1}, lambda p: p.d("mu")),
    "number_susceptibility": _linear(
        r"$\partial n\,/\,\partial\mu$", {"mu": 2}, lambda p: p.d("mu", 2)
    ),
    # These three are "own", since another model's mass or theta may mean something else.
    "condensate": _linear(
        r"condensate $\partial z\,/\,\partial m$", {"mass": 1}, lambda p: p.d("mass"), "own"
    ),
    "topological_charge": _linear(
        "topological charge $q$", {"theta": 1}, lambda p: -p.d("theta"), "own"
    ),
    "topological_susceptibility": _linear(
        r"topological susceptibility $\chi_t$", {"theta": 2}, lambda p: -p.d("theta", 2), "own"
    ),
    "binder": Quantity("Binder cumulant $U_4$", {"beta": 0, "h": 4}, _binder, "never"),
    "helicity_modulus": _linear(
        r"helicity modulus $\Upsilon$",
        {"beta": 0, TILT: 2},
        lambda p: p.d(TILT, 2) / p.beta,
        "never",
    ),
    "spontaneous_magnetization": _linear(
        "spontaneous magnetization $m_0$", {"beta": 0, "h": 1}, lambda p: p.d("h") / p.beta, "never"
    ),
    "correlation_length": Quantity(r"correlation length $\xi$", {}, _length, "never"),
}


def quantity(name: str) -> Quantity:
    """A named observable; or d_NAME or d2_NAME, a derivative of z in the coupling NAME.

    Raises:
        ValueError: The name is neither.
    """
    if not (match := _DERIVATIVE.fullmatch(str(name))):
        return QUANTITIES[checks.known("observable", name, [*QUANTITIES, "d_NAME", "d2_NAME"])]
    coupling, order = match[2], int(match[1] or 1)
    return _linear("", {coupling: order}, lambda p: p.d(coupling, order), "never")


def derivative_names(couplings: Collection[str]) -> list[str]:
    return [f"{prefix}_{name}" for name in couplings for prefix in ("d", "d2")]


def available(couplings: Collection[str], own: Collection[str] = ()) -> list[str]:
    """What a model with these couplings and `own_observables` gives without being asked."""
    fitting = (name for name, each in QUANTITIES.items() if each.fits(couplings))
    named = [name for name in fitting if name in own or QUANTITIES[name].given == "always"]
    return named + [name for name in derivative_names(couplings) if name in own]


def orders_for(names: list[str], couplings: Mapping[str, object]) -> dict[str, int]:
    """The highest derivative that these observables need in each coupling."""
    orders = {"mu": 1} if "entropy" in names and "mu" in couplings else {}
    for name in names:
        needs = quantity(name).needs
        if missing := needs.keys() - {*couplings, TILT}:
            raise ValueError(
                f"{name} needs the coupling {min(missing)}, which this input lacks; "
                f"choose from: {', '.join(available(couplings) + derivative_names(couplings))}"
            )
        if needs.get("beta") == 0 and couplings["beta"] == 0:
            raise ValueError(f"{name} divides by beta, which is 0; try beta = 1e-6")
        for coupling, order in needs.items():
            orders[coupling] = max(order, orders.get(coupling, 0))
    return {coupling: order for coupling, order in sorted(orders.items()) if order}
