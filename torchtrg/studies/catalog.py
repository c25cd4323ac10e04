"""Models, truncators and schemes by name, and users' own from their files."""

import hashlib
import inspect
import io
import numbers
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import torch

from torchtrg import checks, models, scheme_table, truncators, user_files
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.schemes.protocol import BaseScheme
from torchtrg.studies.text import key
from torchtrg.tensors.site import checked_tensor, with_charges

MODELS: dict[str, type[models.Model]] = {
    "ising": models.Ising,
    "o2": models.O2,
    "potts": models.Potts,
    "clock": models.Clock,
    "phi4": models.Phi4,
    "complex_phi4": models.ComplexPhi4,
    "six_vertex": models.SixVertex,
    "o3": models.O3,
    "zn_gauge": models.ZNGauge,
    "gauge_higgs": models.GaugeHiggs,
    "gross_neveu": models.GrossNeveu,
}
TRUNCATORS: dict[str, Callable[[], truncators.Truncator]] = {
    "superq": truncators.SuperQ,
    "superq_interlaced": partial(truncators.SuperQ, interlaced=True),
    "isq": truncators.ISQ,
    "xie": truncators.Xie,
    "hosvd": truncators.HOSVD,
    "hosvd_interlaced": partial(truncators.HOSVD, interlaced=True),
    "hooi": truncators.HOOI,
    "projective": truncators.Projective,
    "oblique": truncators.Oblique,
}
NO_TRUNCATOR = "none"
DTYPES = {"float64": torch.float64, "float32": torch.float32}
_OTHER_NAMES = {"xy": "o2", "o(2)": "o2", "phi^4": "phi4", "sixvertex": "six_vertex"}
_OTHER_NAMES |= {"o(3)": "o3", "heisenberg": "o3", "zngauge": "zn_gauge"}
_OTHER_NAMES |= {"gaugehiggs": "gauge_higgs", "grossneveu": "gross_neveu"}
_OTHER_NAMES |= {"complexphi4": "complex_phi4"}
_TENSOR_FILES = (".npy", ".npz", ".pt", ".pth")
_NOT_NUMBERS = ("dim", "anisotropy")


@dataclass(frozen=True)
class Source:
    """Where a study's model comes from.

    name: a built-in name, or a file's name. digest: of that file, so that a change is noticed.
    defaults: the arguments of `build`; `inspect.Parameter.empty` where one is required.
    description: the model's docstring.
    """

    name: str
    digest: str | None
    defaults: dict[str, Any]
    build: Callable[[dict[str, Any], int, torch.device, torch.dtype], ModelLike]
    description: str = ""
    own_observables: tuple[str, ...] = ()


class NamedScheme(NamedTuple):
    """A scheme's class, its name in the rows of a results file, and a digest of a user's file."""

    kind: type[BaseScheme]
    name: str
    digest: str | None = None


def find_scheme(given: str | os.PathLike[str] | type[BaseScheme]) -> NamedScheme:
    """From a built-in name, a file.py[:Class], or a class."""
    if isinstance(given, type) and issubclass(given, BaseScheme):
        known = (name for name in scheme_table.SCHEMES if scheme_table.class_of(name) is given)
        return NamedScheme(given, next(known, key(f"{given.__module__}:{given.__name__}")))
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"a study takes a scheme's name, file or class, not {given!r}")
    if ".py" not in (text := os.fspath(given)).lower():
        name = checks.known("scheme", key(text), scheme_table.SCHEMES)
        return NamedScheme(scheme_table.class_of(name), name)
    path, member, digest = _located(text, "scheme")
    kind = _class_in(path, member, BaseScheme, "scheme", "BlockingScheme or BaseScheme")
    return NamedScheme(kind, key(f"{path.name}:{kind.__name__}"), digest)


def truncator_of(scheme: BaseScheme) -> str:
    own = repr(getattr(scheme, "truncator", None))
    return next((name for name, build in TRUNCATORS.items() if repr(build()) == own), NO_TRUNCATOR)


