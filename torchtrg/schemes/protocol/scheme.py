"""What every scheme does, and the loop that runs one.

A run is `start`, then `advance` until `is_finished`, then `ln_z`. `flow` strings these together.
Forward-mode differentiation calls them one by one, so that it can save the state between steps.
"""

from __future__ import annotations

import copy
import inspect
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from torch import Tensor, nn

from torchtrg import checks
from torchtrg.diagnostics import Diagnostic, report, warn_caller
from torchtrg.models.shared.batches import at_each_point, is_batch, stacked
from torchtrg.models.shared.inputs import ModelLike, on_lattice, site_of, sites_per_cell
from torchtrg.notebook import progress_shown
from torchtrg.runtime import processes
from torchtrg.runtime.compilation import never_compiled
from torchtrg.runtime.context import Choices, Context
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.protocol import diagnostics
from torchtrg.schemes.protocol.lattice import Shape, checked_shape
from torchtrg.schemes.protocol.record import Progress, Record
from torchtrg.schemes.protocol.solution import Solution
from torchtrg.schemes.protocol.state import RunState
from torchtrg.schemes.protocol.traits import Traits
from torchtrg.schemes.protocol.twists import Twist
from torchtrg.tensors.site import Site

_signature: Callable[[Any], inspect.Signature] = cache(inspect.signature)
_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
S = TypeVar("S", bound="BaseScheme")


@dataclass(frozen=True)
class Run:
    """The result of `BaseScheme.run`.

    Attributes:
        ln_z: ln Z per site, a 0-d tensor.
        record: What each step did.
        solution: What another run can start from; None for a scheme that blocks.
    """

    ln_z: Tensor
    record: Record
    solution: Solution | None = None


class Request(NamedTuple):
    """What a measurement asks of a run. A scheme follows the parts that apply to it.

    Attributes:
        choices: Records the choices that depend on the data, or replays them.
        two_sided: Cut every link by two-sided projectors.
        cubes: Block the directions in turn, so that d steps make a cube.
        keeps_frames: Keep what `Traits.time_frames` gives.
        in_layer: A direction along which correlations are wanted.
    """

    choices: Choices | None = None
    two_sided: bool = False
    cubes: bool = False
    keeps_frames: bool = False
    in_layer: int | None = None


