"""Tables of numbers in text files, as programs, people and spreadsheets save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.text import read_text
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import MemoryArray, StoredArray

_NUMBER = re.compile(r"[+-]?((\d[\d.,']*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_DEGREES = re.compile(r"(?<=[\d.]) ?([°º˚\ufffd]|deg(rees?)?\b)", re.IGNORECASE)
_SHEET_ERROR = "#N/A|#[A-Z/0]+[!?]"  # such as #DIV/0!, which is a cell and no comment
_COMMENT = re.compile(rf"((?!{_SHEET_ERROR})#|//|^\s*%).*")
_COUNTER_NAME = re.compile(r"(view|index|frame|projection|image|number|n[or]?|i)s?\.?", re.I)
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-")
_ANGLE_NAME = re.compile("angle|theta|tilt|deg|rad|omega|phi|rot|winkel", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?([-°1]?|deg(rees?)?|rad(ians?)?|m?[ms])[)\]]?", re.IGNORECASE)
# A spreadsheet's error, or its ways to write a negative number. Such a cell is no heading.
_BROKEN_NUMBER = re.compile(rf"{_SHEET_ERROR}|\(\d[\d.,]*\)|\d[\d.,]*-")
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Quantity:
    """What a column is wanted for: its ``owner`` in a message, and the ``heading`` that it has."""

    owner: str
    heading: re.Pattern[str]

    def rules_out(self, name: str) -> bool:
        """Return whether a column of this ``name`` holds angles, and these are not wanted."""
        return self.heading is not _ANGLE_NAME and _ANGLE_NAME.search(name) is not None


ANGLES = Quantity("the angles'", _ANGLE_NAME)
MONITOR = Quantity("the monitor's", re.compile("monitor|beam|current|expos|flux|intens|i0", re.I))


def _lines(path: Path) -> list[tuple[int, str]]:
    text = unicodedata.normalize("NFKC", _DEGREES.sub("", read_text(path)))
    text = re.sub("[\u2212\u2013]", "-", re.sub("[\u200b\ufeff]", "", text))
    lines = (_COMMENT.sub("", line) for line in text.split("\n"))
    return [
        (number, line.strip(" []"))
        for number, line in enumerate(lines, 1)
        if line.strip(' \t,;|"[]') and not line.lower().startswith("sep=")
    ]


def _split(line: str, separator: str | None) -> list[str]:
    cells = (
        line.split()
        if separator is None
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return [cell.strip().lstrip("=").strip("\"' ") for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _counts_up(values: NDArray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _has_decimal_commas(path: Path, lines: list[str], heading: str) -> bool:
    """Return whether lines such as ``12,5`` each hold one number, not two."""
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines):
        return False
    pairs = [line.split(",") for line in lines]
    if any(len(pair) == 1 or re.fullmatch(r"0\d+|.*[eE].*", pair[1]) for pair in pairs):
        return True
    if re.fullmatch("[^,]*,[^,]+", heading):
        return False
    first, second = np.array(pairs, float).T
    if _counts_up(first) and np.ptp(second) > 0 and not heading:
        raise ValueError(
            f"{path}: {lines[1]!r} may be one number with a decimal comma, or two numbers. "
            "Use decimal points, or name the columns in a first line."
        )
    return True


def _separator(path: Path, lines: list[tuple[int, str]]) -> str | None:
    """Return what stands between the cells; None is white space."""
    texts = [line for _, line in lines]
    body = [
        line
        for line in texts
        if re.match(r"[\s\"'=,;|]*[+-]?[.,]?\d[\d.,eE+-]*([\s\"',;|]|$)", line)
    ]
    body = body or texts[-1:]
    bare = [re.sub('"[^"]*"', "0", line) for line in body]
    for separator in ";\t|":
        if 2 * sum(separator in line for line in bare) > len(bare):
            return separator
    if not any("," in line for line in bare):
        return None
    if all(re.fullmatch(r"[+-]?\d+(,\d+)?(\s+[+-]?\d+(,\d+)?)+", line) for line in bare):
        return None
    heading = texts[texts.index(body[0]) - 1] if body[0] != texts[0] else ""
    return None if _has_decimal_commas(path, bare, heading) else ","


def _decimal_mark(path: Path, cells: set[str], small: bool) -> str:
    """Return the mark before fractions. The other one, if any, groups thousands."""
    marked = {cell for cell in cells if re.search("[.,]", cell)}
    clear = {re.findall("[.,]", cell)[-1] for cell in marked if not _GROUPED.fullmatch(cell)}
    if len(clear) > 1:
        examples = [next(cell for cell in sorted(marked) if mark in cell) for mark in ".,"]
        raise ValueError(f"{path}: mixes decimal points and commas, as in {' and '.join(examples)}")
    if clear or not marked:
        return clear.pop() if clear else "."
    example = min(marked)
    if not small and ("," in example or any(cell.isdigit() and cell != "0" for cell in cells)):
        raise ValueError(
            f"{path}: {example} may be a fraction or thousands. Save the numbers with decimal "
            "points, and without marks for thousands."
        )
    return "," if "," in example else "."


@dataclass(frozen=True)
class Table:
    """Numbers ``(rows, columns)``, NaN where one is missing, and the columns' names if any."""

    values: NDArray
    names: list[str]


