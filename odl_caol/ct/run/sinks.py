"""Where finished slices go. On disk, that is also the checkpoint."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from odl_caol.checkpoints.slices import HEADER_BYTES, PIXEL, SliceFile, StackJob
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.methods.priors import Parameters
from odl_caol.machine.memory import fits_in_memory
from odl_caol.storage.arrays import MemoryArray, StoredArray
from odl_caol.storage.raw import RawArray


@dataclass(frozen=True)
class SliceRecord:
    """What is kept of a finished slice besides its picture."""

    parameters: Parameters
    backend: str
    findings: tuple[Finding, ...] = ()
    device: str | None = None


class MemorySink:
    """A volume in memory. ``records`` has an entry for each finished slice."""

    path: Path | None = None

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
    """A volume in a checkpoint, with the slices that an earlier run has finished."""

    def __init__(self, path: Path, job: StackJob, shape: tuple[int, ...]) -> None:
        self.path, self._file = path, SliceFile(path, job, shape)
        self.records: dict[int, SliceRecord] = {}
        for line in self._file.lines:
            findings = tuple(Finding(**finding) for finding in line["findings"])
            record = SliceRecord(line["parameters"], line["backend"], findings, line.get("device"))
            self.records[line["slice"]] = record

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        """Take a finished slice."""
        self._file.put(index, picture, asdict(record))
        self.records[index] = record

    def volume(self) -> StoredArray:
        """Return the slices, unread."""
        return RawArray(self.path, self._file.shape, PIXEL, HEADER_BYTES)

    def array(self) -> NDArray:
        """Delete the checkpoint, and return its pictures."""
        return self._file.removed()


class Target(Protocol):
    """All that a run needs of where its slices go."""

    records: dict[int, SliceRecord]

    @property
    def path(self) -> Path | None:
        """The file that keeps them, if any."""

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        """Take a finished slice."""


Sink = MemorySink | FileSink


class SinkPart:
    """The ``count`` slices of scan ``number``, in a ``sink`` that keeps several scans in turn."""

    def __init__(self, sink: Sink, number: int, count: int) -> None:
        self.path, self._sink = sink.path, sink
        self.places = slice(number * count, (number + 1) * count)
        own = enumerate(range(self.places.start, self.places.stop))
        self.records = {index: sink.records[at] for index, at in own if at in sink.records}

    def put(self, index: int, picture: NDArray, record: SliceRecord) -> None:
        """Take a finished slice."""
        self._sink.put(self.places.start + index, picture, record)
        self.records[index] = record

    def volume(self) -> StoredArray:
        """Return the slices."""
        return self._sink.volume().take(0, self.places)
