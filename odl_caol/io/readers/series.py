"""Numbered files that together hold one array: a folder, or a name with wildcards."""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.feedback.stages import stage
from odl_caol.io.readers.formats import SUFFIXES, format_by_name, is_zarr
from odl_caol.io.readers.joined import JoinedArray
from odl_caol.io.readers.numbering import Numbering
from odl_caol.kernels.runtime import split_range, thread_count, thread_map
from odl_caol.storage.arrays import Box, StoredArray
from odl_caol.storage.raw import RawArray

FILES_AT_ONCE = 64  # by one thread
FOLDER_FORMATS = ("TIFF", "FITS", "PNG", "MRC", "DICOM", "EDF", "Zeiss", ".npy", "raw", "BMP")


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


def _name_for(files: list[Path], others: list[Path]) -> str:
    """Return a name with wildcards for ``files``, which if possible fits no ``others``."""
    if len(files) == 1:
        return files[0].name
    shared = itertools.takewhile(
        lambda one: len(set(one)) == 1, zip(*(one.stem for one in files), strict=False)
    )
    start = re.sub(r"[\d+-]+$", "", "".join(letters[0] for letters in shared))
    suffix = files[0].suffix
    # A camera may give its first file no number.
    others = [one for one in others if one.stem != start]
    middles = ["*", "*[0-9]", "[0-9]*", "[0-9]*[0-9]", "?" * (len(files[0].stem) - len(start))]
    for name in (f"{start}{middle}{suffix}" for middle in middles):
        fits = _pattern(name).fullmatch
        if all(fits(one.name) for one in files) and not any(fits(one.name) for one in others):
            return name
    return f"{start}*{suffix}"


def groups_in(folder: Path) -> dict[Path, list[Path]]:
    """Return a folder's sets of like-named images, each under a name with a wildcard."""
    suffixes = _folder_suffixes(folder)
    groups = dict[str, list[Path]]()
    for one in sorted(_visible_files(folder)):
        if one.name.lower().endswith(suffixes):
            groups.setdefault(re.sub(r"[+-]?\d[\d.]*", "", one.stem.lower()), []).append(one)
    patterns = dict[Path, list[Path]]()
    for files in sorted(groups.values(), key=len, reverse=True):
        others = [one for group in groups.values() if group is not files for one in group]
        patterns.setdefault(folder / _name_for(files, others), files)
    return dict(sorted(patterns.items()))


class FileSeries(StoredArray):
    """Files along a new first axis. Only the first is opened before it is read."""

    def __init__(self, numbering: Numbering, opener: Callable[[Path], StoredArray]) -> None:
        self.numbering, self._opener = numbering, opener
        self.files = tuple(one.absolute() for one in numbering.files)
        first, last = opener(self.files[0]), opener(self.files[-1])
        self.shape, self.chunks = (len(self.files), *first.shape), (1, *first.chunks)
        self.dtype, self.attrs = np.result_type(first.dtype, last.dtype), dict(first.attrs)
        self._parts = {0: first}
        # Whether each file holds several grey pictures, and whether the last then holds fewer.
        self.has_stacks = first.ndim == 3 and first.shape[-1] not in (3, 4)
        self.is_ragged = self.has_stacks and first.shape != last.shape

    def only(self, files: list[Path]) -> "FileSeries":
        """Return the series of some ``files``, by the numbers in their names."""
        return FileSeries(Numbering.of(files), self._opener)

    def parts(self) -> list[StoredArray]:
        """Return each file's own array."""
        return [self._opener(path) for path in self.files]

    def joined(self) -> StoredArray:
        """Return files that are stacks of pictures as one stack."""
        if self.attrs.get("spans_files"):  # each of them stands for the whole set
            return self._parts[0]
        return JoinedArray(
            [part.with_axes([None, 0, 1]) if part.ndim == 2 else part for part in self.parts()]
        )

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
        with stage("reading files", logging.DEBUG) as say:

            def fill(ends: tuple[int, int]) -> None:
                say(f"reading file {box[0].start + ends[0] + 1} of {len(self.files)}")
                for index in range(*ends):
                    values[index] = self._part(box[0].start + index).read(box[1:])

            thread_map(
                fill, split_range(len(values), max(thread_count(), len(values) // FILES_AT_ONCE))
            )
        return values
