"""A study: the grid of points to compute, and the settings that they share."""

from __future__ import annotations

import inspect
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtrg import checks
from torchtrg.measure.infinite import check_names
from torchtrg.measure.observables import METHODS
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import QUANTITIES, available, orders_for
from torchtrg.schemes import Scheme
from torchtrg.studies import catalog, values
from torchtrg.studies.files.text import key
from torchtrg.studies.study_file import read_study_file

Point = dict[str, Any]
"""The model's arguments, then the shape, scheme, truncator, bond_dim and method of one run."""
NUMERICS = ("scheme", "truncator", "bond_dim", "method")
NO_TRUNCATOR = "none"
_DEFAULTS: dict[str, Any] = {
    "shape": None,
    "bond_dim": None,
    "scheme": "hotrg",
    "truncator": None,
    "method": "auto",
    "observables": None,
    "order": "auto",
    "tolerance": None,
    "symmetry": True,
    "anisotropy": None,
    "dtype": "float64",
    "device": "cpu",
    "slice_bytes": None,
    "out": None,
}
_SCHEME_OPTIONS = ("link_dim", "max_sweeps", "environment_dim", "max_iterations")
"""Whole numbers that go to the schemes that take them."""
_DEFAULTS |= dict.fromkeys(_SCHEME_OPTIONS)


