"""What the ending of a file's name asks for, and refusing what cannot be written."""

import os
from pathlib import Path

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_TABLES = (".csv", ".json", ".tsv")
# Any other ending is taken as part of the name.
_FOREIGN = (
    *(".xlsx", ".xls", ".ods", ".numbers", ".docx", ".pptx", ".html", ".xml", ".yaml", ".toml"),
    *(".h5", ".hdf5", ".nc", ".npy", ".npz", ".mat", ".pt", ".pkl", ".parquet", ".feather"),
    *(".gz", ".zip", ".db", ".sqlite", ".py", ".gif", ".bmp", ".emf"),
)


def check_results_name(path: Path) -> None:
    """A file that exists is judged by what it holds."""
    if path.suffix.lower() in (*_FOREIGN, *_PICTURES) and not path.exists():
        raise ValueError(
            f"results cannot be written as {path.suffix}; name the file {path.stem}.csv, which any "
            f"spreadsheet opens, or {path.stem}.json"
        )


def figure_paths(out: str | os.PathLike[str]) -> list[Path]:
    """The one file that the ending names; without one, a PNG and a PDF."""
    out = Path(out)
    if out.suffix.lower() in (*_FOREIGN, *_TABLES):
        raise ValueError(f"a figure cannot be written as {out.suffix}; use {', '.join(_PICTURES)}")
    if not out.parent.is_dir():
        raise ValueError(f"the folder {out.parent} does not exist; create it first")
    return [out] if out.suffix.lower() in _PICTURES else [Path(f"{out}{s}") for s in _PICTURES[:2]]
