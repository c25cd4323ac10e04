"""A search as checkpoints of format 3 hold it, brought to version 1 of `Search.saved`.

That format wrapped each object in its class's name, as {"Branch": {"number": 0, ...}}, and named
the fields as the classes then did. Of the history that the stopping rules read, it has only a part.
"""

import math
from typing import Any


def migrated(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(migrated, value))
    if not isinstance(value, dict):
        return value
    ((kind, fields),) = value.items()
    old = {name: migrated(field) for name, field in fields.items()}
    match kind:
        case "Search":
            warm = [before for _, _, before, _ in old["hints"] if before and before["stage"]]
            return {"branches": old["branches"], "warm_starts": warm}
        case "Branch":
            return [old[name] for name in ("number", "now", "before", "root")]
        case "Solution":
            entry = old["entry"] | {"stop": "not_recorded" if old["done"] else None}
            rest = [old[name] for name in ("averages", "signature", "unsettled", "error")]
            return {"stage": old["rung"], "work": old["work"], "entry": entry, "compared_by": rest}
        case "Progress":  # of CTMRG, whose steps had 20 sweeps
            steps = enumerate(old["history"], start=1)
            growth, history = old["growth"], [[*step, 20 * n, math.inf, 0, 0] for n, step in steps]
            momentum = [growth["earlier"], growth["streak"], growth["pull"]]
            return {"environment": growth["environment"], "momentum": momentum, "history": history}
        case "Climb":  # of BoundaryPEPS
            ascent, last = old["ascent"], [old["iterations"], old["flattest"]]
            memory = [ascent[name] for name in ("sweeps", "steps", "falls", "slope", "sharpness")]
            return ascent["point"] | {"lbfgs": memory, "discarded": old["cramped"], "last": last}
    return old
