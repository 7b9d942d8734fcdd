"""Text and TOML as editors really save them."""

import codecs
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOKEN = re.compile(
    r"""\#[^\n]*
    | "(?:[^"\\\n]|\\.)*"(?=[^\S\n]*(?:[,}\]#=\n]|$))  # a string in which \" is a quote
    | "[^"\n]*"  # a Windows folder, which may end in a backslash
    | '[^'\n]*' | \b(?:true|false)\b | [^\S\n]""",
    re.IGNORECASE | re.VERBOSE,
)
_BACKSLASH = re.compile(r'\\(?:[\\"]|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5})?')


def _decode(raw: bytes, code_page: str) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    with suppress(UnicodeDecodeError):
        return raw.decode(encoding or "utf-8")
    return raw.decode(encoding or code_page, errors="replace")


def read_text(path: Path, code_page: str = "cp1252") -> str:
    """Return a file's text with plain line ends. One that is not Unicode has that code page."""
    return re.sub(
        r"\r+\n|\r", "\n", _decode(path.read_bytes(), code_page).lstrip("\ufeff").rstrip("\x1a\0")
    )


def _tidy_token(match: re.Match[str]) -> str:
    token = match.group()
    if token[0] == '"':
        # The backslashes of a Windows path are separators, which TOML would take for escapes.
        inner = _BACKSLASH.sub(lambda one: one[0] * (2 if len(one[0]) == 1 else 1), token[1:-1])
        return f'"{inner}"'
    if token[0] in "#'":
        return "" if token[0] == "#" else token
    return " " if token.isspace() else token.lower()


def _lower_keys(path: Path, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, entry in value.items():
        if key.lower() in table:
            raise ValueError(f"{path}: the key {key.lower()!r} is given twice")
        table[key.lower()] = _lower_keys(path, entry)
    return table


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's tables with lower-case keys, whatever its encoding and line ends."""
    text = read_text(path)
    try:
        tables = tomllib.loads(_TOKEN.sub(_tidy_token, text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place.group(1)) - 1 if place else -1].strip()
        raise ValueError(f"{path}: is no valid TOML: {error}: {line[:80]!r}") from None
    return _lower_keys(path, tables)