class BaseScheme(nn.Module):
    """The protocol of all schemes. A scheme takes a model and a lattice to ln Z per site.

    To write one that blocks the lattice, derive from `BlockingScheme`. For any other, implement
    `start`, `advance` and `ln_z`, and say what it can do in `check_lattice` and `traits`.

    Args:
        bond_dim: The most states that a link keeps; or a number for each step, the last repeated.
        tolerance: Keep fewer states where they discard no more than this share of the squared norm.
        min_gap: Give up as many as half the states to cut at a relative gap this wide.
        derivative_order: How many derivatives are exact. Asking for more raises a RuntimeError.
        symmetry: Use the charges and mirrors that the input has.
        slice_bytes: The memory for one slice of a contraction. The default suits the device.
        distributed: Share the slices among the processes of `torch.distributed`.

    Attributes:
        unused_options: A class attribute: those of the above that the scheme does not read.

    Raises:
        ValueError: An option is out of its range.

    Warns:
        UserWarning: One of the `unused_options` is set.
    """

    unused_options: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        bond_dim: int | Sequence[int],
        *,
        tolerance: float | None = None,
        min_gap: float = 0.0,
        derivative_order: int = 2,
        symmetry: bool = True,
        slice_bytes: int | None = None,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        self.bond_dim = bond_dim
        self.tolerance = checks.share("tolerance", tolerance)
        self.min_gap = checks.share("min_gap", min_gap) or 0.0
        self.derivative_order = checks.whole_number("derivative_order", derivative_order)
        self.symmetry = symmetry
        self.slice_bytes = checks.whole_or_none("slice_bytes", slice_bytes, least=1024)
        self.distributed = distributed
        self.request = Request()
        self.last_solution: deque[Solution | None] = deque(maxlen=0)  # see `following`
        _warn_of_unused(self, self.unused_options)

    @property
    def bond_dim(self) -> int:
        """The largest bond dimension of any step."""
        return max(self.schedule)

    @bond_dim.setter
    def bond_dim(self, given: int | Sequence[int]) -> None:
        schedule = given if isinstance(given, Sequence) and given else [given]
        self.schedule = tuple(checks.whole_number("bond_dim", entry) for entry in schedule)

    def extra_repr(self) -> str:
        bond_dim = self.schedule if len(self.schedule) > 1 else self.bond_dim
        return f"bond_dim={bond_dim}, tolerance={self.tolerance}, symmetry={self.symmetry}"

    # Using a scheme

    @never_compiled
    def forward(self, model: ModelLike, shape: Sequence[float], *, twist: Twist = None) -> Tensor:
        """ln Z per site, as a 0-d tensor in the graph of the couplings. Call it as `scheme(...)`.

        A batch of couplings gives a tensor of its shape. Each point starts from the one before.

        Args:
            model: A model; or a site tensor, with axes (backward 1, forward 1, ..., forward d).
            shape: The number of sites along each of the d directions, or `math.inf`.
            twist: For each direction, the angle by which its boundary turns a unit charge.

        Raises:
            ValueError: The shape, or the twist, does not suit the model or the scheme.
            MemoryError: The run cannot fit. The message names a bond dimension that would.
            ArithmeticError: The truncated Z of a real tensor is zero or negative.

        Warns:
            AccuracyWarning: A check of the result failed.
        """
        if not is_batch(model):
            return self.run(model, shape, twist=twist).ln_z
        run = partial(self.following().run, shape=shape, twist=twist)
        with progress_shown(type(self).__name__, None) as progress:
            return stacked(model, [each.ln_z for each in at_each_point(model, run, progress)])

    @never_compiled
    def run(
        self,
        model: ModelLike,
        shape: Sequence[float],
        *,
        twist: Twist = None,
        start: Solution | None = None,
        progress: Progress | None = None,
    ) -> Run:
        """Like `forward`, but gives ln Z per site together with the record and the solution.

        Args:
            start: The `solution` of a run at nearby couplings, or at a smaller bond dimension. It
                saves steps, and never decides the phase. One that does not suit is ignored.
            progress: Called after each step, with the steps done and the steps in all.

        Raises:
            TypeError: `start` is not a `Solution`.
        """
        with progress_shown(type(self).__name__, progress) as progress:
            last = last_of(self.flow(model, shape, twist=twist, start=start), progress)
        return Run(last.ln_z, last.record, self.solution(last.state))

    def flow(
        self,
        model: ModelLike,
        shape: Sequence[float],
        *,
        twist: Twist = None,
        start: Solution | None = None,
    ) -> Iterator[Snapshot]:
        """A `Snapshot` of the start, and then one after each step, computed as it is asked for.

        The arguments and errors are those of `run`. Leave the loop to stop early.
        """
        start = next(iter(self.last_solution), None) if start is None else start
        state = first_state(self, model, shape, twist, start)

        def snapshots(state: RunState) -> Iterator[Snapshot]:
            while not self.is_finished(state):
                yield Snapshot(self, model, state, twist is not None)
                state = self.advance(state)
            self.last_solution.append(self.solution(state))
            yield Snapshot(self, model, state, twist is not None)

        return snapshots(state)

    def following(self) -> Self:
        """A copy that passes the solution of each of its runs to the next as `start`."""
        other = copy.copy(self)
        other.last_solution = deque(self.last_solution, maxlen=1)
        return other

    def with_options(self, **options: Any) -> Self:
        """A copy with other values of some options. It shares the parameters, but does not follow.

        Each value is checked by the constructor that takes it, with the same errors and warnings.

        Raises:
            ValueError: The scheme has no option of that name, or a value is out of its range.
        """
        return adjusted(self, **_as_constructed(self, options))

    # Running one step at a time

    def site_of(self, model: ModelLike) -> Site:
        """Any input as a site: its tensor is `whole()`, times the exponential of `log_scale`."""
        return site_of(model, self.usable_link_states, self.derivative_order)

    def start(
        self, model: ModelLike, shape: Shape, twist: Twist = None, start: Solution | None = None
    ) -> RunState:
        """The state before the first step. The lattice has passed `check_lattice`."""
        raise NotImplementedError(f"{type(self).__name__} must implement start")

    def advance(self, state: Any) -> RunState:
        """The state after one more step, with one more entry in its record."""
        raise NotImplementedError(f"{type(self).__name__} must implement advance")

    def is_finished(self, state: Any) -> bool:
        """Whether the run has ended. By default, once the state is `settled`."""
        return state.settled

    def ln_z(self, state: Any) -> Tensor:
        """ln Z per site tensor, in the graph of the state's tensors."""
        raise NotImplementedError(f"{type(self).__name__} must implement ln_z")

    def solution(self, state: Any) -> Solution | None:
        """What another run can start from, once this one has finished."""
        return None

    def save(self, state: Any) -> dict[str, Any]:
        """What a checkpoint needs beyond the tensors and the record, with a "version".

        The values may be numbers, text, tensors, and lists and dictionaries of these.
        """
        return {}

    def restore(self, state: RunState, saved: Mapping[str, Any]) -> RunState:
        """The state that was saved, from its tensors and record and from what `save` gave."""
        return state

    # What a scheme says of itself

    @property
    def usable_link_states(self) -> int | None:
        """How many states it can use on a link. A model's default cut keeps at least as many."""
        return self.bond_dim

    def check_lattice(self, shape: Shape) -> None:
        """Raise a ValueError if this scheme cannot do the lattice."""

    def traits(self, shape: Shape) -> Traits:
        """What it costs on this lattice, how its error behaves, and what it can measure."""
        return Traits()

    def stored_entries(self, model: ModelLike, shape: Shape) -> int:
        """About how many numbers backprop keeps. With too many, forward mode takes its place."""
        return 0

    def expected_steps(self, state: Any) -> int:
        """The steps in all, for a progress bar; by default one more until the run has ended."""
        return len(state.record) + (not self.is_finished(state))

    def diagnose(self, run: Run, shape: Shape) -> Iterable[Diagnostic]:
        """The checks that a finished run fails."""
        return ()


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """A run at its start, or after one of its steps. Nothing is computed until it is asked for.

    Attributes:
        state: The scheme's own tensors and bookkeeping, as a `RunState`.
    """

    scheme: BaseScheme
    model: ModelLike
    state: RunState
    is_twisted: bool = False

    @property
    def record(self) -> Record:
        """The steps so far. It is empty at the start, and `record[-1]` is the latest."""
        return self.state.record

    @property
    def sides(self) -> tuple[int, ...]:
        """The lattice that is left, in blocks along each direction."""
        return getattr(self.state, "sides", self.state.shape)

    @property
    def is_last(self) -> bool:
        """Whether the run ends here."""
        return self.scheme.is_finished(self.state)

    @property
    def traits(self) -> Traits:
        return self.scheme.traits(self.state.lattice)

    @cached_property
    def tensor(self) -> Tensor:
        """The site tensor of one block, with axes (backward 1, forward 1, ..., forward d).

        It is in the graph, and is scaled: on a lattice whose sides are powers of two, ln Z per site
        is `state.log_scale` plus that of this tensor on `sides`, per original site. A direction
        whose boundary is closed has axes of length 1. Forming it takes D^(2d) numbers.

        Raises:
            ValueError: The scheme forms no site tensor.
        """
        if (form := self.traits.site_tensor) is None:
            name = type(self.scheme).__name__
            raise ValueError(f"{name} forms no site tensor; call the model for that")
        return form(self.state).data

    @cached_property
    def ln_z(self) -> Tensor:
        """ln Z per site, a 0-d tensor in the graph. That of the last snapshot is the result.

        Before that, it is the value for a periodic lattice of just one of the present blocks. If a
        side is not a power of two, the blocks differ, and it is only a rough one.

        Raises:
            ArithmeticError: The truncated Z of a real tensor is zero or negative.

        Warns:
            AccuracyWarning: A check of the result failed.
        """
        run = Run(ln_z_per_site(self.scheme, self.state), self.record)
        if self.is_last:  # a twist makes weights complex, so that ln Z has no bounds
            model = None if self.is_twisted else self.model
            report(failed_checks(self.scheme, model, self.state.lattice, run))
        else:
            report(diagnostics.of_cuts(self.record.blocking, self.traits.tolerated_loss))
        return run.ln_z

    def __repr__(self) -> str:
        return f"Snapshot(steps={len(self.record)}, sides={self.sides})"


