"""No output replaces an input or a user's scan file, or joins a set of files that is read."""

from collections.abc import Callable, Iterable
from pathlib import Path

from odl_caol.io.readers.formats import is_zarr
from odl_caol.io.readers.series import is_series, would_hold
from odl_caol.io.text import read_text
from odl_caol.storage.files import PathLike, writable_file


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Raise an error if writing any of the outputs would harm an input or a set of them."""
    paths = [Path(path) for path in inputs]
    existing = {_identity(path) for path in paths if path.exists()}
    sets = [path for path in paths if path.is_dir() or is_series(path)]
    for output in outputs:
        target = output.resolve()
        if output.exists() and _identity(output) in existing:
            raise ValueError(f"cannot write {output}: it is one of the inputs")
        if output.is_dir() and any(path.resolve().is_relative_to(target) for path in paths):
            raise ValueError(f"cannot write {output}: it holds one of the inputs")
        for path in sets:
            if target.is_relative_to(path.resolve()) if is_zarr(path) else would_hold(path, target):
                raise ValueError(f"cannot write {output}: it would join the inputs {path}")


def is_edited(path: Path, is_ours: Callable[[str], bool]) -> bool:
    """Return whether a scan file is there whose text we did not write."""
    return path.is_file() and bool((text := read_text(path)).strip()) and not is_ours(text)


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return ``path`` if a file can be put there without harm to the inputs."""
    refuse_inputs([Path(path)], inputs)
    return writable_file(path)
