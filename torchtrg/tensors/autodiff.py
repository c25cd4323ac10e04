"""Small tools that behave alike under backprop, forward mode and `torch.func`.

torch runs the `jvp` of a custom Function with forward mode switched off, so plain operations in
it silently lose an outer derivative. Every `jvp` in this package is therefore a single `apply`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")
Derivatives = Callable[[Tensor, int], Tensor]
Terms = tuple[tuple[int, tuple[int, ...]], ...]


def variation(tensor: Tensor) -> Tensor:
    """Zero in value, with all the derivatives of `tensor`."""
    return tensor - tensor.detach()


def in_double(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` has wrapped this tensor."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def is_tracked(tensor: Tensor) -> bool:
    """Whether any mode of differentiation follows this tensor."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if not is_transformed(tensor):
        return forward_ad.unpack_dual(tensor).tangent is not None
    answers: list[bool] = []
    _DetectTracking.apply(tensor, answers.append)
    return any(answers)


def bare_list(tensor: Tensor) -> Any:
    """`tensor.tolist()`, which torch 2.9 refuses under `torch.func`."""
    return off_graph(lambda x: x.tolist(), tensor) if is_transformed(tensor) else tensor.tolist()


def refuse_vmap(*tensors: Tensor) -> None:
    if any(torch.func.debug_unwrap(x).ndim > x.ndim for x in tensors):
        raise RuntimeError(
            "vmap cannot batch a run, whose shapes depend on the data; couplings broadcast by "
            "themselves, so pass the whole tensor, as in scheme(Ising(betas), shape)"
        )


def vmap_by_loop(
    function: Callable[..., Any], count: int, dims: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    """The results for each member of a batch, for the `vmap` rule of a Function."""
    batched = list(zip(inputs, dims, strict=True))
    return [
        function(*(x if dim is None else x.select(dim, i) for x, dim in batched))
        for i in range(count)
    ]


class _DetectTracking(torch.autograd.Function):
    """`torch.func` hides the outer transforms from a tensor, but calls a Function once for each."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, report: Callable[[bool], None]) -> Tensor:
        return tensor.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensor, ctx.report = inputs
        ctx.report(tensor.requires_grad)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        ctx.report(True)
        return tangent.new_zeros(())


def analytic(derivatives: Derivatives, x: Tensor) -> Tensor:
    """f(x) for a scalar x, differentiable to any order, given `derivatives(x, k)` = f^(k)(x)."""
    return _Analytic.apply(_Series(derivatives, ((0, ()),)), x)


class _Series:
    """A sum of terms f^(k)(x) * (a product of scalar factors), each as (k, the factors' places)."""

    def __init__(self, derivatives: Derivatives, terms: Terms) -> None:
        self.derivatives, self.terms = derivatives, terms

    def by(self, place: int, times: tuple[int, ...] = ()) -> Terms:
        """The terms of the derivative by one argument; x has place 0."""
        if place == 0:
            return tuple((k + 1, factors + times) for k, factors in self.terms)
        return tuple(
            (k, tuple(f for f in factors if f != place) + times)
            for k, factors in self.terms
            if place in factors
        )


class _Analytic(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(series: _Series, *scalars: Tensor) -> Tensor:
        values = []
        for k, factors in series.terms:
            value = series.derivatives(scalars[0], k)
            for place in factors:
                value = value * scalars[place]
            values.append(value)
        return sum(values[1:], values[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.series = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads: list[Tensor | None] = [None]
        for place, needed in enumerate(ctx.needs_input_grad[1:]):
            terms = ctx.series.by(place) if needed else ()
            if terms:
                slope = _Analytic.apply(_Series(ctx.series.derivatives, terms), *ctx.saved_tensors)
            grads.append((grad * slope.conj()).sum() if terms else None)
        return tuple(grads)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        count = len(tangents)
        terms = sum((ctx.series.by(place, (count + place,)) for place in range(count)), ())
        series = _Series(ctx.series.derivatives, terms)
        return _Analytic.apply(series, *ctx.saved_tensors, *tangents)


def valid_to(order: int, tensor: Tensor) -> Tensor:
    """The same tensor, but asking it for a derivative beyond `order` raises."""

    def refusal(k: int) -> str:
        return (
            f"a derivative of order {k} was asked for, but this run is built for orders up to "
            f"{order}; pass derivative_order={k} or more"
        )

    return tensor + _zero_up_to(order, tensor.sum(), refusal)


def without_derivatives(name: str, value: Tensor, inputs: Iterable[Tensor]) -> Tensor:
    """`torch.func` takes a detached value for a constant, so make its derivative raise instead."""
    refusal = f"{name} carries no derivatives; take a finite difference of it"
    for each in filter(is_transformed, inputs):
        value = value + _zero_up_to(0, each.real.sum(), lambda _: refusal).to(value)
    return value


def _zero_up_to(order: int, x: Tensor, refusal: Callable[[int], str]) -> Tensor:
    """Zero as a function of x. A derivative beyond `order` raises a RuntimeError."""

    def zero(at: Tensor, k: int) -> Tensor:
        if k > order:
            raise RuntimeError(refusal(k))
        return at.new_zeros(())

    return analytic(zero, x)


def recomputed(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> Sequence[Tensor]:
    """function(*tensors), of which backprop stores only the arguments, at any order.

    torch's own checkpoints store everything again for a second derivative. Forward mode and
    `torch.func` get the plain function. It must make no choices, and use no other tracked tensor.
    """
    if any(is_transformed(t) or forward_ad.unpack_dual(t).tangent is not None for t in tensors):
        return function(*tensors)
    return _Recomputed.apply(function, *tensors)


class _Recomputed(torch.autograd.Function):
    """Its backward pass is this same Function, on the function's pullback."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(function(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        function, count = ctx.function, len(ctx.saved_tensors)

        def pullback(*given: Tensor) -> Sequence[Tensor]:
            is_nested = torch.is_grad_enabled()  # in the pullback of this one
            leaves = [t if is_nested else t.detach().requires_grad_() for t in given[:count]]
            with torch.enable_grad():
                results = function(*leaves)
            return torch.autograd.grad(
                results, leaves, given[count:], create_graph=is_nested, materialize_grads=True
            )

        return None, *_Recomputed.apply(pullback, *ctx.saved_tensors, *grads)


def off_graph(function: Callable[..., T], *tensors: Tensor) -> T:
    """function(*tensors) for their bare values, unseen by every mode of differentiation.

    It runs outside inference mode and the transforms of `torch.func`, so that it may use autograd
    for its own ends. What it returns are constants.
    """
    results: list[T] = []  # torch would wrap or copy what the Function itself returned
    _OffGraph.apply(lambda *bare: results.append(function(*bare)), *(t.detach() for t in tensors))
    return results[0]


class _OffGraph(torch.autograd.Function):
    @staticmethod
    def forward(call: Callable[..., None], *tensors: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            call(*(tensor.clone() for tensor in tensors))
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> None:
        return None

    @staticmethod
    def vmap(*_: Any) -> None:
        raise RuntimeError(
            "vmap cannot batch a run, whose iterations depend on the data; couplings broadcast "
            "by themselves, so pass the whole tensor to the model"
        )
