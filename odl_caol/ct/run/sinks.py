"""Where finished slices go. On disk, that is also the checkpoint."""

import json
import math
import os
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol._checkpoint import FORMAT, other_job
from odl_caol._files import atomic_write, reading, require_version, writing
from odl_caol._memory import fits_in_memory
from odl_caol.ct.data.arrays import MemoryArray, StoredArray
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.raw import RawArray
from odl_caol.ct.methods.priors import Parameters
from odl_caol.ct.run.record import Record

VERSION = 2
HEADER_BYTES = 4096
PIXEL = np.dtype("<f4")


@dataclass(frozen=True)
class SliceRecord:
    """What is kept of a finished slice besides its picture."""

    parameters: Parameters
    backend: str
    findings: tuple[Finding, ...] = ()


class MemorySink:
    """A volume in memory. ``records`` has an entry for each finished slice."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        advice = "Give reconstruct a file as out=, to stream to it."
        fits_in_memory(f"a stack of {shape[0]} images", PIXEL.itemsize * math.prod(shape), advice)
        self.records: dict[int, SliceRecord] = {}
        self._pictures = np.zeros(shape, PIXEL)

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        """Take a finished slice."""
        self._pictures[index], self.records[index] = picture, record

    def volume(self) -> StoredArray:
        """Return the slices."""
        return MemoryArray(self._pictures)

    def array(self) -> NDArray:
        """Return the slices as an array."""
        return self._pictures


class FileSink:
    """A checkpoint: a line of JSON, all pictures in their places, then a line a finished slice.

    A slice's line is written after its picture, so a kill loses only the slices under way.
    """

    def __init__(self, path: Path, job: str, shape: tuple[int, ...], settings: Record) -> None:
        self.path, self.shape, self._settings = path, shape, settings
        self._header = {"format": FORMAT, "version": VERSION, "job": job, "shape": list(shape)}
        self._end = HEADER_BYTES + PIXEL.itemsize * math.prod(shape)
        self.records: dict[int, SliceRecord] = {}
        if path.exists():
            self._resume()
        else:
            self._check_space()

    def _check_space(self) -> None:
        free = shutil.disk_usage(next(p for p in self.path.absolute().parents if p.exists())).free
        if free < self._end:
            raise OSError(
                f"cannot write {self.path}: the slices take {self._end / 1e9:,.2f} GB, and "
                f"{free / 1e9:,.2f} GB of the disk is free"
            )

    def _resume(self) -> None:
        with self.path.open("rb") as file:
            with reading(self.path, FORMAT):
                header = dict(json.loads(file.read(HEADER_BYTES)))
            require_version(self.path, header.get("version"), VERSION)
            if header != self._header:
                raise other_job(self.path)
            file.seek(self._end)
            for line in file:
                try:
                    entry = json.loads(line[: line.index(b"\n")])
                except ValueError:  # cut off by a kill
                    break
                findings = tuple(Finding(**finding) for finding in entry["findings"])
                record = SliceRecord(entry["parameters"], entry["backend"], findings)
                self.records[entry["slice"]] = record
                self._end += len(line)

    def _write(self, path: Path, index: int, picture: NDArray, line: bytes) -> None:
        with path.open("r+b") as file:
            file.seek(HEADER_BYTES + index * picture.size * PIXEL.itemsize)
            file.write(np.ascontiguousarray(picture, PIXEL).data)
            file.flush()
            os.fsync(file.fileno())
            file.seek(self._end)
            file.write(line)
            file.truncate()

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        """Take a finished slice. The file appears with the first."""
        # With the settings on record, a release with other defaults can still go on.
        first = {} if self.records else {"settings": self._settings}
        line = (json.dumps({"slice": index, **asdict(record), **first}) + "\n").encode()
        if self.records:
            with writing(self.path):
                self._write(self.path, index, picture, line)
        else:
            with atomic_write(self.path) as (draft,):
                draft.write_bytes(json.dumps(self._header).ljust(HEADER_BYTES - 1).encode() + b"\n")
                self._write(draft, index, picture, line)
        self._end += len(line)
        self.records[index] = record

    def volume(self) -> StoredArray:
        """Return the slices, unread."""
        return RawArray(self.path, self.shape, PIXEL, HEADER_BYTES)

    def array(self) -> NDArray:
        """Delete the checkpoint, and return a memory map that keeps its pictures while it lives."""
        # Windows deletes no mapped file, but takes a flag to do so afterwards.
        later = getattr(os, "O_TEMPORARY", 0)
        with open(self.path, "rb", opener=lambda name, flags: os.open(name, flags | later)) as file:
            pictures = np.memmap(file, PIXEL, "r", HEADER_BYTES, self.shape)
        if not later:
            self.path.unlink()
        return pictures


Sink = MemorySink | FileSink
