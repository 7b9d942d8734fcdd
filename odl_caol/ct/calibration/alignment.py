"""The values that a scan file leaves to ``"auto"`` and that only a whole panel shows."""

from dataclasses import replace

import numpy as np

from odl_caol.ct.calibration.coarse import COARSE_CELLS, FINE_CELLS, CoarseCopies
from odl_caol.ct.calibration.flat_field import fit_flat_field
from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.calibration.placement import OF_EACH_VIEW, Placement
from odl_caol.ct.data.rays import Rays
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.methods import left_out
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.kernels.runtime import single_threaded_blas

BETTER = 0.95  # of the miss, where the data give a value in any case
SMALLEST_ROLL = 0.1  # cells at the panel's rim


def placement_of(copy: Rays, calibration: Instrument, wanted: Corrections) -> Placement:
    """Return a coarse copy of a panel as it lies under a calibration."""
    rows = [row.in_order() for row in copy.rows()]
    rows = calibration.corrected(rows, wanted, False, max(row.value_range for row in rows))
    return Placement(calibration.joined(copy.setup, rows)).shifted(calibration.shifts)


def moved_by(setup: Setup, placement: Placement) -> Setup:
    """Return a ``setup`` with the centre, the roll and the height of its copy's ``placement``."""
    start, end, geometry = placement.start.setup, placement.slab.setup, setup.geometry
    sign = -1 if geometry.detector_reversed else 1
    factor = start.geometry.detector_pitch / geometry.detector_pitch
    shift = sign * factor * (end.geometry.detector_offset - start.geometry.detector_offset)
    upright, roll = round(setup.upright_offset + shift, 3), round(sign * end.pose.roll_deg, 3)
    geometry = geometry.raised(end.middle_height - start.middle_height, decimals=3)
    if "roll" not in placement.moves and not setup.pose.roll_deg:
        offset = round(geometry.detector_offset + shift, 3)
        return replace(setup, geometry=geometry.with_offset(offset))
    is_small = abs(np.radians(roll)) * geometry.cells / 2 < SMALLEST_ROLL
    roll = 0.0 if is_small and "roll" in placement.moves else roll
    return replace(setup, geometry=geometry).rolled(roll, upright)


def _tells_the_height(found: Placement) -> bool:
    """Return whether a source that is a quarter of the panel higher, or lower, does worse."""
    setup = found.slab.setup
    rises = (way * setup.rows * setup.row_step / 4 for way in (1, -1))
    others = (found.slab.with_geometry(setup.geometry.raised(rise)) for rise in rises)
    return all(
        found.survey.beats(Placement(one).shifted(found.shifts).survey, BETTER) for one in others
    )


def _refuse_row_offset(reason: str) -> ValueError:
    return ValueError(f'row_offset = "auto" cannot be found, since {reason}. Give it as a number.')


@single_threaded_blas()
def aligned(panel: CoarseCopies) -> tuple[Setup, bool]:
    """Return a centred setup with its unknowns found, and whether the panel overruled the rows."""
    setup = panel.setup
    names = sorted(panel.setup.pose.unknown | (panel.setup.pose.automatic & {"centre"}))
    if not (panel.is_tall and len(panel.views) >= left_out.FEWEST_VIEWS):
        if "row_offset" in names:
            raise _refuse_row_offset("the scan has too few rows or views")
        return setup, False
    panel = panel.with_few_views()
    copy = panel.copy(COARSE_CELLS)
    flat = None if setup.physics.has_flat else fit_flat_field(copy.in_order().rows())
    start = placement_of(copy, Instrument(flat=flat), Corrections())
    if not start.survey.shows_an_object:
        if "row_offset" in names:
            raise _refuse_row_offset("the views show no object")
        return setup, False
    shifted = start if "roll" in names and setup.pose.axis_tilt else None
    if shifted:
        setup = setup.with_pose(roll_deg=setup.tilt_as_roll)
        start = placement_of(copy, Instrument(setup.pose.roll_deg, flat), Corrections())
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
        return panel.setup, False  # the rows are shifted, and not turned
    if found is start:
        return setup, False
    setup = moved_by(setup, found)
    if panel.factor(FINE_CELLS) < panel.factor(COARSE_CELLS) - 1:
        copy = replace(panel, reader=replace(panel.reader, stored=setup)).copy(FINE_CELLS)
        start = placement_of(copy, Instrument(flat=flat, shifts=found.shifts), Corrections())
        found = start.fitted([*names, *moving])
        setup = moved_by(setup, found) if found.survey.held_out < start.survey.held_out else setup
    return setup, True
