"""The tensor renormalization group in PyTorch: ln Z and its derivatives for lattice models.

The names in `public` are imported when one is first used, so that the command line can answer
without torch.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchtrg.public import *  # noqa: F403

__version__ = "0.4.0"
if (_link := Path(__file__).with_name("models")).is_file():
    # A clone without symbolic links has a text file in the place of the link to ../models.
    __path__.append(str(_link.parents[1]))  # noqa: F405


def __getattr__(name: str) -> Any:
    is_public = name.isidentifier() and not name.startswith("_")
    if is_public and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    if is_public or name == "__all__":
        public = {n: x for n, x in vars(import_module(f"{__name__}.public")).items() if n[0] != "_"}
        globals().update(public, __all__=sorted(public))
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
