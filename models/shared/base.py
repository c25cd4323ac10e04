"""The base class of models: their couplings, device and precision, and what schemes ask of them."""

import copy
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchtrg import checks
from torchtrg.models.shared.spins import Spins
from torchtrg.tensors.autodiff import bare_list, in_double, refuse_vmap
from torchtrg.tensors.site import Site

Coupling = complex | Tensor | np.ndarray | Sequence[complex]
"""A real or complex number, or a 0-d tensor. With several numbers, the model is a batch."""
Anisotropy = Sequence[Coupling] | np.ndarray | Coupling
"""One factor for each direction, as a sequence, array or tensor. A chain takes a number too."""
Charges = Sequence[int] | Sequence[Sequence[int]]
"""An integer for each state of a link, or one such list for each direction."""
Interval = tuple[float, float]
UNBOUNDED: Interval = -math.inf, math.inf

# Limits on input, which turn a slip into a message before it fills the memory. Set by hand: beyond
# them not even the site tensor of two states, or that of a chain, is of any use.
MOST_DIMENSIONS, MOST_STATES = 16, 10_000
# How many derivatives of a site tensor are exact if the caller does not say how many it needs.
# Each costs one more Newton pass when a link is split. Set by hand, above the four that the Binder
# cumulant takes; test_the_site_tensor_gives_the_same_result_as_its_model builds such a tensor.
DEFAULT_ORDER = 6
M = TypeVar("M", bound="Model")