def first_state(
    scheme: BaseScheme,
    model: ModelLike,
    shape: Sequence[float],
    twist: Twist = None,
    start: Solution | None = None,
) -> RunState:
    """`scheme.start`, once the lattice is checked and the model has its discretisation for it."""
    if not isinstance(start, Solution | None):
        raise TypeError(
            f"start must be the `solution` of a run, or None, not of type {type(start).__name__}"
        )
    scheme.check_lattice(shape := checked_shape(shape))
    _warn_of_unused(scheme, scheme.traits(shape).unused_options, f" on the shape {shape}")
    state = scheme.start(on_lattice(model, shape), shape, twist, start)
    return replace(state, cell=sites_per_cell(model))


def last_of(flow: Iterator[Snapshot], progress: Progress | None) -> Snapshot:
    """Go through a flow, telling `progress` of each step, and give its last snapshot."""
    for snapshot in flow:
        if progress is not None:
            progress(len(snapshot.record), snapshot.scheme.expected_steps(snapshot.state))
    return snapshot


def ln_z_per_site(scheme: BaseScheme, state: RunState) -> Tensor:
    """A scheme counts each tensor as one site; this counts the sites of the model's own lattice."""
    with full_precision(state.log_scale.dtype):
        return scheme.ln_z(state) / state.cell


