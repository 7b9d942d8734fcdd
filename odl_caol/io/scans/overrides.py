"""Opening a scan file with other values for some of its keys."""

import re
import tomllib
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from odl_caol.checking.values import suggestion
from odl_caol.ct.data.findings import ScanWarning, listed
from odl_caol.ct.scans.lazy import LazyScan
from odl_caol.io.scans import schema
from odl_caol.io.scans.opening import scan_of
from odl_caol.io.text import read_text, read_toml
from odl_caol.storage.files import existing_file, named

_TABLES = {
    "data": schema.Data.model_fields,
    "geometry": schema.Geometry.model_fields,
    "image": schema.Image.model_fields,
}
_KEYS = [f"{name}.{key}" for name, keys in _TABLES.items() for key in keys]


class Override(NamedTuple):
    """The ``value`` for a key, which is a ``place`` in nested tables. None removes the key."""

    place: tuple[str, ...]
    value: Any

    @classmethod
    def of(cls, text: str) -> "Override":
        """Return the override of a ``text`` such as ``geometry.detector_offset=3.5``."""
        key, sign, value = (part.strip() for part in text.partition("="))
        place = tuple(part.strip() for part in key.lower().split("."))
        if not (sign and all(place)):
            raise ValueError(f"--set needs KEY=VALUE, as in image.size=512, got {text!r}")
        homes = [name for name, keys in _TABLES.items() if place[0] in keys]
        place = (*homes, *place) if len(homes) == 1 else place
        if (known := ".".join(place[:2])) not in _KEYS:
            raise ValueError(f"--set has the unknown key {key}. {suggestion(known, _KEYS)}")
        # The schema reads numbers from text, and a name such as 007 must stay as it is.
        if value.startswith(("[", "{", '"', "'")):
            with suppress(tomllib.TOMLDecodeError):
                return cls(place, tomllib.loads(f"value = {value}")["value"])
        return cls(place, value or None)


def _changed(table: Any, place: Sequence[str], value: Any) -> dict[str, Any]:
    """Return a copy of a ``table`` with a ``value`` at a ``place``."""
    if isinstance(table, str):  # a file's name is short for its table
        table = {"file": table}
    table = dict(table) if isinstance(table, dict) else {}
    key, *inner = place
    if inner and (value is not None or key in table):
        value = _changed(table.get(key), inner, value)
    table[key] = value
    return {key: value for key, value in table.items() if value is not None}


def open_with(path: Path, overrides: Sequence[Override]) -> LazyScan:
    """Return `open_scan` of ``path``, as if the file had the ``overrides``."""
    tables = read_toml(existing_file(path))
    for override in overrides:
        tables = _changed(tables, *override)
    with named(path):
        scan = scan_of(path, path.parent, tables)
    guessed = re.findall(rf"^\s*(\w+)\s*=.*{schema.GUESS}", read_text(path), re.MULTILINE)
    given = {override.place[1] for override in overrides}
    if keys := [key for key in guessed if key not in given]:
        warnings.warn(f"{path} is a draft: check or set {listed(keys)}", ScanWarning, stacklevel=2)
    return scan
