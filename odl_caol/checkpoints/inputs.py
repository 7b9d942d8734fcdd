"""Telling whether a run's input files still hold what they held when it began."""

import hashlib
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from odl_caol.storage.records import Record

BLOCK_BYTES = 2**24
PIECES, PIECE_BYTES = 16, 2**14
# Digests may take this long, and then this share of a run's time until all are known.
FIRST_SECONDS, SHARE_OF_TIME = 1.0, 0.1


def _stamp(path: Path) -> Record:
    status = path.stat()
    # A program can set the first time back after it has changed the file, but not the second.
    return {"size": status.st_size, "times": [status.st_mtime_ns, status.st_ctime_ns]}


def _running_digests(path: Path) -> Iterator[str]:
    """Yield the digest so far, block by block. Between blocks, the file is not kept open."""
    digest = hashlib.sha256()
    for start in range(0, path.stat().st_size or 1, BLOCK_BYTES):
        with path.open("rb") as file:
            file.seek(start)
            digest.update(file.read(BLOCK_BYTES))
        yield digest.hexdigest()


def _by_name(paths: Iterable[Path]) -> dict[str, Path]:
    """Name each file, and each in a folder, in a way that holds for a copy in another place."""
    files, seen = {}, Counter[str]()
    for path in paths:
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            name = file.relative_to(path.parent).as_posix()
            seen[name] += 1
            files[name if seen[name] == 1 else f"{name} ({seen[name]})"] = file
    return files


def sampled_digest(paths: Iterable[Path]) -> str:
    """Return a digest of pieces from all over some files, which tells two scans apart at once."""
    files, digest = list(_by_name(paths).values()), hashlib.sha256()
    for path in files[:: len(files) // PIECES + 1]:
        with path.open("rb") as file:
            for piece in range(PIECES):
                file.seek(path.stat().st_size * piece // PIECES)
                digest.update(file.read(PIECE_BYTES))
    return digest.hexdigest()


class InputFiles:
    """Each file's size and times, and the digest of its content, which is taken as the run goes.

    A file with the same size and times counts as the same. Any other must match its digest.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = _by_name(paths)
        self._states = {name: _stamp(path) for name, path in self._paths.items()}
        self._unsaved, self._digesting = dict(self._states), self._take_digests()
        self._start, self._seconds_spent = time.monotonic(), 0.0

    def _take_digests(self) -> Iterator[None]:
        for name, state in self._states.items():
            if "digest" in state:
                continue
            with suppress(OSError):  # the run may no longer need the file
                for digest in _running_digests(self._paths[name]):  # noqa: B007
                    yield
                if _stamp(self._paths[name]) == state:
                    self._unsaved[name] = state | {"digest": digest}

    def news(self) -> Record:
        """Work on the digests for a while, and return the states that have yet to be saved."""
        start = time.monotonic()
        allowed = FIRST_SECONDS + SHARE_OF_TIME * (start - self._start) - self._seconds_spent
        if allowed > 0:
            for _ in self._digesting:
                if time.monotonic() - start > allowed:
                    break
        self._seconds_spent += time.monotonic() - start
        news, self._unsaved = self._unsaved, {}
        return news

    def modified_after(self, path: Path) -> list[str]:
        """Return the names of the files that are newer than another."""
        moment = path.stat().st_mtime_ns
        return [name for name, state in self._states.items() if state["times"][0] > moment]

    def _evident_changes(self, saved: Record) -> Iterator[str]:
        for name in saved | self._states:
            old, new = saved.get(name), self._states.get(name)
            if old is None or new is None:
                yield f"{name} is {'a new' if old is None else 'no longer an'} input"
            elif old["size"] != new["size"]:
                yield f"{name} changed in size"
            elif old["times"] != new["times"] and "digest" not in old:
                yield (
                    f"{name} was touched or changed, and the run stopped before it had taken the "
                    "digest that could verify it"
                )

    def changes_since(self, saved: Record) -> list[str]:
        """Return what differs from the saved states; if nothing does, go on from those."""
        if changes := list(self._evident_changes(saved)):
            return changes
        for name, state in self._states.items():
            if state["times"] == saved[name]["times"]:
                state |= saved[name]
                del self._unsaved[name]
            else:
                *_, state["digest"] = _running_digests(self._paths[name])
                if state["digest"] != saved[name]["digest"]:
                    return [f"{name} changed in content"]
        return []
