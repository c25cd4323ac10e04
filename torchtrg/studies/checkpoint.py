"""The state of one run between two blocking steps, with its derivatives, as a file."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtrg.algebra.legs import Charged, Leg
from torchtrg.measure.taylor import Jet, Journal
from torchtrg.schemes.state import Record, State, Step
from torchtrg.studies.results import Row
from torchtrg.studies.text import scratch_for, write_atomically
from torchtrg.studies.versions import is_outdated

FORMAT = 2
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

    def journal(self, device: torch.device, writes: bool, recompute: bool) -> Journal:
        journal = Journal(save=self._save_if_due) if writes else Journal()
        if self.path.exists():
            try:
                jets, index = self._load(device)
                # Format 1 has no versions, and only one release wrote it.
                versions = index.get("versions", "torchtrg 0.1.0")
                if not (recompute and is_outdated({"versions": versions})):
                    journal.jets, self.seconds, self.versions = jets, index["seconds"], versions
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
                warnings.warn(
                    f"{self.path} is damaged ({error}), so its run starts anew", stacklevel=2
                )
        return journal

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        scratch_for(self.path).unlink(missing_ok=True)

    def _save_if_due(self, jets: dict[str, Jet]) -> None:
        if time.monotonic() - self._saved < SECONDS_BETWEEN_SAVES:
            return
        arrays: dict[str, Any] = {
            f"{number}/{order}/{place}": leaf.detach().resolve_conj().cpu().numpy()
            for number, jet in enumerate(jets.values())
            for order, leaves in enumerate([jet.state.leaves(), *jet.derivatives])
            for place, leaf in enumerate(leaves)
        }
        index = {
            "format": FORMAT,
            "point": self.point,
            "versions": self.versions,
            "seconds": self.seconds + time.monotonic() - self._began,
            "passes": [_describe(name, jet) for name, jet in jets.items()],
        }
        buffer = io.BytesIO()
        np.savez(buffer, index=json.dumps(index), **arrays)
        write_atomically(self.path, buffer.getbuffer())
        self._saved = time.monotonic()

    def _load(self, device: torch.device) -> tuple[dict[str, Jet], dict[str, Any]]:
        with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            index = json.loads(str(archive["index"]))
            if index["format"] > FORMAT:
                raise RuntimeError(f"{self.path} has format {index['format']}; upgrade torchtrg")
            if index["point"] != self.point:
                raise ValueError("it belongs to another point")
            jets = {}
            for number, entry in enumerate(index["passes"]):
                count = 1 + len(entry["legs"])
                values, *derivatives = (
                    tuple(
                        torch.from_numpy(archive[f"{number}/{k}/{i}"]).to(device)
                        for i in range(count)
                    )
                    for k in range(entry["order"] + 1)
                )
                jets[entry["coupling"]] = Jet(_state(entry, values), derivatives)
        return jets, index


def _describe(coupling: str, jet: Jet) -> dict[str, Any]:
    state = jet.state
    return {
        "coupling": coupling,
        "order": len(jet.derivatives),
        "shape": state.shape,
        "sides": state.sides,
        "conserved": state.conserved,
        "mirrors": state.mirrors,
        "legs": {n: list(map(dataclasses.asdict, t.legs)) for n, t in state.tensors.items()},
        "record": list(map(dataclasses.asdict, state.record)),
    }


def _state(entry: dict[str, Any], leaves: tuple[torch.Tensor, ...]) -> State:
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
        record=Record(Step(**step | {"ranks": tuple(step["ranks"])}) for step in entry["record"]),
    ).with_leaves(leaves)
