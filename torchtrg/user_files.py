"""Run a user's Python file, and trace an error back to its line there."""

import linecache
import runpy
import traceback
from pathlib import Path
from types import FrameType
from typing import Any

# A global of each such file. It marks the frames of its functions, whenever they are called.
_MARK = "__torchtrg_user_file__"


def names_in(path: Path) -> dict[str, Any]:
    """What the file defines. An error in it becomes a ValueError that shows the user's line."""
    try:
        return runpy.run_path(str(path), {_MARK: True}, path.stem)
    except Exception as error:
        if isinstance(error, SyntaxError) and error.filename == str(path):
            cause = f"{type(error).__name__}: {error.msg}"
            raise ValueError(_message(str(path), error.lineno, cause, error.text)) from error
        if any(map(_is_users, _frames(error))):
            raise ValueError(with_users_line(error)) from error
        raise


def is_users_error(error: BaseException) -> bool:
    """Whether it comes from a user's file, and not from the library, which that may have called."""
    frames = [frame for frame in _frames(error) if _is_users(frame) or _is_ours(frame)]
    return bool(frames) and _is_users(frames[-1])


def with_users_line(error: BaseException) -> str:
    """The error, with the last line of a user's file that it passed."""
    *_, (frame, number) = (at for at in traceback.walk_tb(error.__traceback__) if _is_users(at[0]))
    file = frame.f_code.co_filename
    linecache.checkcache(file)
    cause = f"{type(error).__name__}: {error}"
    return _message(file, number, cause, linecache.getline(file, number))


def _frames(error: BaseException) -> list[FrameType]:
    return [frame for frame, _ in traceback.walk_tb(error.__traceback__)]


def _is_users(frame: FrameType) -> bool:
    return _MARK in frame.f_globals


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("torchtrg.")


def _message(file: str, number: int | None, cause: str, line: str | None) -> str:
    return f"{file}, line {number}: {cause}, in `{(line or '').strip()}`"
