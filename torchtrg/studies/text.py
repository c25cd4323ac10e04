"""Reading text as people save it, and writing files so that no crash leaves half of one."""

import codecs
import os
import re
from pathlib import Path

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first: one begins like that of UTF-16
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: Path) -> str:
    return decode(path.read_bytes(), path)


def decode(data: bytes, path: Path) -> str:
    """UTF-8, 16 or 32, with or without a byte-order mark, or Windows-1252; any line ending."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, and no text; save it as CSV")
    encoding = next((name for name in _MARKS if data.startswith(_MARKS[name])), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", errors="replace")
        is_marked = encoding != "utf-8-sig" or data.startswith(codecs.BOM_UTF8)
        if is_marked or re.search("[\0\ufffd]", text):
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: this is neither Unicode nor Windows-1252; save it as UTF-8"
            ) from None
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # as in text copied from a web page
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def key(name: object) -> str:
    """A name without regard to letter case, padding, or the choice of - and _."""
    return re.sub(r"[-\s]+", "_", str(name).strip().lower())


def scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    scratch = scratch_for(path)
    try:
        with scratch.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
