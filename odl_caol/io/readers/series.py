"""Numbered files that together hold one array: a folder, or a name with wildcards."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.findings import listed
from odl_caol.feedback.stages import stage
from odl_caol.io.readers.formats import SUFFIXES, format_by_name, is_zarr
from odl_caol.kernels.runtime import split_range, thread_count, thread_map
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.raw import RawArray

FILES_AT_ONCE = 64  # by one thread
FOLDER_FORMATS = ("TIFF", "FITS", "PNG", "MRC", "DICOM", ".npy", "raw", "BMP")
_ROLE_WORDS = {
    "dark": r"dark|(?<![a-z])(di|dc|df)(?![a-z])",
    "flat": r"flat|white|bright|back|open|blank|gain|(?<![a-z])(ref|bg|ob|ff|io|i0|air)(?![a-z])",
}


def natural_order(path: Path) -> list[int | str]:
    """Return a sort key that puts view2 before view10."""
    return [
        int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path).lower())
    ]


def is_series(path: Path) -> bool:
    """Return whether a path stands for several files."""
    if path.is_dir():
        return not is_zarr(path)
    return not path.exists() and re.search(r"[*?]", path.name) is not None


def _pattern(name: str, flags: int = re.IGNORECASE) -> re.Pattern[str]:
    """Return a name with wildcards as a pattern. ``[0-9]`` is a class, or stands for itself."""
    escaped = re.escape(name).replace(r"\*", ".*").replace(r"\?", ".")
    classes = re.sub(
        r"\\\[(\\?!?)([\w\\-]+)\\\]",
        lambda found: f"(?:{found[0]}|[{'^' * bool(found[1])}{found[2].replace(chr(92), '')}])",
        escaped,
    )
    return re.compile(classes, flags)


def _visible_files(folder: Path) -> list[Path]:
    found = folder.iterdir() if folder.is_dir() else []
    return [one for one in found if not one.name.startswith(".") and not one.is_dir()]


def _folder_suffixes(folder: Path) -> tuple[str, ...]:
    """Return the suffixes of a folder's series: TIFF if it has any, else the commonest format."""
    found = [format_by_name(one) for one in _visible_files(folder)]
    # Beside other pictures, JPEG files are previews.
    kinds = Counter(kind for kind in found if kind in FOLDER_FORMATS) or Counter(
        {"JPEG"} & {*found}
    )
    return SUFFIXES["TIFF" if "TIFF" in kinds or not kinds else kinds.most_common(1)[0][0]]


def would_hold(series: Path, path: Path) -> bool:
    """Return whether a file of this path would be taken for part of the series."""
    folder = series if series.is_dir() else series.parent
    if folder.resolve() != path.parent.resolve():
        return False
    if series.is_dir():
        return path.name.lower().endswith((*_folder_suffixes(series), *SUFFIXES["TIFF"]))
    return _pattern(series.name).fullmatch(path.name) is not None


def member_files(path: Path, without: Collection[Path] = ()) -> list[Path]:
    """Return the files of a series in no order, less some that have another part to play."""
    if path.is_dir():
        suffixes = _folder_suffixes(path)
        files = [one for one in _visible_files(path) if one.name.lower().endswith(suffixes)]
    else:
        pattern = _pattern(path.name)
        files = [one for one in _visible_files(path.parent) if pattern.fullmatch(one.name)]
        if len({one.name.lower() for one in files}) < len(files):  # the case tells two sets apart
            files = [one for one in files if _pattern(path.name, 0).fullmatch(one.name)]
    others = {one.resolve() for one in without}
    files = [one for one in files if not others or one.resolve() not in others]
    if not files:
        problem = (
            "holds no TIFF, FITS, PNG or other image file" if path.is_dir() else "matches no file"
        )
        raise FileNotFoundError(f"{path}: {problem}")
    return files


def _tokens(stems: list[str]) -> list[list[str]]:
    """Cut names into text and numbers, with signs and fractions where the set shows them to be."""

    def cut(number: str) -> tuple[list[list[str]], int]:
        parts = [re.split(f"({number})", stem) for stem in stems]
        return parts, len({tuple(one[::2]) for one in parts})

    # A hyphen or a dot that every name has is a separator, unless it follows another one.
    sign = (
        "[+-]?"
        if cut(r"[+-]?\d+(?:\.\d+)?")[1] < cut(r"\d+(?:\.\d+)?")[1]
        else r"(?:(?<![a-z\d])-)?"
    )
    (wholes, kinds), (fractions, fewer) = cut(sign + r"\d+"), cut(sign + r"\d+(?:\.\d+)?")
    before_dots = {tuple(re.findall(r"(\d+)\.\d", stem)) for stem in stems}
    distinct = len({tuple(map(float, one[1::2])) for one in fractions}) == len(stems)
    return fractions if fewer < kinds or (len(before_dots) > 1 and distinct) else wholes