def _body(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the heading's cells, and the rows of numbers."""

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.lower() not in _MISSING]
        is_broken = any(map(_BROKEN_NUMBER.fullmatch, cells))
        return is_broken or 2 * sum(map(_is_number, filled)) >= max(len(filled), 1)

    width = len(rows[len(rows) // 2][1])
    for first, (_, cells) in enumerate(rows):
        like_next = len(cells) == width or all(map(_is_number, filter(None, cells)))
        if is_data(cells) and like_next:
            above = [names for _, names in rows[:first] if not all(map(_UNIT.fullmatch, names))]
            above = above or [units for _, units in rows[:first]]
            return above[-1] if above else [], rows[first:]
    raise ValueError(f"{path}: holds no numbers")


def read_table(path: Path, small: bool = False, wanted: re.Pattern[str] = _ANGLE_NAME) -> Table:
    """Read a table below any title and heading.

    ``small`` numbers have no marks for thousands. A column of a ``wanted`` name needs numbers.
    """
    fits_in_memory(f"reading {path}", 30 * path.stat().st_size)
    if not (lines := _lines(path)):
        raise ValueError(f"{path}: holds no numbers")
    separator = _separator(path, lines)
    names, rows = _body(path, [(number, _split(line, separator)) for number, line in lines])
    width = max(len(cells) for _, cells in rows)
    columns = [[cells[c] if c < len(cells) else "" for _, cells in rows] for c in range(width)]
    names = [*names, *[""] * width][:width] if len(names) <= width + 1 else [""] * width
    # Empty columns, and those of text such as file names, are left out.
    kept = [c for c in range(width) if 2 * sum(map(_is_number, columns[c])) >= len(rows)]
    for c in (c for c in range(width) if c not in kept and wanted.match(names[c])):
        raise ValueError(f"{path}: the column {names[c]!r} holds too few numbers")
    mark = _decimal_mark(
        path, {cell for c in kept for cell in columns[c] if _is_number(cell)}, small
    )
    plain = str.maketrans({"'": None, ",": None, ".": None, mark: "."})
    values = np.full((len(rows), len(kept)), np.nan)
    for row, (number, cells) in enumerate(rows):
        if any(_is_number(cell) for c, cell in enumerate(cells) if c > max(kept, default=-1)):
            raise ValueError(f"{path}: line {number} has more numbers than the other lines")
        for place, cell in enumerate(columns[c][row] for c in kept):
            try:
                if cell.lower() not in _MISSING:
                    values[row, place] = float(cell.translate(plain))
            except ValueError:
                raise ValueError(
                    f"{path}: line {number} has {cell!r}, which is no number"
                ) from None
    return Table(values, [names[c] for c in kept])


def open_table(path: Path) -> dict[str, StoredArray]:
    """Return the numbers, without a first row or column that only counts the others."""
    values = read_table(path).values
    if (
        values.shape[1] > 3
        and len(values) > 1
        and _counts_up(values[0, 1:] if np.isnan(values[0, 0]) else values[0])
    ):
        values = values[1:]
    if values.shape[1] > 3 and _counts_up(values[:, 0]):
        values = values[:, 1:]
    return {"": MemoryArray(values)}


def read_column(path: Path, name: str | None, quantity: Quantity) -> NDArray:
    """Return a file's list of a ``quantity``, its column ``name``, or its only likely one."""
    table = read_table(path, small=True, wanted=quantity.heading)
    columns = list(table.values.T)
    names = table.names
    if len(columns) == 1 and _COUNTER_NAME.fullmatch(names[0]) and _counts_up(columns[0]):
        raise ValueError(f"{path}: its only column, {names[0]!r}, counts the views")
    if len(table.values) == 1:
        return table.values.ravel()
    chosen = [c for c, one in enumerate(names) if name and one.lower() == name.strip().lower()]
    if not chosen and (name is None or len(columns) == 1):
        chosen = [c for c, one in enumerate(names) if quantity.heading.search(one)]
        if len(chosen) != 1:
            first = int(len(columns) > 1 and _counts_up(columns[0]))
            chosen = [c for c in range(first, len(columns)) if not quantity.rules_out(names[c])]
    if len(chosen) != 1:
        listed = f": {', '.join(names)}" if any(names) else ", in a first line of names"
        raise ValueError(
            f"{path}: has {len(columns)} columns, so name {quantity.owner} with a key{listed}"
        )
    return columns[chosen[0]]


def read_angles(path: Path, name: str | None) -> NDArray:
    """Return a file's list of angles, or its column of that ``name``, or its only likely column."""
    return read_column(path, name, ANGLES)
