"""One run at a time may work on a file."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from odl_caol.storage.files import PathLike, writing


@contextmanager
def _locked(target: Path, name: PathLike) -> Iterator[None]:
    file = target.with_name(f".{target.name}.lock")
    # The system's own lock ends with its process, where a soft one would outlive a kill. The mode
    # lets another user of the folder take over the file that a kill has left.
    lock = FileLock(file, blocking=False, fallback_to_soft=False, mode=0o666)
    with writing(name):
        file.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire()
    except Timeout:
        raise BlockingIOError(
            f"cannot write {name}: another run is working on it. Wait for that run, stop it, or "
            "choose another name."
        ) from None
    except OSError as error:
        with suppress(OSError):
            file.unlink()
        message = f"{name} cannot be locked ({error.strerror}), so start no second run on it"
        warnings.warn(message, stacklevel=2)
    try:
        yield
    finally:
        if lock.is_locked:  # a forked child does not hold it
            # After the release, the file might be the next run's. Windows refuses to delete it
            # now, and there filelock does so.
            with suppress(OSError):
                file.unlink()
            lock.release()


@contextmanager
def locked(*paths: PathLike | None) -> Iterator[None]:
    """Keep other runs off these files, or raise an error at once if one is at work on any."""
    names = {Path(path).resolve(): path for path in paths if path is not None}
    with ExitStack() as locks:
        # In one order for all, so that two runs cannot refuse each other.
        for target in sorted(names):
            locks.enter_context(_locked(target, names[target]))
        yield
