"""The state of one run between two steps, with its derivatives, as a file."""

import dataclasses
import hashlib
import io
import json
import re
import time
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtrg.measure.forward_mode import Passes, TaylorState
from torchtrg.measure.quantities import TILT
from torchtrg.schemes.protocol import BaseScheme, Record, RunState, Step
from torchtrg.studies.files.results import Row
from torchtrg.studies.files.versions import is_outdated
from torchtrg.studies.text import scratch_for, write_atomically
from torchtrg.tensors.legs import Charged, Leg

FORMAT = 4
# Saving after every short step would take longer than the steps. A kill loses this much more.
SECONDS_BETWEEN_SAVES = 1.0
_ARRAY = "search/"


class Checkpoint:
    """A NumPy archive of plain arrays and one JSON text, so loading it runs no code.

    It holds what every `RunState` has, and whatever the scheme's own `save` adds to that.

    seconds, versions: the time spent on the run so far, and the software that began it.
    """

    def __init__(self, results: Path, blank: Row) -> None:
        known = {name: str(value) for name, value in blank.items() if value is not None}
        self.point = {name: known[name] for name in known if name not in ("versions", "format")}
        digest = hashlib.sha256(json.dumps(self.point, sort_keys=True).encode()).hexdigest()[:12]
        self.path = results.with_name(f"{results.name}.{digest}.checkpoint")
        self.seconds = 0.0
        self._blank, self.versions = blank, blank["versions"]
        self._began = self._saved = time.monotonic()

    def passes(
        self, scheme: BaseScheme, device: torch.device, writes: bool, recompute: bool
    ) -> Passes:
        saved = Passes(save=partial(self._save_if_due, scheme)) if writes else Passes()
        if self.path.exists():
            try:
                states, index = self._load(scheme, device)
                # Format 1 has no versions, and only one release wrote it.
                versions = index.get("versions", "torchtrg 0.1.0")
                if not (recompute and is_outdated(self._blank | {"versions": versions})):
                    saved.states, self.seconds, self.versions = states, index["seconds"], versions
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
                message = f"{self.path} is damaged ({error}), so its run starts anew"
                warnings.warn(message, stacklevel=2)
        return saved

    def with_past(self, row: Row) -> Row:
        """With the earlier time. A run is no better than an outdated version that began it."""
        row = row | {"seconds": row["seconds"] + self.seconds}
        begun = row | {"versions": self.versions}
        return begun if is_outdated(begun) else row

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        scratch_for(self.path).unlink(missing_ok=True)

    def _save_if_due(self, scheme: BaseScheme, states: dict[str, TaylorState]) -> None:
        if time.monotonic() - self._saved < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict[str, Any] = {
            f"{number}/{order}/{place}": _array(leaf)
            for number, series in enumerate(states.values())
            for order, leaves in enumerate([series.state.leaves(), *series.derivatives])
            for place, leaf in enumerate(leaves)
        }
        index = {
            "format": FORMAT,
            "point": self.point,
            "versions": self.versions,
            "seconds": self.seconds + time.monotonic() - self._began,
            "passes": [_described(scheme, name, series) for name, series in states.items()],
        }

        def name_of(tensor: Tensor) -> str:
            arrays[name := f"{_ARRAY}{len(arrays)}"] = _array(tensor)
            return name

        text, buffer = json.dumps(index, default=name_of), io.BytesIO()
        np.savez(buffer, index=text, **arrays)
        write_atomically(self.path, buffer.getbuffer())
        self._saved = time.monotonic()

    def _load(self, scheme: BaseScheme, device: torch.device) -> tuple[dict[str, TaylorState], Any]:
        with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            index = json.loads(str(archive["index"]))
            if index["format"] > FORMAT:
                raise RuntimeError(f"{self.path} has format {index['format']}; upgrade torchtrg")
            if index["point"] != self.point:
                raise ValueError("it belongs to another point")

            def array(name: str) -> Tensor:
                return torch.from_numpy(archive[name]).to(device)

            states = {}
            for number, entry in enumerate(index["passes"]):
                count = 1 + len(entry["legs"])
                values, *derivatives = (
                    tuple(array(f"{number}/{k}/{i}") for i in range(count))
                    for k in range(entry["order"] + 1)
                )
                # Before format 4, the scheme's own part stood among the rest.
                own, name = _with_tensors(entry.get("scheme", entry), array), entry["coupling"]
                name = name if index["format"] > 3 else re.sub(r"^tilt\b", TILT, name)
                states[name] = TaylorState(scheme.restore(_state(entry, values), own), derivatives)
        return states, index


def _array(tensor: Tensor) -> np.ndarray:
    """By way of a copy, since forward mode has zeros without storage, which NumPy cannot take."""
    return torch.empty_like(tensor, device="cpu").copy_(tensor.detach()).numpy()


def _with_tensors(value: Any, array: Callable[[str], Tensor]) -> Any:
    """A part of the index, with the tensor in the place of each array's name."""
    if isinstance(value, list):
        return [_with_tensors(item, array) for item in value]
    if isinstance(value, dict):
        return {name: _with_tensors(item, array) for name, item in value.items()}
    return array(value) if isinstance(value, str) and value.startswith(_ARRAY) else value


def _described(scheme: BaseScheme, coupling: str, series: TaylorState) -> dict[str, Any]:
    state = series.state
    return {
        "coupling": coupling,
        "order": len(series.derivatives),
        "shape": state.shape,
        "legs": {n: list(map(dataclasses.asdict, t.legs)) for n, t in state.tensors.items()},
        "record": list(map(dataclasses.asdict, state.record)),
        "infinite": state.infinite,
        "settled": state.settled,
        "cell": state.cell,
        "scheme": scheme.save(state),
    }


def _state(entry: dict[str, Any], leaves: tuple[Tensor, ...]) -> RunState:
    """Before format 3 a state had no infinite sides."""
    named = zip(entry["legs"].items(), leaves[1:], strict=True)
    return RunState(
        {name: Charged(data, tuple(Leg.of(**leg) for leg in legs)) for (name, legs), data in named},
        leaves[0],
        tuple(entry["shape"]),
        record=Record(map(Step.restored, entry["record"])),
        infinite=tuple(entry.get("infinite", ())),
        settled=entry.get("settled", False),
        cell=entry.get("cell", 1),
    )