def is_file(model: str) -> bool:
    return model.strip().lower().endswith((".py", *_TENSOR_FILES)) or ".py:" in model.lower()


def find_sources(models: Any) -> list[Source]:
    """Of one model or class, of a list, or of text like 'ising,potts'."""
    if isinstance(models, str):
        is_one = Path(re.sub(r"(?<=\.py):\w+$", "", models)).is_file()  # its name may hold a comma
        models = [models] if is_one else models.split(",")
    given = models if isinstance(models, list | tuple) and models else [models]
    found = {(s.name, s.digest): s for s in map(find_source, given)}
    if len({name for name, _ in found}) < len(found):
        raise ValueError("two models have one name, so their rows would be alike; rename a file")
    return list(found.values())


def find_source(model: str | os.PathLike[str] | type[models.Model]) -> Source:
    if isinstance(model, type) and issubclass(model, models.Model):
        if known := [name for name, factory in MODELS.items() if factory is model]:
            return _of_class(known[0], None, model)
        return _of_class(key(f"{model.__module__}:{model.__name__}"), _code_digest(model), model)
    if not isinstance(model, str | os.PathLike):
        raise ValueError(f"a study takes a model's name, file or class, not {model!r}")
    if not is_file(model := os.fspath(model)):
        name = checks.known("model", _OTHER_NAMES.get(key(model), key(model)), MODELS)
        return _of_class(name, None, MODELS[name])
    path, member, digest = _located(model, "model")
    if path.suffix.lower() == ".py":
        factory = _class_in(path, member, models.Model, "model", "SpinModel or TensorModel")
        return _of_class(f"{path.name}:{factory.__name__}", digest, factory)
    tensor, charges, modulus = _read_tensor(path)

    def build(given: dict[str, Any], _: int, device: torch.device, dtype: torch.dtype) -> ModelLike:
        if given:
            raise ValueError(
                f"{path.name} is a site tensor, and takes no {min(given)}; leave it out"
            )
        placed = tensor.to(device, dtype.to_complex() if tensor.is_complex() else dtype)
        return placed if charges is None else with_charges(placed, charges, modulus=modulus)

    return Source(path.name, digest, {}, build)


def _located(text: str, noun: str) -> tuple[Path, str, str]:
    """The path and the class in a text like 'file.py:Class', and a digest of that file."""
    file, _, member = text.rpartition(":") if ".py:" in text.lower() else (text, "", "")
    if not (path := Path(file.strip()).expanduser()).is_file():
        raise ValueError(f"the {noun} file {path} does not exist")
    return path, member.strip(), hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _code_digest(factory: type) -> str:
    """Of the methods of a user's class, whose source a notebook does not keep."""

    def parts(value: object) -> Iterator[str]:
        code = getattr(getattr(value, "fget", value), "__code__", value)
        if isinstance(code, CodeType):
            yield repr((code.co_code, code.co_names))
            yield from (part for constant in code.co_consts for part in parts(constant))
        elif isinstance(code, numbers.Number | str | tuple):
            yield repr(code)

    own = (
        kind for kind in factory.__mro__ if not kind.__module__.startswith(("torch", "builtins"))
    )
    members = (x for kind in own for n, x in vars(kind).items() if n != "__firstlineno__")
    return hashlib.sha256("".join(p for x in members for p in parts(x)).encode()).hexdigest()[:16]