class Model(nn.Module):
    """The type of all lattice models. To write one, derive from `SpinModel` or `TensorModel`.

    Calling a model gives its site tensor. A scheme should get the model itself, which keeps its
    overall scale apart and declares its symmetries.

    Args:
        dim: The number of dimensions, at most 16.
        anisotropy: For each direction, a factor on the coupling of its links.
        **couplings: Each becomes an attribute of the same name, a tensor. A number becomes a
            float64 constant, or follows the tensors among the couplings. A tensor stays in its
            graph, and an `nn.Parameter` is registered. Couplings of several numbers broadcast
            against each other, and make the model a batch of points. A scheme, `observables` and
            `converge` give a value for each. The methods of a subclass see one point at a time.

    Raises:
        ValueError: A coupling is not finite, the couplings do not broadcast, or `anisotropy` has
            the wrong length.
        TypeError: A coupling is neither a number nor a tensor.

    Attributes:
        own_observables: Those of "condensate", "topological_charge" and
            "topological_susceptibility", and the derivatives such as "d_eta", that `observables` is
            to give without being asked.
    """

    beta: Tensor
    anisotropy: Tensor
    own_observables: ClassVar[tuple[str, ...]] = ()
    # The arguments by which a user can cut the model's endless sums, and so make it another model.
    cut_arguments: ClassVar[tuple[str, ...]] = ()
    # A factor on the default number of states of a link whose spectrum has no end.
    link_scale: float = 1.0
    # The couplings that are no longer those which the constructor saw.
    replaced: frozenset[str] = frozenset()

    def __init__(
        self, *, dim: int = 2, anisotropy: Anisotropy | None = None, **couplings: Coupling
    ) -> None:
        super().__init__()
        self.dim = dim = checks.whole_number("dim", dim, most=MOST_DIMENSIONS)
        self._names = tuple(couplings)
        count = self._link_directions(dim)
        anisotropy = [1.0] * count if anisotropy is None else anisotropy
        parts = list(anisotropy) if isinstance(anisotropy, Sequence | np.ndarray) else [anisotropy]
        given = [v for v in (*couplings.values(), *parts) if isinstance(v, Tensor)]
        floats = [t.real.dtype for t in given if t.is_floating_point() or t.is_complex()]
        dtype = reduce(torch.promote_types, floats) if floats else torch.float64
        device = _common_device(given)
        for name, value in couplings.items():
            _register(self, name, _coupling(name, value, dtype, device))
        if not isinstance(anisotropy, Tensor):
            anisotropy = _coupling("anisotropy", parts or torch.empty(0), dtype, device)
        if anisotropy.shape != (count,):
            raise ValueError(f"anisotropy needs one factor for each of the {count} directions")
        _register(self, "anisotropy", anisotropy)
        _check_broadcast(self.couplings)

    @property
    def couplings(self) -> dict[str, Tensor]:
        """Each coupling by its name, as a tensor."""
        return {name: getattr(self, name) for name in self._names}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That to which the couplings broadcast; empty if each is one number."""
        return np.broadcast_shapes(*(value.shape for value in self.couplings.values()))

    def unbatched(self) -> list[Self]:
        """A model for each point of the batch, in the graph; the last axis changes fastest."""
        shape = self.batch_shape
        whole = {name: value.expand(shape) for name, value in self.couplings.items()}
        points = ({name: x[index] for name, x in whole.items()} for index in np.ndindex(shape))
        return [self._with_replaced(point) for point in points]

    def check_is_one_point(self) -> None:
        """Raise unless each coupling is a single number."""
        refuse_vmap(*self.named_inputs().values())
        if self.batch_shape:
            raise ValueError(
                f"this model is a batch of the shape {self.batch_shape}, which only `scheme(...)`, "
                "`observables` and `converge` take; here, loop over `model.unbatched()`"
            )

    def forward(self) -> Tensor:
        """The site tensor, with axes (backward 1, forward 1, ..., backward d, forward d).

        For fermions, and for `ZNGauge` in three dimensions, it lacks what closes a finite lattice.

        Raises:
            OverflowError: Its entries are too large for a float. Pass the model to the scheme.
        """
        if self.batch_shape:
            tensors = [point() for point in self.unbatched()]
            if len({tensor.shape for tensor in tensors}) > 1:
                raise ValueError("the links of this batch differ in size; fix the model's cut")
            return torch.stack(tensors).unflatten(0, self.batch_shape)
        site = self.site_for_run(None, 0)
        tensor = site.whole().data * site.log_scale.exp()
        if not tensor.detach().isfinite().all():
            raise OverflowError(
                "the site tensor overflows at these couplings; pass the model itself to the "
                "scheme, which keeps the scale apart"
            )
        return tensor

    def with_couplings(self, **values: Coupling) -> Self:
        """A copy of this model with some couplings replaced, as in `with_couplings(beta=1.2)`.

        Raises:
            ValueError: The model has no coupling of that name.
        """
        dtype, device = self.anisotropy.real.dtype, self.result_device()
        for name in values:
            checks.known("coupling", name, self._names)
        new = {name: _coupling(name, v, dtype, device) for name, v in values.items()}
        _check_broadcast(self.couplings | new)
        return self._with_replaced(new)

    def _with_replaced(self, values: Mapping[str, Tensor]) -> Self:
        other = self.map_inputs(values.get)
        other.replaced = self.replaced.union(values)
        return other

    def extra_repr(self) -> str:
        """The couplings, and every other argument of the constructor that says something."""
        shown: dict[str, object] = {name: _written(x) for name, x in self.couplings.items()}
        for name in [*inspect.signature(type(self)).parameters, "dim", "anisotropy"]:
            value = getattr(self, name, None)
            if name == "anisotropy" and (self.anisotropy != 1).any():
                shown[name] = _written(self.anisotropy)
            elif isinstance(value, numbers.Number | str):
                shown.setdefault(name, repr(value))
        return ", ".join(f"{name}={value}" for name, value in shown.items())

    def named_inputs(self) -> dict[str, Tensor]:
        """Everything that derivatives can follow: the couplings and the anisotropy."""
        return self.couplings | {"anisotropy": self.anisotropy}

    def map_inputs(self, change: Callable[[str, Tensor], Tensor]) -> Self:
        """A copy of this model in which each input is `change(name, tensor)`."""
        other = _plain_copy(self)
        for name, value in other.named_inputs().items():
            if (changed := change(name, value)) is not value:
                delattr(other, name)
                _register(other, name, changed)
        return other

    def held_constant(self) -> Self:
        """A copy in double precision that no derivative follows.

        A model whose discretisation depends on its couplings also keeps the present one.
        """
        self.check_is_one_point()
        device = self.result_device()
        return self.map_inputs(lambda _, value: in_double(value.detach()).to(device))

    def result_device(self) -> torch.device:
        """The device of the results. It is the CPU only if all couplings are on the CPU.

        Raises:
            ValueError: Couplings are on two devices other than the CPU.
        """
        return _common_device(self.named_inputs().values())

    def result_dtype(self) -> torch.dtype:
        """The real precision of the results: float32 or float64."""
        real = reduce(torch.promote_types, (x.real.dtype for x in self.named_inputs().values()))
        if real not in (torch.float32, torch.float64):
            raise TypeError(f"{real} is too coarse; convert the model to float32 or float64")
        return real

    def in_double_precision(self) -> Self:
        """A copy in double precision that stays in the graph. Weights are built from this one."""
        self.check_is_one_point()
        for name, value in self.named_inputs().items():
            if not value.detach().isfinite().all():
                raise ValueError(f"{name} must be finite, not {bare_list(value)}")
        # Copies, because a tensor made in inference mode cannot enter a graph.
        device = self.result_device()
        return self.map_inputs(lambda _, value: in_double(value).to(device, copy=True))

    @property
    def sites_per_cell(self) -> int:
        """How many sites of the lattice one site tensor stands for."""
        return 1

    def _link_directions(self, dim: int) -> int:
        """How many directions of links the lattice has, each with its factor in `anisotropy`."""
        return dim

    def on_lattice(self, shape: Sequence[float]) -> Self:
        """This model, with the discretisation that a lattice needs."""
        return self

    def link_loss(self, bond_dim: int | None) -> float:
        """The largest share of a link's weight that the model drops without being asked to."""
        return 0.0

    def with_link_scale(self, factor: float) -> Self:
        """A copy whose default cut keeps this many times the states on a link."""
        other = self.map_inputs(lambda _, value: value)
        other.link_scale = self.link_scale * factor
        return other

    def fixed_cut(self) -> str:
        """Those of the `cut_arguments` that are set, as in "n_max=2"."""
        return ", ".join(f"{n}={x}" for n in self.cut_arguments if (x := getattr(self, n)))

    def with_fixed_links(self) -> Self:
        """This model, with links that keep their present states when its couplings move."""
        return self

    def site_for_run(self, bond_dim: int | None, order: int) -> Site:
        """What a scheme starts from: the site tensor with its scale and symmetries.

        Args:
            bond_dim: The most states that the scheme can use on a link, if that is known.
            order: How many derivatives must be exact; 0 if that is not known.
        """
        real = self.result_dtype()
        site = self.in_double_precision().build_site(bond_dim, order or DEFAULT_ORDER)
        is_complex = any(factor.data.is_complex() for factor in site.factors)
        dtype = real.to_complex() if is_complex or site.log_scale.is_complex() else real
        factors = tuple(factor.like(factor.data.to(dtype)) for factor in site.factors)
        return replace(site, factors=factors, log_scale=site.log_scale.to(dtype))

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        """The part of `site_for_run` that each kind of model implements, in double precision.

        With `pure_phase` the site is for a scheme that ends in one ordered state. It then has no
        charges that would hide the order. If the model has a spin, `Site.spin` holds the operators
        that insert it.
        """
        raise NotImplementedError("derive your model from SpinModel or TensorModel")

    def build_spins(self, bond_dim: int | None, order: int) -> Spins | None:
        """The model as spins with nearest neighbours; None if it is not one of those."""
        return None

    def ln_z_bounds(self, shape: Sequence[float], bond_dim: int) -> Interval:
        """Rigorous bounds on ln Z per site on this lattice; infinite where none is known."""
        return self.held_constant().site_for_run(bond_dim, 0).ln_z_bounds(shape)

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        """Rigorous bounds on the first or second derivative of ln Z per site in a coupling."""
        return UNBOUNDED

    def has_continuous_symmetry(self) -> bool:
        """Whether it conserves a U(1) charge at its present couplings."""
        with torch.no_grad():
            return self.held_constant().site_for_run(None, 0).factors[0].legs[0].modulus == 0

    def depends_on(self, name: str) -> bool:
        """False if the weights are known to ignore this coupling."""
        return True

    def fingerprint(self) -> float | None:
        """For a user's model, a number that changes with its weights; otherwise None."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets tables of its own, so that replacing its couplings leaves ours alone."""
        tables = {"_parameters": dict(self._parameters), "_buffers": dict(self._buffers)}
        return super().__getstate__() | tables

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(torch.float32)` sets the precision; it must not drop imaginary parts."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            like = fn(tensor.real)
            return tensor.to(like.device, like.real.dtype.to_complex())

        return super()._apply(convert, recurse)


def optional_count(
    name: str, value: int | None, least: int = 1, most: int | None = MOST_STATES
) -> int | None:
    """Check an argument such as `n_max`, which is a whole number, or None for the default."""
    return None if value is None else checks.whole_number(name, value, least, most)


def _common_device(tensors: Iterable[Tensor]) -> torch.device:
    devices = {tensor.device for tensor in tensors if tensor.device.type != "cpu"}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"the couplings are on {names}; move them to one device")
    return devices.pop() if devices else torch.device("cpu")


def _plain_copy(model: M) -> M:
    """A shallow copy, with the present value in the place of each parametrization."""
    if not parametrize.is_parametrized(model):
        return copy.copy(model)
    other: Any = object.__new__(parametrize.type_before_parametrizations(model))
    children = {n: child for n, child in model.named_children() if n != "parametrizations"}
    other.__setstate__(Model.__getstate__(model) | {"_modules": children})
    for name, _ in model.get_submodule("parametrizations").named_children():
        other.register_buffer(name, getattr(model, name))
    return other


def _register(model: Model, name: str, value: Tensor) -> None:
    if isinstance(value, nn.Parameter):
        model.register_parameter(name, value)
    else:
        model.register_buffer(name, value)


def _written(value: Tensor) -> str:
    if not value.ndim:
        return f"{value.item():g}"
    parts = list(map(_written, value.detach()))
    return f"[{', '.join(parts if len(parts) <= 6 else [*parts[:2], '...', parts[-1]])}]"


def _check_broadcast(couplings: Mapping[str, Tensor]) -> None:
    shapes = {name: tuple(value.shape) for name, value in couplings.items() if value.ndim}
    try:
        is_empty = 0 in np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"couplings of the shapes {shapes} do not broadcast; for a grid, give one as x[:, None]"
        ) from None
    if is_empty:
        raise ValueError(f"couplings of the shapes {shapes} hold no point")


def _coupling(name: str, value: object, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.is_floating_point() or value.is_complex() else value.to(dtype)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range) and value:
        parts = [_coupling(name, part, dtype, device) for part in value]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise ValueError(f"the entries of {name} must have one shape, not {sorted(shapes)}")
        return torch.stack(parts)
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be a number, or a tensor or list of them, not {value!r}")
    if not math.isfinite(abs(value)):
        raise ValueError(f"{name} must be finite, not {value}")
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=dtype, device=device)
    return torch.tensor(complex(value), dtype=dtype.to_complex(), device=device)
