"""The search for a scan's calibration, and for mistakes in its description.

One survey of a typical row, and one of the whole panel, show what is worth trying. A trial is
applied, or named, only if the views that are left out then are predicted clearly better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from odl_caol.ct.calibration import examination, mistakes
from odl_caol.ct.calibration.alignment import placement_of
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.calibration.coarse import (
    COARSE_CELLS,
    FINE_CELLS,
    ROW_CELLS,
    CoarseCopies,
    coarse_row,
)
from odl_caol.ct.calibration.examination import Outcome
from odl_caol.ct.calibration.flat_field import FlatField, fit_flat_field
from odl_caol.ct.calibration.hardening import best_curve
from odl_caol.ct.calibration.phase import has_fringes
from odl_caol.ct.calibration.placement import OF_EACH_VIEW, Placement, without_translation
from odl_caol.ct.calibration.resampling import Shifts
from odl_caol.ct.calibration.survey import FAR_TOO_LARGE, SUSPICIOUS, Survey
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.preprocess.air import rims_read_zero
from odl_caol.ct.preprocess.corrections import Corrections, can_have_rings

FINE_ROW_CELLS = 288
COARSEST_ROW = 4  # cells in a bin, beyond which a small jitter would not show


def unexplained(misfit: float) -> Finding:
    """Return the finding for an image that leaves that misfit."""
    return Finding(
        "misfit",
        f"the image leaves {misfit:.1f} times the noise unexplained, and no cause that was tried "
        "fits clearly better. Check the angles and the distances; or the object changed during the "
        "scan, light is scattered, or the noise is more than it seems.",
    )


@dataclass
class Search:
    """A scan's ``panel``, and what gives its typical row: as it came, and under a calibration."""

    panel: CoarseCopies
    raw_row: Callable[[], Row]
    prepared_row: Callable[[Calibration], Row]
    wanted: Corrections
    found: Calibration = field(default_factory=Calibration)

    def _note(self, kind: str, message: str, **parts: Any) -> None:
        findings = (*self.found.findings, Finding(kind, message))
        self.found = replace(self.found, findings=findings, **parts)

    @cached_property
    def _raw(self) -> Row:
        return self.raw_row()

    @cached_property
    def _copy(self) -> Rays | None:
        return self.panel.with_few_views().copy(COARSE_CELLS) if self.panel.is_tall else None

    def _row(self, cells: int = ROW_CELLS, **parts: Any) -> Placement:
        row = self.prepared_row(replace(self.found, **parts))
        return Placement(coarse_row(row, cells, COARSEST_ROW).stacked())

    def _whole(self, copy: Rays, **parts: Any) -> Placement:
        return placement_of(copy, replace(self.found, **parts), self.wanted)

    def _flat(self) -> FlatField | None:
        setup = self.panel.setup
        if setup.physics.has_flat or setup.physics.phase or not setup.image.nonnegative:
            return None
        if all(map(rims_read_zero, (self._copy or self._raw.stacked()).in_order().rows())):
            return None
        return fit_flat_field((self._copy or coarse_row(self._raw).stacked()).in_order().rows())

    def _try_flat(self, flat: FlatField) -> None:
        # What all views share is the judge's blind spot, so the rays through air must speak for it.
        if not self._row().survey.beats(self._row(flat=flat).survey):
            size = np.ptp(flat.of(self._raw))
            message = f"no flat field is given, and air curves by {size:.2g} across the detector"
            self._note("flat", f"{message}; this is subtracted", flat=flat)

    def _try_roll(self, copy: Rays) -> None:
        """Take a given ``axis_tilt`` for a roll of the panel, if that is better."""
        setup = self.panel.setup
        if (
            self.wanted.alignment
            and setup.pose.axis_tilt
            and not (setup.pose.roll_deg or setup.pose.automatic)
        ):
            roll = round(setup.tilt_as_roll, 3)
            if self._whole(copy, roll_deg=roll).survey.beats(self._whole(copy).survey):
                message = f"axis_tilt fits better as a roll of the panel by {roll:.2f} degrees"
                self._note("tilt", f"{message}, so the views are turned back", roll_deg=roll)

    def _examine_panel(self, copy: Rays, of_row: Outcome) -> tuple[Outcome, Survey]:
        """Return what the whole panel adds to its row, and its survey before that."""
        setup, found = self.panel.setup, replace(self.found, shifts=of_row.shifts)
        names = [*examination.shared_moves(setup), *OF_EACH_VIEW]
        # Most scans need no second look, and correcting each row would take as long as the first.
        start = placement_of(copy, found, Corrections.of(False))
        if start.survey.shows_an_object and (
            start.survey.residual.misfit > SUSPICIOUS or start.evident(names)
        ):
            start = placement_of(copy, found, self.wanted)
        if not start.survey.shows_an_object:
            return of_row, start.survey
        if examination.turns_the_other_way(start.survey):
            return Outcome(None, mistakes.OTHER_SENSE, True), start.survey
        if start.evident(OF_EACH_VIEW) and copy.geometry.views < len(self.panel.views):
            start = placement_of(self.panel.copy(COARSE_CELLS), found, self.wanted)
        return examination.examined_panel(setup, start, of_row), start.survey

    def _refined(self, shifts: Shifts) -> Shifts:
        """Return the shifts as finer copies show them."""
        panel = self.panel
        factor = panel.factor(FINE_CELLS) if shifts.along.any() else math.inf
        if factor < panel.factor(COARSE_CELLS):
            start = self._whole(panel.copy(FINE_CELLS), shifts=shifts)
            shifts = start.fitted(list(start.moves)).shifts or shifts
        start = self._row(FINE_ROW_CELLS, shifts=shifts)
        pitches = start.start.geometry.detector_pitch / panel.setup.geometry.detector_pitch
        if shifts.across.any() and pitches < factor:
            shifts = shifts.plus(start.fitted(["across"]).shifts)
        about_zero = "centre" not in panel.setup.pose.automatic
        return replace(shifts, across=without_translation(shifts.across, shifts.angles, about_zero))

    def _take(self, shifts: Shifts) -> None:
        setup = self.panel.setup
        cells, rows = shifts.in_cells(setup)
        sizes = [f"{cells.std():.2g} cells across the axis"] * bool(cells.any())
        sizes += [f"{rows.std():.2g} rows along {'it' if sizes else 'the axis'}"] * bool(rows.any())
        message = f"the views jitter or drift by {' and '.join(sizes)}"
        if abs(cells.mean()) > max(cells.std(), 0.5):
            message += f", about detector_offset = {setup.file_offset + cells.mean():.2f}"
        if self.wanted.motion:
            self._note("motion", f"{message}; each is moved back", shifts=shifts)
        elif self.wanted.checks:
            self._note("misfit", f"{message}, which is not corrected")

    def _try_curve(self, survey: Survey, is_asked: bool) -> None:
        """Fit the hardening, and apply it or name it."""
        curve = best_curve(survey.coarse, is_asked)
        size = curve and f"the longest rays read {curve.gain / (1 + curve.gain):.0%} too low"
        if curve and is_asked:
            self._note("hardening", f"{size}; this is corrected with {curve}", curve=curve)
        elif is_asked:
            self._note("hardening", 'beam_hardening = "auto" finds no curve that helps the image')
        elif curve:
            message = f"the values are cupped as by beam hardening or scatter: {size}"
            advice = 'If the object is of a few even materials, set data.beam_hardening = "auto".'
            self._note("cupping", f"{message}. {advice}")

    def _examine(self, is_asked: bool, judges_the_fit: bool) -> None:
        wanted, setup, flat = self.wanted, self.panel.setup, self._flat()
        is_fringed = not setup.physics.phase and has_fringes(
            flat.removed(self._raw) if flat else self._raw
        )
        if is_fringed and wanted.checks:
            message = "the views have bright fringes outside their outline, as phase contrast makes"
            self._note("phase", f"{message}. Give data.phase, for Paganin's filter.")
        if flat and wanted.flat and not is_fringed:
            self._try_flat(flat)
        if self._copy:
            self._try_roll(self._copy)
        start = self._row()
        if not (survey := start.survey).shows_an_object:
            return
        other_axes = mistakes.exchanged_axes(self._raw, self._copy)
        outcome, whole = examination.examined_row(setup, start, other_axes), None
        if self._copy and not outcome.is_mistake:
            outcome, whole = self._examine_panel(self._copy, outcome)
        if outcome.shifts:
            self._take(self._refined(outcome.shifts))
            survey, whole = self._row().survey, None
        if wanted.checks and outcome.cause and not is_fringed:
            self._note("misfit", f"the data fits clearly better with {outcome.cause}")
        is_open = wanted.checks and not self.found.names_a_cause
        if is_asked or (is_open and not setup.physics.beam_hardening):
            self._try_curve(survey, is_asked)
        last = whole if whole and setup.geometry.is_cone else survey
        if is_open and judges_the_fit and not (self.found.names_a_cause or self.found.curve):
            if last.shows_an_object and last.misses_by(FAR_TOO_LARGE):
                self._note("misfit", unexplained(last.least_misfit).message)

    def run(self, judges_the_fit: bool) -> Calibration:
        """Return the calibration. Unless the survey ``judges_the_fit``, the image itself will."""
        wanted, setup = self.wanted, self.panel.setup
        if not wanted.alignment and "lean" in setup.pose.automatic:
            self.found = Calibration(roll_deg=0.0)
        is_asked = setup.physics.beam_hardening == "auto"
        if is_asked or wanted.checks or wanted.motion or wanted.alignment or wanted.flat:
            # A narrow range of views fits too many descriptions, and has a finding of its own.
            if self._raw.weights.any() and can_have_rings(self._raw):
                self._examine(is_asked, judges_the_fit)
            elif is_asked:
                self._note("hardening", 'beam_hardening = "auto" needs more views, or more cells')
        return self.found