def failed_checks(
    scheme: BaseScheme, model: ModelLike | None, shape: Shape, run: Run
) -> Iterator[Diagnostic]:
    """The scheme's own diagnostics of a finished run, and that of the model's bounds on ln Z."""
    yield from scheme.diagnose(run, shape)
    if model is not None:
        yield from diagnostics.of_bounds(model, shape, scheme.bond_dim, run.ln_z)


def context_of(scheme: BaseScheme, conserved: bool) -> Context:
    """The scheme's options, as contractions and decompositions take them."""
    return Context(
        scheme.derivative_order,
        conserved,
        scheme.slice_bytes,
        scheme.distributed and processes.is_running(),
        scheme.request.choices,
        scheme.min_gap,
    )


def options_of(kind: type) -> dict[str, Any]:
    """The named arguments of a scheme's constructor and of its bases', with their defaults."""
    bases = (base for base in reversed(kind.__mro__) if issubclass(base, BaseScheme))
    parameters = (p for base in bases for p in _signature(base).parameters.values())
    return {p.name: p.default for p in parameters if p.kind is not p.VAR_KEYWORD}


def adjusted(scheme: S, **options: Any) -> S:
    """`with_options` unchecked, for the library's own values, such as `derivative_order=0`."""
    other = copy.copy(scheme)
    for registry in ("_modules", "_parameters", "_buffers"):  # or the two would share each change
        vars(other)[registry] = dict(vars(scheme)[registry])
    other.request, other.last_solution = options.pop("request", scheme.request), deque(maxlen=0)
    for name, value in options.items():
        setattr(other, checks.known("option", name, options_of(type(scheme))), value)
    return other


def _as_constructed(scheme: BaseScheme, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as the constructors store them. Each goes to the last subclass that names it."""
    found, left = dict(options), options.keys() - {"bond_dim"}  # that one has a setter
    for kind in (kind for kind in type(scheme).__mro__ if issubclass(kind, BaseScheme)):
        named = {n: p for n, p in _signature(kind).parameters.items() if p.kind in _BY_NAME}
        if not (own := left & named.keys()):
            continue
        # The base's options are independent, but a subclass may check one against another.
        others = ["bond_dim"] if kind is BaseScheme else named
        given = {n: getattr(scheme, n) for n in others if n in named and hasattr(scheme, n)}
        given |= {name: options[name] for name in given.keys() & found.keys() | own}
        if all(n in given or p.default is not p.empty for n, p in named.items()):
            kind.__init__(blank := object.__new__(type(scheme)), **given)
            found |= {name: getattr(blank, name, options[name]) for name in own}
            left -= own
    return found


def _warn_of_unused(scheme: BaseScheme, names: Iterable[str], where: str = "") -> None:
    for name in names:
        if getattr(scheme, name) != (options_of(type(scheme)) | options_of(BaseScheme))[name]:
            message = f"{type(scheme).__name__} does not use the option {name}{where}; leave it out"
            warn_caller(UserWarning(message))


def at_size(kind: Callable[..., BaseScheme], bond_dim: int, **options: Any) -> BaseScheme:
    """A scheme at a bond dimension, also if its constructor takes no arguments."""
    if _signature(kind).parameters:
        return kind(bond_dim, **options)
    return kind().with_options(bond_dim=bond_dim, **options)
