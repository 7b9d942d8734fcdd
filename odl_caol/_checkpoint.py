"""Checkpoints: the saved state of a long run, tied to the job that wrote it."""

import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._files import PathLike, read_archive, writable_file, write_archive

FORMAT, VERSION = "odl_caol checkpoint", 1
SECONDS_BETWEEN_SAVES = 5.0
LARGEST_SHARE_OF_TIME = 0.05


def fingerprint(*parts: Any) -> str:
    """Return a digest of arrays and plain values."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.shape}{part.dtype}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


def other_job(path: Path) -> ValueError:
    """Return the error for a checkpoint that another job wrote."""
    return ValueError(
        f"{path}: is the checkpoint of a run with other data or settings. Repeat that run to "
        "finish it, or delete the file to start anew."
    )


class Checkpoint:
    """The file in which the job with the fingerprint ``job`` keeps its state."""

    def __init__(self, path: PathLike, job: str) -> None:
        self.path, self.job = writable_file(Path(path)), job
        self._next_save = -np.inf

    def load(self) -> dict[str, NDArray]:
        """Return the saved arrays, or none if the job starts afresh."""
        if not self.path.exists():
            return {}
        header, arrays = read_archive(self.path, FORMAT, VERSION)
        if header["job"] != self.job:
            raise other_job(self.path)
        return arrays

    @property
    def due(self) -> bool:
        """Whether the last save is long enough ago."""
        return time.monotonic() >= self._next_save

    def save(self, arrays: dict[str, Any]) -> None:
        """Replace the saved state."""
        start = time.monotonic()
        write_archive(self.path, FORMAT, VERSION, {"job": self.job}, arrays)
        pause = (time.monotonic() - start) / LARGEST_SHARE_OF_TIME
        self._next_save = start + max(SECONDS_BETWEEN_SAVES, pause)
