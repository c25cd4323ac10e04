"""The settings of a study, from a TOML file."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from torchtrg.studies import catalog
from torchtrg.studies.text import key, read_text


def read_study_file(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not TOML: {error}; write lines like beta = 0.4 and shape = "8x8"'
        ) from None
    settings = {key(name): value for name, value in table.items()}
    if len(settings) < len(table):
        raise ValueError(f"{path} gives a setting twice, in different spellings; keep one")
    if "model" not in settings:
        close = difflib.get_close_matches("model", settings, n=1)
        example = 'add a line like model = "ising"'
        hint = f"is {close[0]!r} meant to be 'model'?" if close else example
        raise ValueError(f"{path} names no model; {hint}")
    for name in settings.keys() - {"bond_dim", "order", "q", "shape"}:
        if any(re.fullmatch(r"\s*-?\d+,\d+\s*", part) for part in str(settings[name]).split(":")):
            raise ValueError(
                f"{path}: {name} = {settings[name]!r} may hold a decimal comma; write a number "
                "with a point, or a list in brackets"
            )

    def beside(text: object) -> str:
        return str(path.parent / str(text).strip())

    if "out" in settings:
        settings["out"] = beside(settings["out"])
    for name in settings.keys() & {"model", "scheme"}:
        if not isinstance(given := settings[name], list):
            given = [given] if Path(beside(given)).is_file() else str(given).split(",")
        names = [beside(x) if catalog.is_file(str(x)) else str(x) for x in given]
        settings[name] = names[0] if len(names) == 1 and "," not in names[0] else names
    return settings
