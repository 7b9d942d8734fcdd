"""A first look at a file, a folder or a scan file."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.data.source import SLICE, VIEW
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.preprocess.corrections import Corrections, corrected, is_large_enough
from odl_caol.ct.run.calibrating import for_these_rows, instrument_of
from odl_caol.ct.run.sample import Sample
from odl_caol.ct.scans.lazy import LazyScan, opened
from odl_caol.ct.scans.scan import Scan, holding
from odl_caol.drawing.windows import preview_window
from odl_caol.feedback.display import Shown
from odl_caol.io.guard import is_edited
from odl_caol.io.scans.draft import draft_for
from odl_caol.io.scans.opening import open_scan, scan_of
from odl_caol.reconstruction import reconstruct
from odl_caol.storage.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGEST_PICTURE, MOST_VIEWS = 1024, 360
QUICK_CELLS, QUICK_VIEWS = 128, 60
LARGEST_WHOLE_SCAN = 1 << 26  # rays


@dataclass(frozen=True, eq=False)
class Inspection(Shown):
    """What `inspect_scan` found.

    Attributes
    ----------
    contents
        A line for each array or set of files.
    draft
        A scan file for the data, with its guesses marked; None if a scan file was inspected.
    scan
        The scan as the scan file or the draft describes it; None if the draft does not open.
    problem
        Why it does not.
    """

    contents: list[str]
    draft: str | None
    scan: LazyScan | None
    problem: str | None = None

    @cached_property
    def _opened(self) -> LazyScan:
        if self.scan is None:
            raise ValueError(str(self.problem))
        return self.scan

    @cached_property
    def _middle(self) -> tuple[Scan, bool]:
        """The middle slice, and whether its centre is only assumed."""
        scan = self._opened
        if scan.outline.geometry.is_free:
            return holding(scan.header, Sample(opened(scan)).typical), False
        try:
            return scan.middle_slice(), False
        except ValueError as error:
            if not scan.outline.geometry.centre_is_unknown or "auto" not in str(error):
                raise
            warnings.warn(f"{error} It is taken as 0 here.", stacklevel=2)
            return scan.with_offset(0.0).middle_slice(), True

    @property
    def middle(self) -> Scan:
        """The middle slice, or of a free path a typical row. A centre that is not found is 0."""
        return self._middle[0]

    def summary(self) -> list[str]:
        """Return a line on the middle slice's centre, and then its `findings`."""
        centre = f"detector offset {round(self.middle.file_offset, 3):g} cells"
        if self._middle[1]:
            centre += ", which is assumed, since none was found"
        if not is_large_enough(rays_of(self.middle)):
            return [centre, "too small to be checked"]
        return [centre, *(self.findings() or ["nothing to correct"])]

    def findings(self) -> list[str]:
        """Return what `reconstruct` would correct in the middle slice, or warn of.

        The scanner is judged by the whole of a scan that is small, and else by that slice.
        """
        scan: Scan | LazyScan = self.middle
        wanted = Corrections()
        if not is_large_enough(rays_of(self.middle)):
            return []
        whole = self._opened
        if whole.source.values.size <= LARGEST_WHOLE_SCAN or whole.outline.geometry.is_free:
            with suppress(ValueError):  # `middle` has warned of it
                scan = whole.with_header_settled()
        sample = Sample(opened(scan), -(-scan.geometry.views_per_point // MOST_VIEWS))
        found = for_these_rows(instrument_of(sample, wanted, judges_the_fit=True), sample, wanted)
        return [
            one.message for one in (*sample.prepared_row(found, wanted).findings, *found.findings)
        ]

    def save_draft(self, path: PathLike) -> None:
        """Write the draft, into the folder that it was made for. No other text is replaced."""
        if self.draft is None:
            raise ValueError(f"cannot write {path}: a scan file needs no draft")
        if is_edited(Path(path), lambda text: text == self.draft):
            raise FileExistsError(
                f"cannot write {path}: it exists, and may hold your edits. Delete it, or choose "
                "another name."
            )
        with atomic_write(path) as (file,):
            file.write_text(self.draft, encoding="utf-8")

    def _repr_png_(self) -> bytes | None:  # type: ignore[override]
        return None if self.scan is None else super()._repr_png_()

    def _quick_slice(self) -> NDArray:
        scan, whole = rays_of(self.middle).row(0).in_order(), self._opened
        if not scan.geometry.is_free:
            grid = scan.grid.refined(min(1, LARGEST_PICTURE / max(scan.image.shape)))
            return filtered_back_projection(corrected(scan, Corrections(), for_fbp=True), grid)[0]
        part = whole.select(whole.volume_slices // 2, -(-scan.geometry.cells // QUICK_CELLS))
        step = -(-scan.geometry.views_per_point // QUICK_VIEWS)
        return reconstruct(part, "ep", preset="fast", view_step=step, corrections=False).image[0]

    def figure(self) -> "Figure":
        """Draw the first projection, the middle sinogram, a first image, and the geometry."""
        from odl_caol.drawing.plots import plot_look

        values = self._opened.source.values
        scan = self.middle
        outline = self._opened.outline
        step, image = -(-len(values) // LARGEST_PICTURE), self._quick_slice()
        projection = np.asarray(values.take(VIEW, 0).take(SLICE, slice(None, None, step)))[:, 0]
        degrees = None if scan.geometry.is_free else np.degrees(scan.geometry.angles)
        figure = plot_look(projection, scan.sinogram, degrees, image, preview_window(image))
        z_grid = outline.z_grid or ZGrid(len(values), outline.row_spacing or outline.pixel_size)
        axis = next(one for one in figure.axes if one.name == "3d")
        outline.geometry.draw(axis, len(values), replace(outline.grid, z_grid=z_grid))
        return figure


def inspect_scan(path: PathLike, folder: PathLike = ".") -> Inspection:
    """Say what a file, a folder or a scan file holds, and read next to none of its data.

    The paths in the draft scan file are relative to ``folder``, where it is meant to be saved.
    """
    path = Path(path)
    if path.suffix.lower() == ".toml":
        scan = open_scan(path)
        values = scan.source.values
        return Inspection(
            [f"{path}: {scan.source.kind}, stored as {values.dtype.name}"], None, scan
        )
    draft = draft_for(path)
    text = draft.text(Path(folder))
    try:
        scan = scan_of(path, Path(), draft.relative_to(Path()))
    except (ValueError, FileNotFoundError) as error:
        return Inspection(draft.contents, text, None, str(error))
    return Inspection(draft.contents, text, scan)