class Study:
    """A grid of points to compute, and the settings that they share.

    The points are all combinations of the values given for the model's arguments, and for `shape`,
    `bond_dim`, `scheme`, `truncator` and `method`.

        Study("o2", beta=0.9, mu="0:1:12", shape="32x32", bond_dim=[12, 16], observables="density")

    Args:
        model: The name of a built-in model, a Python file with a model of your own, or a .npy, .npz
            or .pt file with a site tensor.
        **settings: Named as the options of `torchtrg scan`. A list may be a Python list or text
            like "a,b,c", and a model's argument also a range "start:stop:count".

    Raises:
        ValueError: A setting is unknown, missing or malformed, or would fail at every point.
    """

    def __init__(self, model: str | os.PathLike[str], **settings: Any) -> None:
        self.source = catalog.find_source(os.fspath(model))
        names = {key(name): name for name in [*self.source.defaults, *_DEFAULTS]}
        given = {
            names[checks.known("setting", key(name), names)]: value
            for name, value in settings.items()
            if value is not None
        }
        given = self.source.defaults | _DEFAULTS | given
        for name, value in given.items():
            if value is inspect.Parameter.empty or (name == "shape" and value is None):
                raise ValueError(f"{self.source.name} needs a value for {name}")

        self.dtype = checks.known("dtype", key(given["dtype"]), catalog.DTYPES)
        self.device = catalog.find_device(str(given["device"]))
        self.symmetry = values.boolean("symmetry", given["symmetry"])
        self.order = _order(given["order"])
        self.tolerance = _optional(given["tolerance"], lambda x: checks.tolerance(values.number(x)))
        self.anisotropy = _optional(given["anisotropy"], _factors)
        self.slice_bytes = _optional(given["slice_bytes"], lambda x: values.whole("slice_bytes", x))
        self.out = _optional(given["out"], lambda x: Path(str(x).strip()))

        def named(kind: str, known: Any, default: str | None = None) -> list[str]:
            return values.listed(
                given[kind] or default, lambda x: checks.known(kind, key(x), known)
            )

        self.axes: dict[str, list[Any]] = {
            name: _of_setting(name, given[name])
            for name in self.source.defaults
            if given[name] is not None
        }
        self.axes["shape"] = values.shapes(given["shape"])
        self.methods = named("method", ["auto", *METHODS])
        self.algorithms = [
            (scheme, truncator)
            for scheme in named("scheme", catalog.SCHEMES)
            for truncator in (
                named("truncator", catalog.TRUNCATORS, "superq")
                if scheme == "hotrg"
                else [NO_TRUNCATOR]
            )
        ]
        if given["truncator"] and all(scheme != "hotrg" for scheme, _ in self.algorithms):
            raise ValueError("only the scheme hotrg takes a truncator; leave one of them out")
        kinds = [catalog.SCHEMES[scheme] for scheme, _ in self.algorithms]
        if given["bond_dim"] is None:
            given["bond_dim"] = min(kind.usual_bond_dim for kind in kinds)
        self.bond_dims = values.listed(given["bond_dim"], lambda x: values.whole("bond_dim", x))
        self.options = {
            n: values.whole(n, given[n]) for n in _SCHEME_OPTIONS if given[n] is not None
        }
        for name in self.options:
            if not any(_takes(kind, name) for kind in kinds):
                takers = [n for n, kind in catalog.SCHEMES.items() if _takes(kind, name)]
                raise ValueError(f"only the scheme {takers[0]} takes {name}; leave one of them out")
        values.check_count(len(self))

        first = self.problem(next(iter(self)))
        chosen = named("observables", QUANTITIES) if given["observables"] else None
        self.observables = chosen or self._usual_observables(first)
        self._check_ahead(first)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> Study:
        """The study in a file. Paths in it are relative to the file."""
        return cls(**read_study_file(Path(path)) | overrides)

    def __len__(self) -> int:
        lists = [*self.axes.values(), self.algorithms, self.bond_dims, self.methods]
        return math.prod(map(len, lists))

    def __iter__(self) -> Iterator[Point]:
        numerics = [
            (*algorithm, bond_dim, method)
            for algorithm in self.algorithms
            for bond_dim in self.bond_dims
            for method in self.methods
        ]
        for physics in itertools.product(*self.axes.values()):
            for choice in numerics:
                yield dict(zip(self.inputs, (*physics, *choice), strict=True))

    @property
    def inputs(self) -> list[str]:
        return [*self.axes, *NUMERICS]

    @property
    def shared(self) -> dict[str, Any]:
        """The settings that change results but are the same at every point."""
        names = ("observables", "order", "tolerance", "symmetry", "anisotropy", "dtype")
        arguments = [name for name in self.axes if name != "shape"] or None
        shared = {name: getattr(self, name) for name in names}
        return {"arguments": arguments, "source": self.source.digest} | shared | self.options

    def problem(self, point: Point, *, distributed: bool = False) -> Problem:
        arguments = {name: point[name] for name in self.axes if name != "shape"}
        if self.anisotropy is not None:
            arguments["anisotropy"] = self.anisotropy
        dtype = catalog.DTYPES[self.dtype]
        model = self.source.build(arguments, len(point["shape"]), self.device, dtype)
        return Problem(model, self._scheme(point, distributed), point["shape"])

    def _scheme(self, point: Point, distributed: bool = False) -> Scheme:
        options = {name: getattr(self, name) for name in ("tolerance", "symmetry", "slice_bytes")}
        if point["truncator"] != NO_TRUNCATOR:
            options |= {"truncator": catalog.TRUNCATORS[point["truncator"]](), "order": self.order}
        kind = catalog.SCHEMES[point["scheme"]]
        options |= {name: value for name, value in self.options.items() if _takes(kind, name)}
        return kind(point["bond_dim"], distributed=distributed, **options)

    def _usual_observables(self, first: Problem) -> list[str]:
        """Derivatives in a field cost the dense path, so they come unasked only if it is on."""
        has_field = any(self.axes.get("h", []))
        return [
            n for n in available(first.couplings) if has_field or "h" not in QUANTITIES[n].needs
        ]

    def _check_ahead(self, first: Problem) -> None:
        """Whatever would fail at every point of a shape or scheme fails now."""
        orders_for(self.observables, dict.fromkeys(first.couplings, 1))
        for shape, (scheme, truncator) in itertools.product(self.axes["shape"], self.algorithms):
            built = self._scheme({"scheme": scheme, "truncator": truncator, "bond_dim": 1})
            built.check_lattice(shape)
            check_names(replace(first, scheme=built, shape=shape), self.observables)


def _takes(kind: type[Scheme], option: str) -> bool:
    return option in inspect.signature(kind).parameters


def _optional(given: Any, parse: Any) -> Any:
    return None if given is None else parse(given)


def _of_setting(name: str, given: Any) -> list[Any]:
    try:
        found = values.numbers_or_ranges(given)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return [values.whole_if_possible(value) for value in found]


def _order(given: Any) -> str | list[int]:
    parts = given.split(",") if isinstance(given, str) else given
    if isinstance(parts, list | tuple) and all(str(part).strip().isdigit() for part in parts):
        return [int(part) for part in parts]
    return key(given)


def _factors(given: Any) -> list[float]:
    parts = given.split(",") if isinstance(given, str) else given
    factors = [
        values.number(part) for part in (parts if isinstance(parts, list | tuple) else [parts])
    ]
    if any(factor.imag for factor in factors):
        raise ValueError("a study takes real factors for anisotropy")
    return [factor.real for factor in factors]
