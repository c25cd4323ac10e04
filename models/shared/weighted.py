"""What the models that a user gives by their weights share: checks on those weights.

`math.exp`, NumPy and `float()` cut a weight out of the graph, which makes its derivative silently
zero. So the graph's slope is compared with a finite difference, on lattices of two and three sites.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from torchtrg.models.shared import bounds, user_checks
from torchtrg.models.shared.base import UNBOUNDED, Interval, Model
from torchtrg.tensors.autodiff import in_double, is_tracked, is_transformed, off_graph

# All of these are set by hand.
# How far the differentiated couplings move to show which symmetries the derivatives keep. The
# breaking must stand well above round-off, while the couplings stay in the model's domain.
# See test_charges_and_mirrors_are_used_wherever_they_hold.
PERTURBATION = 1e-3
# The step of the finite difference that autograd is compared with; and by how much the two may
# differ: by a fraction of the slope, and by a multiple of the round-off in ln Z. Tighter limits
# would refuse sound models, and looser ones miss a weak dependence that bypasses the graph.
# See test_a_cut_graph_is_an_error and its neighbours.
_STEP, _SLOPE_TOLERANCE, _ROUND_OFFS = 1e-3, 1e-3, 8
# The largest matrix whose cube is taken for that comparison. Beyond it the ring of two sites has to
# do, since the product would cost more than the check is worth. No test is aimed at it.
_LARGEST_CUBED = 1000
# The step of the finite differences in `derivative_range`, relative to the coupling; and the size
# below which a coupling no longer shrinks it. A larger step widens the bounds of weights that are
# not exponentials, and a smaller one adds round-off. See test_the_bounds_hold_for_the_exact_values.
_RANGE_STEP, _SMALL_COUPLING = 1e-2, 1e-2


class WeightedModel(Model):
    """A model whose Z is a sum of products of the entries of a few tensors."""

    def weight_tensors(self) -> list[Tensor]:
        """The tensors of weights, checked, in the precision in which the subclass gives them."""
        raise NotImplementedError

    def weight_views(self) -> list[Tensor]:
        """The same, for a first look: each may be a view, and have its columns reversed."""
        return self.weight_tensors()

    def ring_matrix(self) -> tuple[Tensor, Tensor | float]:
        """The transfer matrix M of a ring of sites, and its scale c: Z = exp(n c) tr M^n.

        On this ring of n sites, the links of all directions lead from site x to site x + 1.
        """
        raise NotImplementedError

    def log_offset(self) -> Tensor | float:
        """What was taken out of the weights to keep them from overflowing, in ln Z per site."""
        return 0.0

    def on_lattice(self, shape: Sequence[float]) -> Self:
        if self._is_users:
            with suppress(RuntimeError):  # if the weights fail, the build itself explains why
                user_checks.check_repeats(self, self.held_constant().weight_tensors)
                user_checks.check_anisotropy(self)
            user_checks.check_constructor(self)
        return self

    def fingerprint(self) -> float | None:
        if not self._is_users:
            return None
        # A coupling that is zero would hide what it multiplies, so all of them move first.
        model = self.held_constant().map_inputs(lambda _, value: value + _STEP)
        with suppress(RuntimeError, ValueError, ArithmeticError):
            return float(sum(_small_lattices(model).values()))
        return None

    @property
    def _is_users(self) -> bool:
        return not type(self).__module__.startswith("torchtrg.")

    def sampled_weights(self) -> list[list[Tensor]]:
        """The weights in double precision, at one or two values of the couplings.

        The first sample is at the couplings themselves, and is in the graph. If any coupling is
        differentiated, a second follows at perturbed couplings. A symmetry that holds for all
        samples then holds for the derivatives too, provided that `symmetry.is_conclusive`.

        Raises:
            ValueError: Autograd misses how a differentiated coupling enters the weights.
        """
        tracked = [name for name, value in self.named_inputs().items() if is_tracked(value)]
        for name in tracked:
            check_graph(self, name)
        models = [self, self.perturbed_copy(PERTURBATION)] if tracked else [self]
        return [list(map(in_double, model.weight_tensors())) for model in models]

    def perturbed_copy(self, distance: float) -> Self:
        """A constant copy in which each differentiated coupling has moved by about `distance`.

        No two move by the same amount, so that no symmetry survives by accident.
        """
        moves = (distance * (1 + math.sin(n) / 2) for n in itertools.count(1))
        tracked = {name: is_tracked(value) for name, value in self.named_inputs().items()}

        def moved(name: str, value: Tensor) -> Tensor:
            steps = [next(moves) * tracked[name] for _ in range(value.numel())]
            return value + value.new_tensor(steps).view_as(value)

        return self.held_constant().map_inputs(moved)

    def derivative_range(self, name: str, order: int, volume: float) -> Interval:
        model, value = self.held_constant(), self.couplings[name].item()
        step = _RANGE_STEP * min(max(abs(value), _SMALL_COUPLING), 1.0)
        try:
            logs = [logarithms(_shifted(model, name, k * step)) for k in (-1, 0, 1)]
        except (ValueError, ArithmeticError):  # the edge of the model's domain
            return UNBOUNDED
        return bounds.derivative_range(logs, value.real, step, order, volume)

    def depends_on(self, name: str) -> bool:
        # Another coupling that is zero may hide this one, so all of them move first.
        model = self.held_constant().map_inputs(lambda _, value: value + _STEP)
        moved = _shifted(model, name, _STEP)
        pairs = zip(model.weight_views(), moved.weight_views(), strict=True)
        same = all(a.equal(b) for a, b in pairs) and model.log_offset() == moved.log_offset()
        # Weights that are 0 or 1 to all digits, deep in a ground state, still have a graph.
        return not same or _has_graph(model, name)


def check_graph(model: WeightedModel, name: str) -> None:
    """Raise a ValueError if autograd misses how this differentiated input enters the weights."""
    constant, cause = model.held_constant(), None
    try:
        if _graph_follows(constant, name, is_transformed(getattr(model, name))):
            return
    except RuntimeError as error:
        # If the weights fail for constants too, that error is raised here. If they do not, they
        # cannot be differentiated, as when a coupling is handed to NumPy.
        _compute_from_constants(constant, name)
        cause = error
    raise ValueError(
        f"the weights of {type(model).__name__} change with {name} in a way that autograd "
        "cannot follow, so derivatives would be wrong; compute them with torch functions "
        "alone: math, NumPy, float(), .item() and torch.tensor([...]) all cut the graph"
    ) from cause


def _compute_from_constants(model: WeightedModel, name: str) -> None:
    """Compute what `_graph_follows` does, from plain tensors even inside `torch.func`."""
    inputs = model.named_inputs()

    def compute(*values: Tensor) -> None:
        by_name = dict(zip(inputs, values, strict=True))
        plain = model.map_inputs(lambda key, _: by_name[key])
        for shift in (0, _STEP):
            _small_lattices(_shifted(plain, name, shift))

    off_graph(compute, *inputs.values())


def logarithms(model: WeightedModel) -> list[Tensor] | None:
    """The logarithms of the weights per site; None if any weight is negative or complex.

    The first of them includes the model's `log_offset`.
    """
    weights = [in_double(weight.detach()) for weight in model.weight_tensors()]
    if any(weight.is_complex() or weight.min() < 0 for weight in weights):
        return None
    first, *others = (weight.log() for weight in weights)
    others = [log / model.sites_per_cell for log in others]  # links are counted per cell
    offset = model.log_offset()
    return [first + (offset.detach().real if isinstance(offset, Tensor) else offset), *others]


def _shifted(model: WeightedModel, name: str, shift: Tensor | float) -> WeightedModel:
    return model.map_inputs(lambda other, value: value + shift if other == name else value)


def _has_graph(model: WeightedModel, name: str) -> bool:
    """Whether autograd connects any weight to this coupling."""
    with torch.inference_mode(False), torch.enable_grad():
        shift = torch.zeros((), dtype=torch.float64, device="cpu", requires_grad=True)
        moved = _shifted(model.map_inputs(lambda _, value: value.clone()), name, shift)
        graphs = [w.real.sum() for w in moved.weight_tensors() if w.requires_grad]
        return bool(graphs) and torch.autograd.grad(graphs, shift, allow_unused=True)[0] is not None


def _graph_follows(model: WeightedModel, name: str, transformed: bool) -> bool:
    """Whether the change of ln Z over a small step lies between the graph's slopes at its ends."""

    rings: list[list[int]] = []

    def probe(shift: Tensor) -> Tensor:
        logs = _small_lattices(_shifted(model, name, shift))
        rings.append(list(logs))  # one whose Z is zero at the start must not count at the end
        return sum((logs.get(n, shift * math.nan) for n in rings[0]), 0 * shift)

    kinds = (torch.result_type(w, model.anisotropy[0]) for w in model.weight_tensors())
    eps = max(torch.finfo(kind).eps for kind in kinds)
    with torch.inference_mode(False), torch.enable_grad():
        shifts = torch.tensor([0, _STEP], dtype=torch.float64, device=model.anisotropy.device)
        (first, start), (second, end) = (_slope(probe, shift, transformed) for shift in shifts)
    secant = (end - start) / _STEP
    noise = _ROUND_OFFS * eps * max(abs(start), 1) / _STEP
    slack = abs(second - first) + _SLOPE_TOLERANCE * abs(secant) + noise
    # A probe that is not finite tells nothing, and makes this comparison false.
    return not abs(secant - (first + second) / 2) > slack


def _small_lattices(model: WeightedModel) -> dict[int, Tensor]:
    """ln Z per site of the rings of two and three sites, by their length.

    Unlike single weights, it does not depend on how the model scales or discretises them.
    """
    ring, log_scale = model.ring_matrix()
    traces = [(ring * ring.T).sum()]
    if len(ring) <= _LARGEST_CUBED:
        traces.append((ring @ ring * ring.T).sum())
    # A lattice that the weights frustrate completely has nothing to tell.
    return {n: (z.abs().log() / n + log_scale).real for n, z in enumerate(traces, 2) if z != 0}


def _slope(
    probe: Callable[[Tensor], Tensor], shift: Tensor, transformed: bool
) -> tuple[float, float]:
    """The derivative that autograd finds, and the value."""
    if transformed:  # inside torch.func, no tensor may be told to require a gradient
        slope, value = torch.func.grad_and_value(probe)(shift)
        return float(slope.detach()), float(value.detach())
    value = probe(shift := shift.clone().requires_grad_())
    if not value.requires_grad:
        return 0.0, float(value)
    (slope,) = torch.autograd.grad(value, shift, materialize_grads=True)
    return float(slope), float(value.detach())