def _with_anisotropy(factory: type[models.Model], factors: Any, arguments: dict[str, Any]) -> Any:
    """A spin model that takes none: each link's weight is raised to the power of its factor."""
    if not issubclass(factory, models.SpinModel):
        raise ValueError(f"{factory.__name__} takes no anisotropy; leave it out")
    if factory.log_offset is not models.SpinModel.log_offset:
        raise ValueError(
            f"{factory.__name__} takes no anisotropy, and nothing tells which links its log_offset "
            "comes from; give its constructor that argument, and use it in both"
        )

    def link_weight(self: models.SpinModel, direction: int) -> torch.Tensor:
        weight = factory.link_weight(self, direction)
        if weight.is_complex() or (weight < 0).any():
            raise ValueError(
                f"{factory.__name__} takes no anisotropy, and its weights have no real powers; "
                "give its constructor that argument, and use it in link_weight"
            )
        return weight ** factors[direction]

    members = {"link_weight": link_weight, "__module__": factory.__module__}
    model = type(factory.__name__, (factory,), members)(**arguments)
    if len(factors) != (count := len(model.anisotropy)):
        raise ValueError(f"anisotropy needs one factor for each of the {count} directions")
    return model


def _of_class(name: str, digest: str | None, factory: type[models.Model]) -> Source:
    parameters = inspect.signature(factory).parameters
    named = [p for p in parameters.values() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    defaults = {p.name: p.default for p in named if p.name not in _NOT_NUMBERS}
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    def build(values: dict[str, Any], dim: int, device: torch.device, dtype: torch.dtype) -> Any:
        arguments = values | ({"dim": dim} if takes_all or "dim" in parameters else {})
        if "anisotropy" not in values:
            return factory(**arguments).to(device, dtype)
        if takes_all or "anisotropy" in parameters:
            model = factory(**arguments)
            # A class may pass all its arguments on, and never look at this one.
            if "anisotropy" in parameters or digest is None or model.depends_on("anisotropy"):
                return model.to(device, dtype)
        factors = arguments.pop("anisotropy")
        return _with_anisotropy(factory, factors, arguments).to(device, dtype)

    description = inspect.cleandoc(factory.__doc__ or "")
    return Source(name, digest, defaults, build, description, factory.own_observables)


def _class_in(path: Path, member: str, base: type, noun: str, bases: str) -> Any:
    """The class that a user's file derives from `base`. This runs the file."""
    classes = {
        name: value
        for name, value in user_files.names_in(path).items()
        if inspect.isclass(value) and issubclass(value, base) and value.__module__ == path.stem
    }
    if not classes:
        raise ValueError(f"{path} defines no {noun}; derive a class from {bases}")
    if not member and len(classes) > 1:
        raise ValueError(
            f"{path} defines {', '.join(classes)}; name one, as in {path}:{min(classes)}"
        )
    return classes[checks.known(f"{noun} class", member or min(classes), classes)]


def _read_tensor(path: Path) -> tuple[torch.Tensor, Any, int]:
    """The tensor, its charges if any, and their modulus. No code in the file is run."""
    try:
        if path.suffix.lower() in (".pt", ".pth"):
            content = torch.load(path, map_location="cpu", weights_only=True)
        else:
            content = np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)
        entries = dict(content) if hasattr(content, "keys") else {"tensor": content}
        charges, modulus = entries.pop("charges", None), float(entries.pop("modulus", 0))
    except (PermissionError, MemoryError):
        raise
    except Exception:  # a damaged archive fails in zip, zlib, pickle or the header's parser
        raise ValueError(
            f"{path} is damaged, or holds objects other than arrays; save the site tensor with "
            "numpy.save, numpy.savez or torch.save"
        ) from None
    if "tensor" not in entries and len(entries) != 1:
        raise ValueError(f"{path} holds {sorted(entries)}; name the site tensor 'tensor'")
    tensor = entries["tensor" if "tensor" in entries else next(iter(entries))]
    if not modulus.is_integer():
        raise ValueError(f"the modulus in {path} must be a whole number, not {modulus}")
    return checked_tensor(tensor).detach(), charges, int(modulus)


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name.strip().lower())
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"unknown device {name!r}; choose cpu, cuda or cuda:N")
    if device == torch.device("cuda") and "LOCAL_RANK" in os.environ:  # torchrun: a GPU each
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"there is no device {device}: this torch sees {torch.cuda.device_count()} CUDA GPUs; "
            "use cpu, or install a CUDA build of torch"
        )
    return device