@dataclass(frozen=True)
class Numbering:
    """Files in the order of their numbers, and what speaks against their being one whole set."""

    files: list[Path]
    gaps: str | None
    mixture: str | None
    has_calibration: bool

    @classmethod
    def of(cls, files: list[Path]) -> "Numbering":
        """Sort files by the numbers in their names."""
        tokens = dict(zip(files, _tokens([one.stem.lower() for one in files]), strict=True))
        keys = {
            one: [float(t) if i % 2 else t for i, t in enumerate(parts)]
            for one, parts in tokens.items()
        }
        files = sorted(files, key=lambda one: (keys[one], natural_order(one)))
        groups: dict[tuple[str, ...], list[Path]] = {}
        for one in files:
            groups.setdefault(tuple(tokens[one][::2]), []).append(one)
        if len(groups) == 1:
            return cls(
                files, _gaps(np.array([keys[one][1::2] for one in files], float)), None, False
            )
        words = {role_by_name(group[0].stem) for group in groups.values()}
        mixture = listed((f"{len(group)} like {group[0].name}" for group in groups.values()), 4)
        return cls(files, None, mixture, len(words) > 1)


def role_by_name(name: str) -> str | None:
    """Return ``"flat"`` or ``"dark"`` if a name is one that such fields go by."""
    return next(
        (role for role, words in _ROLE_WORDS.items() if re.search(words, name.lower())), None
    )


def groups_in(folder: Path) -> dict[Path, list[Path]]:
    """Return a folder's sets of like-named images, each under a name with a wildcard."""
    suffixes, groups = _folder_suffixes(folder), dict[str, list[Path]]()
    for one in sorted(_visible_files(folder)):
        if one.name.lower().endswith(suffixes):
            groups.setdefault(re.sub(r"[+-]?\d[\d.]*", "", one.stem.lower()), []).append(one)
    patterns = {}
    for files in groups.values():
        shared = itertools.takewhile(
            lambda one: len(set(one)) == 1, zip(*(one.stem for one in files), strict=False)
        )
        start = re.sub(r"[\d+-]+$", "", "".join(letters[0] for letters in shared))
        name = files[0].name if len(files) == 1 else f"{start}*{files[0].suffix}"
        patterns[folder / name] = files
    return patterns


def _gaps(numbers: NDArray) -> str | None:
    """Return the numbers that are missing from an otherwise even sequence."""
    counter = next((column for column in numbers.T if np.ptp(column) > 0), None)
    if counter is None or len(counter) < 4 or (steps := np.diff(counter)).min() <= 0:
        return None
    ratios = steps / np.median(steps)
    even = np.abs(ratios - ratios.round()) < 0.15
    if not even.all() or ratios.min() < 0.5 or (ratios > 1.5).mean() > 0.4:
        return None
    places = np.flatnonzero(ratios > 1.5)
    return listed((f"from {counter[i]:g} to {counter[i + 1]:g}" for i in places), 4) or None


class FileSeries(StoredArray):
    """Files along a new first axis. Only the first is opened before it is read."""

    def __init__(self, numbering: Numbering, opener: Callable[[Path], StoredArray]) -> None:
        self.numbering, self._opener = numbering, opener
        self.files = tuple(one.absolute() for one in numbering.files)
        first, last = opener(self.files[0]), opener(self.files[-1])
        self.shape, self.chunks = (len(self.files), *first.shape), (1, *first.chunks)
        self.dtype, self.attrs = np.result_type(first.dtype, last.dtype), dict(first.attrs)
        self._parts = {0: first}

    def _part(self, number: int) -> StoredArray:
        """Open a file once. One that differs from the first in its values alone is not parsed."""
        if (part := self._parts.get(number)) is None:
            first, path = self._parts[0], self.files[number]
            part = (isinstance(first, RawArray) and first.twin(path)) or self._opener(path)
            if part.shape != self.shape[1:] or not np.can_cast(part.dtype, self.dtype):
                raise ValueError(
                    f"{path}: has the shape {part.shape} and the type {part.dtype.name}, but "
                    f"{self.files[0].name} {self.shape[1:]} and {self.dtype.name}"
                )
            if part.files:  # or else it holds its values
                self._parts[number] = part
        return part

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_parts": {0: self._parts[0]}}

    def read(self, box: Box) -> NDArray:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        with stage("reading files") as say:

            def fill(ends: tuple[int, int]) -> None:
                say(f"reading file {box[0].start + ends[0] + 1} of {len(self.files)}")
                for index in range(*ends):
                    values[index] = self._part(box[0].start + index).read(box[1:])

            thread_map(
                fill, split_range(len(values), max(thread_count(), len(values) // FILES_AT_ONCE))
            )
        return values
