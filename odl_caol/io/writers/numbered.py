"""The names of outputs that have a file a slice."""

import re
from pathlib import Path

INDEX = "{index}"
DIGITS = 4


def slice_files(path: Path, count: int) -> list[Path]:
    """Return the files of ``count`` slices, for a ``path`` that has `INDEX` in its name."""
    digits = max(DIGITS, len(str(count - 1)))  # so that they sort as text
    return [path.with_name(path.name.replace(INDEX, f"{one:0{digits}d}")) for one in range(count)]


def could_name(path: Path, name: str) -> bool:
    """Return whether ``name`` is that of one of the `slice_files` of ``path``, of any count."""
    pattern = rf"\d{{{DIGITS},}}".join(map(re.escape, path.name.split(INDEX)))
    return re.fullmatch(pattern, name) is not None


def existing_slices(path: Path) -> list[Path]:
    """Return the files beside ``path`` that it `could_name`."""
    found = path.parent.iterdir() if path.parent.is_dir() else []
    return [one for one in found if could_name(path, one.name) and one.is_file()]
