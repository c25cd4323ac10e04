"""A second device, "emulated", that computes on the CPU but is as strict as CUDA, and counts.

Importing this takes torch's PrivateUse1 backend for good, so do it in a process of its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("emulated")
DEVICE, HOST, aten = torch.device("emulated", 0), torch.device("cpu"), torch.ops.aten
counts: Counter[str] = Counter()
"""Launches of kernels, uploads from the host, and waits of the host for the device."""

_FREE = {"empty", "empty_strided", "new_empty", "empty_like", "_unsafe_view", "is_same_size"}
# The size of the result, or whether a solver failed, has to come back to the host.
_WAITING = {"nonzero", "masked_select", "_unique2", "_linalg_check_errors", "_linalg_eigh"}
_WAITING |= {"_linalg_svd", "linalg_eig", "_linalg_eigvals", "_local_scalar_dense", "equal"}


class Emulated(Tensor):
    host: Tensor

    @staticmethod
    def __new__(cls, host: Tensor) -> Emulated:
        self = Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        self.host = host
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("can't convert emulated:0 device type tensor to numpy")
        return self.cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, kwargs = func.overloadpacket.__name__, dict(kwargs or {})
        given = list(_tensors([*args, *kwargs.values()]))
        strays = [x for x in given if not isinstance(x, Emulated) and x.ndim]
        leaves = (kwargs.get("device") or DEVICE).type != DEVICE.type
        if name == "copy_" and not all(isinstance(x, Emulated) for x in given):
            leaves = not isinstance(args[0], Emulated)
            counts["uploads"] += not leaves
        elif name.startswith(("index_put", "_index_put")) or name == "index":
            if any(all(x is not index for index in args[1]) for x in strays):
                raise RuntimeError(f"{func} got tensors on two devices")
            counts["uploads"] += len(strays)
        elif strays:
            raise RuntimeError(f"{func} got tensors on two devices")
        has_mask = name == "index" and any(x.dtype == torch.bool for x in given[1:])
        counts["waits"] += leaves or has_mask or name in _WAITING
        counts["launches"] += not (func.is_view or leaves or name in _FREE)
        plain = _on_host(args), {key: _on_host(value) for key, value in kwargs.items()}
        if "device" in kwargs and not leaves:
            plain[1]["device"] = HOST
        # torch has switched off what resolves the lazy conjugates and negations.
        keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
            result = func(*plain[0], **plain[1])
        if leaves:
            return result
        if isinstance(result, Tensor) and not (
            func.is_view or name.endswith("_") or "out" in kwargs
        ):
            return Emulated(result)
        # Even in inference mode, a view of an ordinary tensor is an ordinary one.
        is_ordinary = func.is_view and not given[0].is_inference()
        with torch.inference_mode(False) if is_ordinary else nullcontext():
            wrapped = pytree.tree_map_only(Tensor, Emulated, result)
        return return_and_correct_aliasing(func, args, kwargs, wrapped)


def _tensors(values: Any) -> Iterator[Tensor]:
    """By hand, since `pytree` would take most of the time."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from _tensors(value)
        elif isinstance(value, Tensor):
            yield value


def _on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_on_host, value))
    return value.host if isinstance(value, Emulated) else value


def _factory(operation: Any) -> Any:
    def make(*args: Any, **kwargs: Any) -> Tensor:
        counts["launches"] += "empty" not in str(operation)
        return Emulated(operation(*args, **kwargs | {"device": HOST}))

    return make


def _copied(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    """`torch.tensor(data, device=...)` copies with Python's dispatch switched off."""
    counts["uploads"] += 1
    assert isinstance(target, Emulated)
    target.host.copy_(source)
    return target


_library = torch.library.Library("aten", "IMPL")
# The last ones would otherwise resize an empty tensor, which a wrapper cannot follow.
_FACTORIES = aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m
_RANGES = aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default
for _operation in (*_FACTORIES, *_RANGES):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")
_library.impl("_efficientzerotensor", _factory(aten.zeros.default), "PrivateUse1")
_library.impl("_copy_from", _copied, "PrivateUse1")
