"""`contract`: an einsum over charged tensors that is sliced, and differentiable to any order.

A blocking step is a few large contractions. torch's own einsum would multiply the zeros that
charges imply, form intermediates far larger than the result, and keep them all for backprop. This
file turns labelled tensors into a plan, runs it, and tells autograd that its derivatives are
further contractions of the same inputs.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import torch
from torch import Tensor

from torchtrg.contraction import program as programs
from torchtrg.contraction.execute import execute
from torchtrg.contraction.plan import Plan, find_program, make_plan
from torchtrg.contraction.program import Indices
from torchtrg.runtime.buffers import release_free_pages
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import is_tracked, is_transformed, vmap_by_loop
from torchtrg.tensors.legs import Charged, Labels, Term

# The size of a slice. Larger ones leave a CPU's cache, and smaller ones spend more time in Python.
# Set by hand; the benchmark `steps` exercises it.
_CPU_SLICE_BYTES = 16 << 20
# On a GPU, larger slices take more of its memory, and smaller ones more kernel launches. Set by
# hand, without a GPU; the benchmark `launches` counts these.
_GPU_SLICE_BYTES = 256 << 20


def slice_bytes(context: Context, device: torch.device) -> int:
    return context.slice_bytes or (_CPU_SLICE_BYTES if device.type == "cpu" else _GPU_SLICE_BYTES)


def contract(
    terms: Sequence[Term],
    output: Labels,
    context: Context,
    *,
    halves: int | None = None,
    triangles: Sequence[tuple[Hashable, Hashable]] = (),
    fold: tuple[Hashable, Hashable] | None = None,
) -> Charged:
    """Sum over the labels that two terms share; every other label is an axis of the output.

    halves: prefer the path that joins terms[:halves] and terms[halves:] last.
    triangles: pairs of output labels (i, j) whose entries with i > j the caller discards.
    fold: two summed labels whose exchange mirrors the result. The caller must average the result
        with its mirror image, so that the entries with every i >= j are computed too.
    """
    if len(terms) == 1:
        tensor, labels = terms[0]
        return tensor.permute([list(labels).index(label) for label in output])
    labels = tuple(tuple(labels) for _, labels in terms)
    numbers, operands, result, firsts = _numbered(labels, tuple(output))
    legs = [terms[term][0].legs[axis] for term, axis in firsts]
    charges = tuple(leg.charges for leg in legs)
    dtype = reduce(torch.promote_types, {tensor.data.dtype for tensor, _ in terms})
    data = [t.data if t.data.dtype == dtype else t.data.to(dtype) for t, _ in terms]
    tracked, device = any(map(is_tracked, data)), data[0].device

    # Rounded sizes give nearly the same path, and let one search serve many steps.
    rounded = tuple(1 << (len(states) - 1).bit_length() for states in charges)
    program = find_program(operands, result, rounded, halves)
    plan = make_plan(
        program,
        charges,
        legs[0].modulus if legs and (context.conserved or not tracked) else 1,
        tuple((numbers[i], numbers[j]) for i, j in triangles),
        fold and (numbers[fold[0]], numbers[fold[1]]),
        slice_bytes(context, device) // dtype.itemsize,
        device.type == "cpu",
    )
    job = _Job(program, plan, context.distributed)
    run = _Contraction.apply if tracked or any(map(is_transformed, data)) else _Contraction.forward
    return Charged(run(job, *data)[0], tuple(legs[number - 1] for number in result))


@lru_cache(maxsize=1024)
def _numbered(
    terms: tuple[tuple[Hashable, ...], ...], output: tuple[Hashable, ...]
) -> tuple[dict[Hashable, int], tuple[Indices, ...], Indices, list[tuple[int, int]]]:
    """Replace the labels by 1, 2, ..., and by -1, -2, ... where they come a second time.

    Returns the number of each label, the terms and the output in these numbers, and for each label
    the term and the axis where it first comes.
    """
    firsts: dict[Hashable, tuple[int, int]] = {}
    for term, labels in enumerate(terms):
        for axis, label in enumerate(labels):
            firsts.setdefault(label, (term, axis))
    numbers = {label: number for number, label in enumerate(firsts, start=1)}
    operands = tuple(
        tuple(numbers[n] * (1 if firsts[n] == (term, axis) else -1) for axis, n in enumerate(own))
        for term, own in enumerate(terms)
    )
    return numbers, operands, tuple(numbers[label] for label in output), list(firsts.values())


@dataclass(frozen=True)
class _Job:
    program: programs.Program
    plan: Plan
    distributed: bool


class _Contraction(torch.autograd.Function):
    """Runs a program. Its derivative in either mode is this same Function on another program."""

    @staticmethod
    def forward(job: _Job, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(execute(job.program, job.plan, inputs, job.distributed))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.job = inputs[0]
        release_free_pages(sum(t.numel() * t.element_size() for t in output))
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = tuple(ctx.needs_input_grad[1:])
        program = programs.reverse(ctx.job.program, tuple(g is not None for g in grads), wanted)
        inputs = [x.conj() for x in ctx.saved_tensors] + [g for g in grads if g is not None]
        results = iter(_Contraction.apply(replace(ctx.job, program=program), *inputs))
        return None, *(next(results) if needed else None for needed in wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        program = programs.forward(ctx.job.program, tuple(t is not None for t in tangents))
        given = (tangent for tangent in tangents if tangent is not None)
        return _Contraction.apply(replace(ctx.job, program=program), *ctx.saved_tensors, *given)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Any, Any]:
        results = vmap_by_loop(_Contraction.apply, info.batch_size, dims, inputs)
        stacked = tuple(torch.stack(parts) for parts in zip(*results, strict=True))
        return stacked, (0,) * len(stacked)
