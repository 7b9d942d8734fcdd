"""The values that a scan file leaves to ``"auto"`` and that only a whole panel shows."""

from dataclasses import replace

import numpy as np

from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import COARSE_CELLS, FINE_CELLS, CoarseCopies
from odl_caol.ct.calibration.flat_field import fit_flat_field
from odl_caol.ct.calibration.placement import OF_EACH_VIEW, Placement
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.methods import left_out
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.kernels.runtime import single_threaded_blas

BETTER = 0.95  # of the miss, where the data give a value in any case
SMALLEST_ROLL = 0.1  # cells at the panel's rim


def placement_of(copy: Slab, calibration: Calibration, wanted: Corrections) -> Placement:
    """Return a coarse copy of a panel as it lies under a calibration."""
    rows = [row.in_order() for row in copy.slices()]
    rows = calibration.corrected(rows, wanted, False, max(row.value_range for row in rows))
    return Placement(calibration.joined(copy, rows)).shifted(calibration.shifts)


def moved_by(header: Slab, placement: Placement) -> Slab:
    """Return a header with the centre, the roll and the row offset of a placement of its copy."""
    start, end, geometry = placement.start, placement.slab, header.geometry
    sign, factor = (
        -1 if geometry.detector_reversed else 1,
        start.geometry.detector_pitch / geometry.detector_pitch,
    )
    shift = sign * factor * (end.geometry.detector_offset - start.geometry.detector_offset)
    upright, roll = round(header.upright_offset + shift, 3), round(sign * end.roll_deg, 3)
    if isinstance(geometry, ConeGeometry):
        rise = (end.middle_height - start.middle_height) / geometry.row_pitch
        header = header.changed(
            geometry=replace(geometry, row_offset=round(geometry.row_offset + rise, 3))
        )
    if "roll" not in placement.moves and not header.roll_deg:
        geometry = replace(
            header.geometry, detector_offset=round(geometry.detector_offset + shift, 3)
        )
        return header.changed(geometry=geometry)
    is_level = (
        abs(np.radians(roll)) * geometry.cells / 2 < SMALLEST_ROLL and "roll" in placement.moves
    )
    return header.rolled(0.0 if is_level else roll, upright)


def _tells_the_height(found: Placement) -> bool:
    """Return whether a source that is a quarter of the panel higher, or lower, does worse."""
    geometry = found.slab.geometry
    assert isinstance(geometry, ConeGeometry)
    others = (
        replace(geometry, row_offset=geometry.row_offset + way * geometry.rows / 4)
        for way in (1, -1)
    )
    return all(
        found.survey.beats(
            Placement(found.slab.changed(geometry=one)).shifted(found.shifts).survey, BETTER
        )
        for one in others
    )


def _refuse_row_offset(reason: str) -> ValueError:
    return ValueError(f'row_offset = "auto" cannot be found, since {reason}. Give it as a number.')


@single_threaded_blas()
def aligned(panel: CoarseCopies) -> tuple[Slab, bool]:
    """Return a centred header with its unknowns found, and whether the panel overruled the rows."""
    header, names = (
        panel.header,
        sorted(panel.header.unknown | (panel.header.automatic & {"centre"})),
    )
    if not (panel.is_tall and len(panel.views) >= left_out.FEWEST_VIEWS):
        if "row_offset" in names:
            raise _refuse_row_offset("the scan has too few rows or views")
        return header, False
    panel = panel.with_few_views()
    copy = panel.copy(COARSE_CELLS)
    flat = None if header.has_flat else fit_flat_field(copy.in_order().slices())
    start = placement_of(copy, Calibration(flat=flat), Corrections())
    if not start.survey.shows_an_object:
        if "row_offset" in names:
            raise _refuse_row_offset("the views show no object")
        return header, False
    shifted = start if "roll" in names and header.axis_tilt else None
    if shifted:
        header = header.changed(roll_deg=header.tilt_as_roll)
        start = placement_of(copy, Calibration(header.roll_deg, flat), Corrections())
    found, hints = start, start.evident([*names, *OF_EACH_VIEW])
    moving = [name for name in hints if name in OF_EACH_VIEW]
    # In half a turn the image hides most of a wrong roll, so one that the rows show is refined.
    if hints or shifted or "row_offset" in names:
        start = start.fitted(moving)
        found = start.fitted([*names, *moving])
    if "row_offset" in names and not _tells_the_height(found):
        raise _refuse_row_offset("the cone is too narrow, or the object too even along the axis")
    found = found if found.survey.beats(start.survey, 1.0 if hints else BETTER) else start
    if shifted and "row_offset" not in names and shifted.survey.beats(found.survey):
        return panel.header, False  # the rows are shifted, and not turned
    if found is start:
        return header, False
    header = moved_by(header, found)
    if panel.factor(FINE_CELLS) < panel.factor(COARSE_CELLS) - 1:
        copy = replace(panel, header=header).copy(FINE_CELLS)
        start = placement_of(copy, Calibration(flat=flat, shifts=found.shifts), Corrections())
        found = start.fitted([*names, *moving])
        header = moved_by(header, found) if found.survey.miss < start.survey.miss else header
    return header, True
