"""A study: the grid of points to compute, and the settings that they share."""

from __future__ import annotations

import inspect
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import collected, warn_caller
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.critical import means_temperature
from torchtrg.measure.infinite import check_names
from torchtrg.measure.methods import METHODS
from torchtrg.measure.problem import RUN_FAILURES, Problem
from torchtrg.measure.quantities import QUANTITIES, derivative_names, orders_for, quantity
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.scheme_table import Builder, Choice
from torchtrg.schemes.protocol import BaseScheme, Shape
from torchtrg.schemes.protocol.scheme import adjusted, at_size, first_state, options_of
from torchtrg.studies import catalog, values
from torchtrg.studies.catalog import DTYPES, NO_TRUNCATOR
from torchtrg.studies.study_file import read_study_file
from torchtrg.studies.text import key

Point = dict[str, Any]
"""The model's arguments, then the shape, scheme, truncator, bond_dim and method of one run.

In a study of several models the model comes first, and an argument that it lacks is None.
"""
NUMERICS = ("scheme", "truncator", "bond_dim", "method")
CHOSEN_BY_CONVERGE = NUMERICS[:3]
_TEMPERATURE = "1 / beta"  # stands for that setting, under a name that no argument can have
_DEFAULTS: dict[str, Any] = {
    "shape": None,
    "bond_dim": None,
    "rtol": None,
    "max_seconds": None,
    "scheme": None,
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
_DEFAULTS |= dict.fromkeys(scheme_table.OPTIONS)


class Study:
    """A grid of points to compute, and the settings that they share.

    The points are all combinations of the models, of the values given for each one's arguments, and
    of those for `shape`, `bond_dim`, `scheme`, `truncator` and `method`.

        Study("o2", beta=0.9, mu="0:1:12", shape="32x32", bond_dim=[12, 16], observables="density")
        Study("clock,o2", q=[5, 6, 8], temperature="0.5:1.5:11", shape="32x32")

    Args:
        model: The name of a built-in model, a class of your own or a Python file with one, or a
            .npy, .npz, .pt or .pth file with a site tensor; or a list of these. Each takes the
            arguments and the observables that it has.
        **settings: Named as the options of `torchtrg scan`. A list may be a Python list or text
            like "a,b,c". A model's argument and `bond_dim` may also be a range "start:stop:count",
            or "start:stop:count:log". With `rtol` or `max_seconds`, each point is a run of
            `converge`. `scheme` may also be a class of your own, or a Python file with one; or
            "auto", for the one that `converge` would try first.

    Raises:
        ValueError: A setting is unknown, missing or malformed, or would fail at every point.

    Warns:
        UserWarning: None of the schemes uses an option that is given.
    """

    def __init__(
        self, model: str | os.PathLike[str] | type | Sequence[Any], **settings: Any
    ) -> None:
        self.sources = catalog.find_sources(model)
        self.source = self.sources[0]
        arguments = list(dict.fromkeys(name for s in self.sources for name in s.defaults))
        given = _DEFAULTS | _with_size_as_bond_dim(_by_known_names(settings, arguments))
        self._axes_of = {source.name: _axes(source, given) for source in self.sources}
        if given["shape"] is None:
            raise ValueError(f"{self.source.name} needs a value for shape")

        self.target = _target(given)
        is_auto = isinstance(given["scheme"], str) and key(given["scheme"]) == "auto"
        given["scheme"] = None if is_auto else given["scheme"]
        self.scheme_is_fixed = bool(given["scheme"] or given["truncator"])
        self.chooses_scheme = self.target is not None and not self.scheme_is_fixed
        self.by_temperature = any(_is_temperature(name, settings, arguments) for name in settings)
        self.dtype = checks.known("dtype", key(given["dtype"]), DTYPES)
        self.device = catalog.find_device(str(given["device"]))
        self.symmetry = values.boolean("symmetry", given["symmetry"])
        self.order = _order(given["order"])
        self.tolerance = checks.share("tolerance", _optional(given["tolerance"], values.number))
        self.anisotropy = _optional(given["anisotropy"], _factors)
        self.slice_bytes = _optional(given["slice_bytes"], lambda x: values.whole("slice_bytes", x))
        self.out = _optional(given["out"], lambda x: Path(str(x).strip()))

        self.axes: dict[str, list[Any]] = {}
        for name in arguments:
            if union := [x for own in self._axes_of.values() for x in own.get(name, ())]:
                self.axes[name] = list(dict.fromkeys(union))
        self.axes["shape"] = values.shapes(given["shape"])
        self.methods = values.named("method", given["method"], ["auto", *METHODS])
        if not (self.scheme_is_fixed or self.chooses_scheme) and (
            is_auto or _asks_for_correlation_length(given)
        ):
            given["scheme"], self.scheme_is_fixed = self.best_scheme(), True
        self._take_schemes(given)
        values.check_count(len(self))

        firsts = [self.problem(next(self.points_of(source))) for source in self.sources]
        couplings = [name for first in firsts for name in first.couplings]
        wishes = given["observables"]
        known = [*QUANTITIES, *derivative_names(couplings)]
        if wishes and key(wishes) != "all":
            self.observables = values.named("observables", wishes, known)
        else:
            each = map(self._all_observables if wishes else self._usual_observables, firsts)
            self.observables = sorted({n for names in each for n in names}, key=known.index)
        # Whatever would fail at every point of a shape or scheme fails now.
        orders_for(self.observables, dict.fromkeys(couplings, 1))
        self._check_lattices(firsts[0], self.observables)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> Study:
        """The study in a file. Paths in it are relative to the file."""
        return cls(**read_study_file(Path(path)) | overrides)

    def __repr__(self) -> str:
        varied = ", ".join(f"{len(axis)} of {name}" for name, axis in self.axes.items())
        models = ", ".join(source.name for source in self.sources)
        return f"<Study of {models} with {len(self)} points: {varied}>"

    def __len__(self) -> int:
        physics = sum(math.prod(map(len, own.values())) for own in self._axes_of.values())
        lists = [self.axes["shape"], self.algorithms, self.bond_dims, self.methods]
        return physics * math.prod(map(len, lists))

    def __iter__(self) -> Iterator[Point]:
        return itertools.chain.from_iterable(map(self.points_of, self.sources))

    @property
    def inputs(self) -> list[str]:
        return [*["model"] * (len(self.sources) > 1), *self.axes, *NUMERICS]

    @property
    def identifying(self) -> list[str]:
        """The inputs that tell two rows apart. A run to an accuracy chooses the others."""
        return [
            name for name in self.inputs if self.target is None or name not in CHOSEN_BY_CONVERGE
        ]

    @property
    def shared(self) -> dict[str, Any]:
        """The settings that change results but are the same at every point."""
        names = ("observables", "order", "tolerance", "symmetry", "anisotropy", "dtype")
        arguments = [name for name in self.axes if name != "shape"] or None
        files = [s.digest for s in self.sources] + [s.digest for s in self.schemes.values()]
        digests = "/".join(filter(None, files)) or None
        shared = {name: getattr(self, name) for name in names}
        if self.target is not None:
            shared |= asdict(self.target)
            shared["scheme"] = None if self.chooses_scheme else list(self.algorithms[0])
        return {"arguments": arguments, "source": digests} | shared | self.options

    def best_scheme(self) -> str:
        """The first that `converge` would try, of those that take all lattices and models."""
        shapes = self.axes["shape"]
        leads = (type(choice.lead(2)) for choice in scheme_table.preferred(shapes[0]))
        for found in map(catalog.find_scheme, leads):
            with suppress(*RUN_FAILURES), collected():
                for source, shape in itertools.product(self.sources, shapes):
                    point = {name: axis[0] for name, axis in self._axes_of[source.name].items()}
                    size = found.kind(2).traits(shape).sizes.first
                    first_state(found.kind(size), self._model(source, point, len(shape)), shape)
                return found.name
        return scheme_table.GENERAL

    def choices(self, point: Point) -> list[Choice]:
        """The schemes that a run to the study's accuracy may take, as `converge` wants them."""

        def named(size: int) -> BaseScheme:
            return self.scheme(point | {"bond_dim": size})

        def configured(build: Builder) -> Builder:
            return lambda size: adjusted(build(size), **self._common_options)

        if not self.chooses_scheme:
            return [scheme_table.with_check(named, point["shape"])]
        return [choice.changed(configured) for choice in scheme_table.preferred(point["shape"])]

    def scheme(self, point: Point) -> BaseScheme:
        kind = self.schemes[point["scheme"]].kind
        options = {n: x for n, x in (self._common_options | self.options).items() if _uses(kind, n)}
        if point["truncator"] != NO_TRUNCATOR:
            options |= {"truncator": catalog.TRUNCATORS[point["truncator"]](), "order": self.order}
        return at_size(kind, point["bond_dim"], **options)

    def source_of(self, point: Point) -> catalog.Source:
        return next(s for s in self.sources if s.name == point.get("model", s.name))

    def arguments(self, point: Point) -> dict[str, Any]:
        """Those that the point's model has."""
        return {name: point[name] for name in self._axes_of[self.source_of(point).name]}

    def observables_of(self, problem: Problem) -> list[str]:
        """Those that a point's model has the couplings and the symmetry for."""
        if len(self.sources) == 1:
            return self.observables
        return [name for name in self.observables if _can_have(problem, name)]

    def problem(self, point: Point, *, distributed: bool = False) -> Problem:
        model = self._model(self.source_of(point), self.arguments(point), len(point["shape"]))
        scheme = adjusted(self.scheme(point), distributed=distributed)
        return Problem(model, scheme, point["shape"])

    def _model(self, source: catalog.Source, arguments: dict[str, Any], dim: int) -> ModelLike:
        if self.anisotropy is not None:
            arguments = arguments | {"anisotropy": self.anisotropy}
        return source.build(arguments, dim, self.device, DTYPES[self.dtype])

    def _take_schemes(self, given: dict[str, Any]) -> None:
        """Set the schemes, their truncators, their bond dimensions and their own options."""
        found = values.listed(given["scheme"] or scheme_table.GENERAL, catalog.find_scheme)
        self.schemes = {each.name: each for each in found}
        truncators = values.named("truncator", given["truncator"] or "superq", catalog.TRUNCATORS)
        self.algorithms = [
            (name, truncator)
            for name, each in self.schemes.items()
            for truncator in (truncators if _uses(each.kind, "truncator") else [NO_TRUNCATOR])
        ]
        if self.target is not None and len(self.algorithms) > 1:
            raise ValueError("with rtol or max_seconds, give one scheme and truncator, or none")
        entries = (scheme_table.SCHEMES.get(name, scheme_table.Entry("")) for name in self.schemes)
        usual = min(entry.usual_bond_dim for entry in entries)
        sizes = usual if given["bond_dim"] is None else given["bond_dim"]
        self.bond_dims = values.wholes_or_ranges("bond_dim", sizes)
        named = (name for name in scheme_table.OPTIONS if given[name] is not None)
        self.options = {name: _option(name, given[name]) for name in named}
        for name in (*self.options, *["truncator"] * bool(given["truncator"])):
            if not any(_uses(each.kind, name) for each in found):
                takers = (n for n in scheme_table.SCHEMES if _uses(scheme_table.class_of(n), name))
                raise ValueError(
                    f"only the scheme {next(takers)} takes {name}; leave one of them out"
                )
        for name in (*self._common_options, *["order"] * (self.order != "auto")):
            needed = "truncator" if name == "order" else name  # an order of blocking comes with one
            if not any(_uses(each.kind, needed) for each in found):
                warn_caller(UserWarning(f"no scheme of this study uses {name}; leave it out"))

    def points_of(self, source: catalog.Source) -> Iterator[Point]:
        own = self._axes_of[source.name] | {"shape": self.axes["shape"], "model": [source.name]}
        axes: list[list[Any]] = [own.get(n, [None]) for n in self.inputs if n not in NUMERICS]
        axes += [self.algorithms, self.bond_dims, self.methods]
        for *given, algorithm, bond_dim, method in itertools.product(*axes):
            yield dict(zip(self.inputs, (*given, *algorithm, bond_dim, method), strict=True))

    @property
    def _common_options(self) -> dict[str, Any]:
        """The options of all schemes that are not at their defaults."""
        names = "tolerance", "symmetry", "slice_bytes"
        return {name: x for name in names if (x := getattr(self, name)) != _DEFAULTS[name]}

    def _usual_observables(self, first: Problem) -> list[str]:
        """Derivatives in a field cost the dense path, so they come unasked only if it is on."""
        has_field = any(self.axes.get("h", []))
        return [n for n in first.usual_observables if has_field or "h" not in quantity(n).needs]

    def _all_observables(self, first: Problem) -> list[str]:
        """Those that make sense on every lattice, and by every scheme, of the study."""

        def fits(name: str) -> bool:
            try:
                problems = self._check_lattices(first, [name])
            except ValueError:
                return False
            return name != "helicity_modulus" or all(p.traits.takes_site_tensors for p in problems)

        names = dict.fromkeys([*QUANTITIES, *first.usual_observables])
        return [name for name in names if _can_have(first, name) and fits(name)]

    def _check_lattices(self, first: Problem, names: list[str]) -> list[Problem]:
        """A problem for each lattice and scheme, once that has accepted these observables."""
        problems = []
        for shape, (scheme, truncator) in itertools.product(self.axes["shape"], self.algorithms):
            point = {"shape": shape, "scheme": scheme, "truncator": truncator, "bond_dim": 1}
            problems.append(replace(first, scheme=self.choices(point)[0].lead(1), shape=shape))
            problems[-1].scheme.check_lattice(shape)
            check_names(problems[-1], names)
        return problems


def _by_known_names(settings: dict[str, Any], arguments: list[str]) -> dict[str, Any]:
    """The settings that were given, in the library's spelling, and with beta for a temperature."""
    names = {key(name): name for name in [*arguments, *_DEFAULTS]}
    others = {"chi": "bond_dim", "d": "bond_dim"}
    others |= {"temperature": _TEMPERATURE, "t": _TEMPERATURE} if "beta" in names else {}
    given: dict[str, Any] = {}
    for typed, value in settings.items():
        if value is None:
            continue
        is_other = key(typed) in others.keys() - names.keys()
        name = others[key(typed)] if is_other else names[checks.known("setting", key(typed), names)]
        if name == _TEMPERATURE:
            name, value = "beta", _inverses(value)
        if name == "beta" and name in given:
            raise ValueError("beta and the temperature are both given; leave one of them out")
        given[name] = value
    return given


def _is_temperature(name: str, settings: dict[str, Any], arguments: list[str]) -> bool:
    return settings[name] is not None and means_temperature(key(name), list(map(key, arguments)))


def _asks_for_correlation_length(given: dict[str, Any]) -> bool:
    """That is the one observable which the default scheme cannot give."""
    return "correlation_length" in values.listed(given["observables"] or "", key)


def _with_size_as_bond_dim(given: dict[str, Any]) -> dict[str, Any]:
    """A scheme that is given alone may have a name of its own for its size, such as `order`."""
    entry = scheme_table.SCHEMES.get(key(str(given.get("scheme"))))
    if entry is None or entry.size == "bond_dim" or entry.size not in given:
        return given
    if "bond_dim" in given:
        raise ValueError(f"{entry.size} is the bond_dim of this scheme; leave one of them out")
    return {"bond_dim" if name == entry.size else name: value for name, value in given.items()}


def _target(given: dict[str, Any]) -> Target | None:
    rtol, seconds = (_optional(given[name], values.number) for name in ("rtol", "max_seconds"))
    if rtol is None and seconds is None:
        return None
    for name in ("bond_dim", "tolerance"):
        if given[name] is not None:
            raise ValueError(f"rtol and max_seconds choose the bond dimension; leave {name} out")
    return Target.of(rtol, seconds)


def _inverses(temperatures: Any) -> list[Any]:
    found = _of_setting("temperature", temperatures)
    if 0 in found:
        raise ValueError("a temperature of 0 has no beta; take a small one, like 0.05")
    return [1 / temperature for temperature in found]


def _axes(source: catalog.Source, given: dict[str, Any]) -> dict[str, list[Any]]:
    """The values of each argument that a model has."""
    own = {name: given.get(name, default) for name, default in source.defaults.items()}
    for name, value in own.items():
        if value is inspect.Parameter.empty:
            raise ValueError(f"{source.name} needs a value for {name}")
    return {name: _of_setting(name, value) for name, value in own.items() if value is not None}


def _can_have(problem: Problem, name: str) -> bool:
    if not quantity(name).fits(problem.couplings):
        return False
    return name != "helicity_modulus" or problem.model.has_continuous_symmetry()


def _uses(kind: type[BaseScheme], option: str) -> bool:
    return option in options_of(kind) and option not in kind.unused_options


def _option(name: str, given: Any) -> int | Shape:
    if name not in scheme_table.WITH_SIDES:
        return values.whole(name, given)
    try:
        return values.shape(given)
    except ValueError:
        raise ValueError(f"{name} must be whole sides, like 3x3, not {given!r}") from None


def _optional(given: Any, parse: Any) -> Any:
    return None if given is None else parse(given)


def _of_setting(name: str, given: Any) -> list[Any]:
    try:
        found = values.numbers_or_ranges(given)
    except ValueError as error:
        if words := values.WORDS.get(name):
            return values.named(name, given, words)
        raise ValueError(f"{name}: {error}") from None
    return [values.whole_if_possible(value) for value in found]


def _order(given: Any) -> str | list[int]:
    parts = given.split(",") if isinstance(given, str) else given
    if isinstance(parts, list | tuple) and all(str(part).strip().isdigit() for part in parts):
        return [int(part) for part in parts]
    return key(given)


def _factors(given: Any) -> list[float]:
    parts = given.split(",") if isinstance(given, str) else given
    factors = list(map(values.number, parts if isinstance(parts, list | tuple) else [parts]))
    if any(factor.imag for factor in factors):
        raise ValueError("a study takes real factors for anisotropy")
    return [factor.real for factor in factors]
