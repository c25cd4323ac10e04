"""Noticing that a user's model has changed, though the text of its class or file has not.

It may read a global variable, or import a helper. So the settings of a results file end in a number
that the weights give at the study's first point. A study may resume the file if any of its points
gives that number, since values can be added to the front of a list.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from torchtrg.measure.problem import RUN_FAILURES
from torchtrg.models import Model
from torchtrg.models.shared.user_checks import same_fingerprint
from torchtrg.studies.catalog import Source
from torchtrg.studies.study import Study

_SETTING = re.compile(r"\s+fingerprint=(\S+)$", re.I)


def setting(study: Study) -> str:
    """What to append to the settings of a new file; nothing for built-in models."""
    found = []
    for source in _own_sources(study):
        first, again = (next(_of_points(study, source), None) for _ in range(2))
        if not same_fingerprint(first, again):
            raise ValueError(
                f"{source.name} has other weights each time it is made, so each point would be "
                "another model; draw random numbers with a fixed seed"
            )
        found += [] if first is None else [f"{first:.9g}"]
    return f" fingerprint={'/'.join(found)}" if found else ""


def split(settings: str) -> tuple[str, str]:
    """The settings without their `setting`, and that."""
    found = _SETTING.search(settings)
    return (settings[: found.start()], found[0].lower()) if found else (settings, "")


def holds(study: Study, stored: str) -> bool:
    """Whether the study's models are those of a `setting` from a file."""
    for number in map(float, stored.partition("=")[2].split("/")) if stored else ():
        own = (x for source in _own_sources(study) for x in _of_points(study, source))
        if not any(same_fingerprint(number, x) for x in own):
            return False
    return True


def _own_sources(study: Study) -> list[Source]:
    return [source for source in study.sources if source.digest and source.defaults]


def _of_points(study: Study, source: Source) -> Iterator[float]:
    for point in study.points_of(source):
        with suppress(*RUN_FAILURES):
            model = study.problem(point).input
            if isinstance(model, Model) and (number := model.fingerprint()) is not None:
                yield number
