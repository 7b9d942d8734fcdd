"""The checkpoint of a stack."""

import json
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from odl_caol.checkpoints.archive import FORMAT, refuse_if_any
from odl_caol.checkpoints.inputs import InputFiles
from odl_caol.checkpoints.models import NEWEST, Model, model_in
from odl_caol.storage.files import atomic_write, reading, require_version, writing
from odl_caol.storage.records import Record, differences

VERSION = 3
HEADER_BYTES = 4096
PIXEL = np.dtype("<f4")


@dataclass(frozen=True)
class StackJob:
    """What a stack's slices depend on.

    ``data`` describes what is in neither the settings nor the files. ``fingerprint`` returns, for
    some settings, what version 2 kept in place of ``data`` and ``files``. ``fitted`` is what the
    slices share and the data gave, which a resumed run takes over.
    """

    settings: Record
    data: Record
    files: InputFiles
    fingerprint: Callable[[Record], str]
    fitted: Record | None = None


def portable(settings: Record) -> Record:
    """Leave out where the work is done, so that a run may go on on other machines."""
    return {key: value for key, value in settings.items() if key not in ("backend", "device")}


@dataclass(frozen=True)
class Begun:
    """What a stack's checkpoint began with. The defaults are those of a new run."""

    model: Model = NEWEST
    settings: Record = field(default_factory=dict)
    fitted: Record | None = None


def _unnumbered_model(lines: list[Record]) -> Model:
    if lines[0].get("fitted"):
        return Model.CALIBRATED
    is_filtered = any(line["parameters"].keys() & {"noise_excess", "window"} for line in lines)
    return Model.FILTERED if is_filtered else Model.CORRECTED


def _whole_lines(file: BinaryIO) -> Iterator[tuple[Record, int]]:
    """Yield each line's entry and its length, up to one that a kill has cut off."""
    for line in file:
        try:
            yield json.loads(line[: line.index(b"\n")]), len(line)
        except ValueError:
            return


def begun_with(path: Path | None) -> Begun:
    """Return what a checkpoint began with. If it is damaged, `SliceFile` says so."""
    if path is None or not path.exists():
        return Begun()
    try:
        with path.open("rb") as file:
            if (start := file.read(HEADER_BYTES)).startswith(b"PK"):  # version 1 is an archive
                return Begun(Model.PLAIN)
            header = json.loads(start)
            file.seek(HEADER_BYTES + PIXEL.itemsize * math.prod(header["shape"]))
            lines = [entry for entry, _ in _whole_lines(file)]
        settings, unnumbered = dict(lines[0]["settings"]), _unnumbered_model(lines)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return Begun()
    return Begun(model_in(path, header, unnumbered), settings, lines[0].get("fitted"))


class SliceFile:
    """A line of JSON, all pictures in their places, then a line for each finished slice.

    A slice's line is written after its picture, so a kill loses only the slices under way. The
    first also holds the job's settings and data, and any may hold the states of input files.
    """

    def __init__(self, path: Path, job: StackJob, shape: tuple[int, ...]) -> None:
        self.path, self.shape, self._job = path, shape, job
        self._header: Record = {
            "format": FORMAT,
            "version": VERSION,
            "model": NEWEST,
            "shape": list(shape),
        }
        self._end = HEADER_BYTES + PIXEL.itemsize * math.prod(shape)
        self.lines: list[Record] = []
        if path.exists():
            self._read()
            self._check_job()

    def _read(self) -> None:
        with self.path.open("rb") as file, reading(self.path, FORMAT):
            self._header = dict(json.loads(file.read(HEADER_BYTES)))
            require_version(self.path, self._header.get("version"), VERSION)
            self._end = file.seek(HEADER_BYTES + PIXEL.itemsize * math.prod(self._header["shape"]))
            for entry, length in _whole_lines(file):
                self.lines.append(entry)
                self._end += length
            if not self.lines:
                raise ValueError("it is cut short")

    def _check_job(self) -> None:
        job, first = self._job, self.lines[0]
        settings = portable(first["settings"])
        before = settings | {"shape": self._header["shape"]}
        now = portable(job.settings) | {"shape": list(self.shape)}
        refuse_if_any(self.path, differences(before, now))
        if self._header["version"] > 2:
            refuse_if_any(self.path, differences(first["data"], job.data))
            states = {name: one for line in self.lines for name, one in line["files"].items()}
            refuse_if_any(self.path, job.files.changes_since(states))
        elif self._header["job"] != job.fingerprint(settings):
            reason = (
                "an input was changed or only touched, and a file of version 2 cannot verify that "
                "its content is the same"
            )
            newer = (f"{name} is newer" for name in job.files.modified_after(self.path))
            refuse_if_any(self.path, [reason, *newer])

    def _write(self, path: Path, index: int, picture: NDArray, line: bytes) -> None:
        with path.open("r+b") as file:
            file.seek(HEADER_BYTES + index * picture.size * PIXEL.itemsize)
            file.write(np.ascontiguousarray(picture, PIXEL).data)
            file.flush()
            os.fsync(file.fileno())
            file.seek(self._end)
            file.write(line)
            file.truncate()

    def put(self, index: int, picture: NDArray, notes: Record) -> None:
        """Take a finished slice, and notes for its line. The file appears with the first."""
        entry = {"slice": index, **notes}
        if not self.lines:
            entry |= {
                "settings": self._job.settings,
                "data": self._job.data,
                "fitted": self._job.fitted,
            }
        if self._header["version"] > 2:
            entry["files"] = self._job.files.news()
        line = (json.dumps(entry) + "\n").encode()
        if self.lines:
            with writing(self.path):
                self._write(self.path, index, picture, line)
        else:
            with atomic_write(self.path) as (draft,):
                draft.write_bytes(json.dumps(self._header).ljust(HEADER_BYTES - 1).encode() + b"\n")
                self._write(draft, index, picture, line)
        self._end += len(line)
        self.lines.append(entry)

    def removed(self) -> NDArray:
        """Delete the file, and return a memory map that keeps its pictures while it lives."""
        # Windows deletes no mapped file, but takes a flag to do so afterwards.
        later = getattr(os, "O_TEMPORARY", 0)
        with open(self.path, "rb", opener=lambda name, flags: os.open(name, flags | later)) as file:
            pictures = np.memmap(file, PIXEL, "r", HEADER_BYTES, self.shape)
        if not later:
            self.path.unlink()
        return pictures
