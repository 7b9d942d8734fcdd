"""The outputs of several scans or frames: a file for each, or one with a further axis."""

import importlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from odl_caol.io.writers.levels import Levels
from odl_caol.io.writers.output import format_of, is_report, settings_file, settings_text
from odl_caol.io.writers.volume import Series, Volume
from odl_caol.storage.files import atomic_write

NAME, FRAME = "{name}", "{frame}"
_WITH_A_FURTHER_AXIS = ("ome_zarr", "report")


def frame_path(pattern: Path, number: int) -> Path:
    """Return the output of frame ``number``."""
    return Path(str(pattern).replace(FRAME, f"{number:04d}"))


def paths_of(pattern: Path, names: Sequence[str]) -> list[Path]:
    """Return the output of each scan of these ``names``, or the one that holds them all."""
    paths = [
        Path(str(frame_path(pattern, number)).replace(NAME, name))
        for number, name in enumerate(names)
    ]
    if len(set(paths)) == 1 and format_of(paths[0]) in _WITH_A_FURTHER_AXIS:
        return paths[:1]
    # Windows and macOS take names that differ in case for the same.
    folded = Counter(str(path).casefold() for path in paths)
    if shared := next((path for path in paths if folded[str(path).casefold()] > 1), None):
        raise ValueError(
            f"several images would share the output {shared}. Put {FRAME} in its name, or {NAME} "
            "if the scan files' names differ; or write .ome.zarr, which holds them all."
        )
    return paths


def write_series(path: Path, volumes: Sequence[Volume], levels: Levels | None = None) -> None:
    """Write the ``volumes`` into one file and their settings into PATH.json, once complete."""
    if levels and not is_report(path):
        levels.warn_of_clipping((picture for one in volumes for picture in one), path)
        volumes = [one.in_levels(levels) for one in volumes]
    module, series = format_of(path), Series(list(volumes))
    with atomic_write(path, settings_file(path), folders="zarr" in module) as drafts:
        importlib.import_module(f"{__package__}.{module}").write_series(drafts[0], series)
        drafts[1].write_text(settings_text(series.settings))
