"""Descriptions that are sections of ``key=value``, as Windows programs write them."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from odl_caol.io.readers.series import member_files
from odl_caol.io.text import read_text

# A table, a key, its value, and the doubt about it.
Entry = tuple[str, str, object, str | None]
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "cp936", "cp949", "cp950")
IDLE = r"[+-]?0*[.,]?0*|off.*|no|false|round"
ONE = r"0*1([.,]0*)?"
# Keys that many sections have, and that are shown with theirs.
COMMON_KEYS = ("active", "type")


def _folded(key: str) -> str:
    return re.sub(r"\s", "", key).lower()


def short_name(key: str) -> str:
    """Return a ``section.key`` as a message shows it."""
    name = key.partition(".")[2]
    return key if name.lower() in COMMON_KEYS else name


class Sections:
    """A file's values by ``section.key``, whatever their letter case and their blanks.

    It notes the keys that are asked for, so that `unused` can name the others.
    """

    def __init__(self, path: Path, entries: dict[str, tuple[str, str]]) -> None:
        self.path = path
        self._entries = entries  # by the folded key: the key as it is written, and its value
        self._used = set[str]()

    @classmethod
    def read(cls, path: Path, code_page: str = CODE_PAGES[0]) -> "Sections":
        """Read a file. The code page is for one that is not Unicode."""
        section = ""
        entries = dict[str, tuple[str, str]]()
        for line in map(str.strip, read_text(path, code_page).split("\n")):
            key, is_pair, value = line.partition("=")
            if is_pair and not line.startswith((";", "#")):
                key = f"{section}.{key.strip()}"
                entries.setdefault(_folded(key), (key, value.strip()))
            elif line.startswith("["):
                section = line.strip("[]")
        return cls(path, entries)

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
        self._used.add(_folded(key))
        return self._entries.get(_folded(key), ("", ""))[1] or default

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

    def unused(self, bearing: str, harmless: str, neutral: Mapping[str, str]) -> str | None:
        """Return a doubt that names each key that is set, was not asked for, and may matter.

        The arguments are regular expressions for keys in lower case and without blanks. A
        ``section.key`` may matter if it begins as ``bearing`` says, unless the key holds something
        ``harmless``. A key is set if its value is not that in ``neutral``, or else 0 or off.
        """
        named = []
        for folded, (key, value) in self._entries.items():
            name = folded.partition(".")[2]
            if folded in self._used or not re.match(bearing, folded) or re.search(harmless, name):
                continue
            idle = next((one for keys, one in neutral.items() if re.fullmatch(keys, name)), IDLE)
            if value and not re.fullmatch(idle, value, re.IGNORECASE):
                named.append(f"{short_name(key)} = {value}")
        return f"not used are {', '.join(named)}" if named else None
