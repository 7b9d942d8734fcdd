"""The text of a draft scan file, with its guesses marked."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from odl_caol.io.scans.schema import GUESS


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return tomli_w.dumps({"v": value})[4:].strip()


def _with_names(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _with_names(one, folder) for key, one in value.items()}
    if isinstance(value, Path):
        path = value.parent.resolve() / value.name
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            path = Path(os.path.relpath(path, folder))
        return path.as_posix()
    return value


@dataclass
class Draft:
    """The tables of a scan file and what the data's files hold."""

    contents: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, object]] = field(
        default_factory=lambda: {"data": {}, "geometry": {}}
    )
    guesses: dict[str, str] = field(default_factory=dict)

    def put(self, table: str, key: str, value: object, doubt: str | None = None) -> None:
        """Set a key; with a ``doubt``, it is a guess."""
        self.tables.setdefault(table, {})[key] = value
        self.guesses.pop(key, None)
        if doubt:
            self.guesses[key] = doubt

    def relative_to(self, folder: Path) -> dict[str, Any]:
        """Return the tables for a scan file in that folder."""
        return _with_names(self.tables, folder.resolve())

    def text(self, folder: Path) -> str:
        """Return the scan file for that folder."""
        lines = []
        for table, entries in self.relative_to(folder).items():
            lines += ["", f"[{table}]"]
            for key, value in entries.items():
                doubt = re.sub(
                    r"[\0-\x1f\x7f]", " ", self.guesses.get(key, "")
                )  # it may quote a file
                note = f"  {GUESS}: {doubt}" if doubt else ""
                lines.append(f"{key} = {_toml(value)}{note}")
        return "\n".join(lines[1:]) + "\n"
