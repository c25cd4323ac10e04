"""Keeping a caller's reduced precision, which suits a neural network, out of a run.

A backward pass runs under the caller's settings. Contractions guard theirs with `full_precision`,
and every other matrix product that enters a graph is made in double precision.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from threading import Lock
from typing import Any

import torch

_BACKENDS: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def full_precision(dtype: torch.dtype) -> AbstractContextManager[None]:
    """Keep single-precision matrix products away from autocast, TF32 and bfloat16."""
    return nullcontext() if dtype in (torch.float64, torch.complex128) else _guarded()


@contextmanager
def _guarded() -> Iterator[None]:
    with ExitStack() as stack, _FLAGS:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _Flags:
    """Holds torch's flags for matrix products at full precision, while any run is under way.

    The flags belong to the whole process. So the first run of any thread sets them, and the last
    one to end restores them.
    """

    def __init__(self) -> None:
        self._lock, self._runs = Lock(), 0
        self._before: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._runs += 1
            given = [backend.fp32_precision for backend in _BACKENDS]
            if self._before is None and not set(given) <= {"ieee", "none"}:
                for backend in _BACKENDS:  # torch tells its older switch only if these allow it
                    backend.fp32_precision = "ieee"
                self._before = torch.get_float32_matmul_precision(), given
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if self._runs or self._before is None:
                return
            (older, given), self._before = self._before, None
            torch.set_float32_matmul_precision(older)
            for backend, precision in zip(_BACKENDS, given, strict=True):
                backend.fp32_precision = "none"  # it may have been inherited, and must stay so
                if backend.fp32_precision != precision:
                    backend.fp32_precision = precision


_FLAGS = _Flags()
