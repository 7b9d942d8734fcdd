"""The hidden files in which outputs are written, and the removal of those that a kill has left."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft)
    else:
        draft.unlink(missing_ok=True)


def _remove_abandoned(folders: set[Path], prefix: str) -> None:
    for folder in folders:
        for draft in folder.glob(f"{prefix}.*.part*"):
            with suppress(OSError):  # another user's, which must not stop this write
                _remove(draft)


@contextmanager
def _claimed_prefix(targets: Sequence[Path]) -> Iterator[str]:
    """Yield how the names of the drafts for ``targets`` begin, once none of them is left over.

    A marker file lasts as long as the write and is locked by it. One that is there but not locked
    has outlived its process.
    """
    prefix = "." + hashlib.sha256(os.fsencode(targets[0].name)).hexdigest()[:12]
    marker = targets[0].with_name(f"{prefix}.writing")
    was_there = marker.exists()
    lock = FileLock(marker, blocking=False, fallback_to_soft=False, mode=0o666)
    is_ours = True
    try:
        lock.acquire()
    except Timeout:
        is_ours = False
    except OSError:  # a file system without locks, where a second run is the user's to avoid
        marker.touch()
    if not is_ours:
        yield f".{secrets.token_hex(6)}"
        return
    try:
        if was_there:
            _remove_abandoned({target.parent for target in targets}, prefix)
        yield prefix
    finally:
        with suppress(OSError):  # Windows refuses while it is locked, and there filelock does so
            marker.unlink()
        lock.release()


@contextmanager
def drafts_for(targets: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a hidden path beside each of the ``targets``, and remove what is there at the end."""
    for target in targets:
        target.parent.mkdir(parents=True, exist_ok=True)
    with _claimed_prefix(targets) as prefix:
        drafts = [
            target.with_name(f"{prefix}.{secrets.token_hex(6)}.part{target.suffix}")
            for target in targets
        ]
        try:
            yield drafts
        finally:
            for draft in drafts:
                _remove(draft)
