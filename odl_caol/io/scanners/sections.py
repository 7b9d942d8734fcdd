"""Descriptions that are sections of ``key=value``, as Windows programs write them."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from odl_caol.io.readers.series import member_files
from odl_caol.io.text import read_text

# A table, a key, its value, and the doubt about it.
Entry = tuple[str, str, object, str | None]
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "cp949", "cp950")
IDLE = re.compile(r"[+-]?0*[.,]?0*|off.*|no|false|round", re.IGNORECASE)


def _folded(key: str) -> str:
    return re.sub(r"\s", "", key).lower()


@dataclass(frozen=True)
class Sections:
    """A file's values by ``section.key``, whatever their letter case and their blanks."""

    path: Path
    values: dict[str, str]

    @classmethod
    def read(cls, path: Path, code_page: str = CODE_PAGES[0]) -> "Sections":
        """Read a file. The code page is for one that is not Unicode."""
        section, values = "", dict[str, str]()
        for line in map(str.strip, read_text(path, code_page).split("\n")):
            key, is_pair, value = line.partition("=")
            if is_pair:
                values.setdefault(_folded(f"{section}.{key}"), value.strip())
            elif line.startswith("["):
                section = line.strip("[]")
        return cls(path, values)

    @classmethod
    def naming(cls, path: Path, projections: Callable[["Sections"], Path]) -> "Sections":
        """Read a file in the code page in which it names projections that exist."""
        for code_page in CODE_PAGES:
            with suppress(FileNotFoundError):
                member_files(projections(stated := cls.read(path, code_page)))
                return stated
        return cls.read(path)

    def text(self, key: str, default: str = "") -> str:
        """Return a value as it is written."""
        return self.values.get(_folded(key)) or default

    def number(self, key: str, default: float | None = None) -> float:
        """Return a number, which may have a decimal comma."""
        try:
            return float(self.text(key, str(default)).replace(",", "."))
        except ValueError:
            name = key.partition(".")[2]
            raise ValueError(
                f"{self.path}: needs a number for {name}, got {self.text(key)!r}"
            ) from None

    def length(self, key: str) -> float:
        """Return a number that must be positive."""
        if not 0 < (value := self.number(key)) < float("inf"):
            raise ValueError(
                f"{self.path}: {key.partition('.')[2]} must be positive, got {value:g}"
            )
        return value

    def unused(self, *keys: str) -> str | None:
        """Return a doubt that names those of these keys that are set."""
        named = [
            f"{key.partition('.')[2]} = {self.text(key)}"
            for key in keys
            if not IDLE.fullmatch(self.text(key))
        ]
        return f"not used are {', '.join(named)}" if named else None


def cone_entries(
    projections: Path, near: float, far: float, pitches: tuple[float, float], unused: str | None
) -> Iterator[Entry]:
    """Yield what all such scanners have: a picture of counts for each view, in a cone beam."""
    yield "data", "file", projections, None
    yield "data", "axes", ["view", "row", "detector"], None
    yield "data", "kind", "counts", None
    yield "geometry", "detector", "cone", unused
    yield "geometry", "source_to_center", near, None
    yield "geometry", "source_to_detector", far, None
    yield "geometry", "detector_pitch", float(f"{pitches[0]:.9g}"), None
    yield "geometry", "row_pitch", float(f"{pitches[1]:.9g}"), None
