"""Several scans of one object, or the frames of one scan, as the channels of one job."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odl_caol.checking.values import whole
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.reading.reader import Reader
from odl_caol.ct.scans.lazy import LazyScan, check_scan, unread
from odl_caol.ct.scans.scan import Scan
from odl_caol.storage.records import Record, differences, plain

WINDOW, MARGIN = 8, 1  # channels that are solved together, and those at an inner end to be dropped
FEWEST_VIEWS = 2  # in a frame


@dataclass(frozen=True, eq=False)
class Channel:
    """A ``scan``, or as frame ``number`` some of its ``views``."""

    scan: Scan | LazyScan
    number: int
    views: range | None = None

    @property
    def name(self) -> str:
        """That of the scan file without its suffix, and else the number."""
        return Path(self.scan.inputs[0]).stem if self.scan.inputs else str(self.number)

    @property
    def label(self) -> str:
        """What a message calls it."""
        return f"scan {self.name}" if self.views is None else f"frame {self.number}"

    def of(self, reader: Reader) -> Reader:
        """Return its part of a ``reader`` of the scan."""
        return reader if self.views is None else reader.take(np.array(self.views))

    def record(self, count: int) -> Record:
        """Return what its result says of its place among ``count`` channels."""
        record = {"name": self.name, "number": self.number, "count": count}
        return record | ({"views": [self.views.start, self.views.stop]} if self.views else {})


def scans_of(scans: Scan | LazyScan | Iterable[Scan | LazyScan]) -> list[Scan | LazyScan]:
    """Return one scan or several as a list, and refuse anything else."""
    is_many = isinstance(scans, Iterable) and not isinstance(scans, str)
    listed = list(scans) if is_many else [scans]  # type: ignore[arg-type]
    if not listed:
        raise ValueError("scans holds no scan")
    for scan in listed:
        check_scan(scan)
    return listed  # type: ignore[return-value]


def channels_of(scans: Sequence[Scan | LazyScan], frames: int | None) -> list[Channel]:
    """Return the ``scans``, or the one scan's views cut into ``frames`` in their own order."""
    if frames is None:
        return [Channel(scan, number) for number, scan in enumerate(scans)]
    if len(scans) > 1:
        raise ValueError(f"frames cuts one scan, but there are {len(scans)}")
    views = unread(scans[0]).stored.geometry.views
    if whole("frames", frames) * FEWEST_VIEWS > views:
        raise ValueError(f"{views} views are too few for {frames} frames")
    ends = [views * number // frames for number in range(frames + 1)]
    spans = itertools.starmap(range, itertools.pairwise(ends))
    return [Channel(scans[0], number, span) for number, span in enumerate(spans)]


def _grid_of(setup: Setup, is_stack: bool) -> Record:
    lengths = {
        "image.pixel_size": setup.image.pixel_size,
        "the spacing of the slices": setup.slice_spacing if setup.slices > 1 else None,
        "the height of the slices": setup.centre_z if setup.image.z_grid else None,
    }
    return plain(
        {
            "image.size": setup.image.shape,
            "image.center": setup.image.center,
            "the number of slices": setup.slices if is_stack else None,
            "the kind of volume": setup.kind if is_stack else None,
            **{key: one and float(f"{round(one, 9):.6g}") for key, one in lengths.items()},
        }
    )


def check_grids(channels: Sequence[Channel], readers: Sequence[Reader]) -> None:
    """Refuse ``channels`` whose ``readers`` would give images on different grids."""
    grids = [_grid_of(reader.setup, reader.is_stack) for reader in readers]
    for channel, grid in zip(channels, grids, strict=True):
        if changes := list(differences(grids[0], grid)):
            raise ValueError(
                f"the grids differ from {channels[0].label} to {channel.label}: "
                f"{'; '.join(changes)}. Scans that are solved together need the same image, so "
                "give them the same image.size and image.pixel_size, and the same slices."
            )


class Window(NamedTuple):
    """The channels that are ``solved`` together, and those of them that are ``kept``."""

    solved: range
    kept: range


def windows_of(count: int, are_joined: bool = True) -> Iterator[Window]:
    """Cut ``count`` channels into windows that overlap, or else into single ones."""
    margin = MARGIN if are_joined else 0
    inner = count - 2 * margin
    cuts = max(math.ceil(inner / (WINDOW - 2 * margin)), 1) if are_joined else count
    ends = [0, *(margin + inner * cut // cuts for cut in range(1, cuts)), count]
    for first, stop in itertools.pairwise(ends):
        yield Window(range(max(first - margin, 0), min(stop + margin, count)), range(first, stop))
