"""The state of one run between two steps, with its derivatives, as a file."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import time
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtrg.measure.forward_mode import Passes, TaylorState
from torchtrg.schemes.shared.state import Iteration, Record, State, Step
from torchtrg.studies.files.results import Row
from torchtrg.studies.files.searches import packed, unpacked
from torchtrg.studies.files.text import scratch_for, write_atomically
from torchtrg.studies.files.versions import is_outdated
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.site import Boundary

FORMAT = 3
SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    """A NumPy archive of plain arrays and one JSON text, so loading it runs no code.

    seconds, versions: the time spent on the run so far, and the software that began it.
    """

    def __init__(self, results: Path, blank: Row) -> None:
        self.point = {
            n: str(v) for n, v in blank.items() if v is not None and n not in ("versions", "format")
        }
        digest = hashlib.sha256(json.dumps(self.point, sort_keys=True).encode()).hexdigest()[:12]
        self.path = results.with_name(f"{results.name}.{digest}.checkpoint")
        self.seconds = 0.0
        self.versions = blank["versions"]
        self._began = self._saved = time.monotonic()

    def passes(self, device: torch.device, writes: bool, recompute: bool) -> Passes:
        saved = Passes(save=self._save_if_due) if writes else Passes()
        if self.path.exists():
            try:
                states, index = self._load(device)
                # Format 1 has no versions, and only one release wrote it.
                versions = index.get("versions", "torchtrg 0.1.0")
                if not (recompute and is_outdated({"versions": versions})):
                    saved.states, self.seconds, self.versions = states, index["seconds"], versions
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
                warnings.warn(
                    f"{self.path} is damaged ({error}), so its run starts anew", stacklevel=2
                )
        return saved

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        scratch_for(self.path).unlink(missing_ok=True)

    def _save_if_due(self, states: dict[str, TaylorState]) -> None:
        if time.monotonic() - self._saved < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict[str, Any] = {
            f"{number}/{order}/{place}": leaf.detach().resolve_conj().cpu().numpy()
            for number, series in enumerate(states.values())
            for order, leaves in enumerate([series.state.leaves(), *series.derivatives])
            for place, leaf in enumerate(leaves)
        }
        index = {
            "format": FORMAT,
            "point": self.point,
            "versions": self.versions,
            "seconds": self.seconds + time.monotonic() - self._began,
            "passes": [_describe(name, series, arrays) for name, series in states.items()],
        }
        buffer = io.BytesIO()
        np.savez(buffer, index=json.dumps(index), **arrays)
        write_atomically(self.path, buffer.getbuffer())
        self._saved = time.monotonic()

    def _load(self, device: torch.device) -> tuple[dict[str, TaylorState], dict[str, Any]]:
        with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            index = json.loads(str(archive["index"]))
            if index["format"] > FORMAT:
                raise RuntimeError(f"{self.path} has format {index['format']}; upgrade torchtrg")
            if index["point"] != self.point:
                raise ValueError("it belongs to another point")

            def array(name: str) -> torch.Tensor:
                return torch.from_numpy(archive[name]).to(device)

            states = {}
            for number, entry in enumerate(index["passes"]):
                count = 1 + len(entry["legs"])
                values, *derivatives = (
                    tuple(array(f"{number}/{k}/{i}") for i in range(count))
                    for k in range(entry["order"] + 1)
                )
                states[entry["coupling"]] = TaylorState(_state(entry, values, array), derivatives)
        return states, index


def _describe(coupling: str, series: TaylorState, arrays: dict[str, Any]) -> dict[str, Any]:
    state = series.state
    return {
        "coupling": coupling,
        "order": len(series.derivatives),
        "shape": state.shape,
        "sides": state.sides,
        "conserved": state.conserved,
        "mirrors": state.mirrors,
        "legs": {n: list(map(dataclasses.asdict, t.legs)) for n, t in state.tensors.items()},
        "record": list(map(dataclasses.asdict, state.record)),
        "infinite": state.infinite,
        "settled": state.settled,
        "boundary": state.boundary,
        "cell": state.cell,
        "search": packed(state.search, arrays),
    }


def _step(fields: dict[str, Any]) -> Step:
    fields = {**fields, "ranks": tuple(fields["ranks"])}
    return Iteration(**fields) if "residual" in fields else Step(**fields)


def _state(
    entry: dict[str, Any], leaves: tuple[torch.Tensor, ...], array: Callable[[str], torch.Tensor]
) -> State:
    """Before format 3 a state had no infinite sides."""
    first = leaves[0]
    return State(
        {
            n: Charged(first, tuple(Leg.of(**leg) for leg in legs))
            for n, legs in entry["legs"].items()
        },
        first,
        tuple(entry["shape"]),
        tuple(entry["sides"]),
        entry["conserved"],
        tuple(entry["mirrors"]),
        record=Record(map(_step, entry["record"])),
        infinite=tuple(entry.get("infinite", ())),
        settled=entry.get("settled", False),
        boundary=Boundary(entry.get("boundary", Boundary.PERIODIC)),
        cell=entry.get("cell", 1),
        search=unpacked(entry.get("search"), array),
    ).with_leaves(leaves)
