"""What the steps of a calibration share: small copies of the scan, and what is found so far."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from odl_caol.ct.calibration.alignment import placement_of
from odl_caol.ct.calibration.coarse import (
    COARSE_CELLS,
    COARSEST_ROW,
    ROW_CELLS,
    CoarseCopies,
    coarse_row,
)
from odl_caol.ct.calibration.flat_field import FlatField, fit_flat_field
from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.calibration.placement import Placement
from odl_caol.ct.calibration.survey import Survey
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.preprocess.air import rims_read_zero
from odl_caol.ct.preprocess.corrections import Corrections


@dataclass
class Search:
    """A scan's ``panel``, and its typical row: ``raw``, and as ``prepared`` for an instrument.

    Unless the search ``judges_the_fit``, the final image will.
    """

    panel: CoarseCopies
    raw: Row
    prepared: Callable[[Instrument], Row]
    wanted: Corrections
    judges_the_fit: bool
    found: Instrument = field(default_factory=Instrument)
    whole_survey: Survey | None = None  # of the panel, if no later step has changed the data
    _rows: dict[tuple[object, ...], Placement] = field(default_factory=dict)

    @property
    def setup(self) -> Setup:
        """That of the whole panel."""
        return self.panel.setup

    @cached_property
    def copy(self) -> Rays | None:
        """A coarse copy of the panel, if its rows are neighbours."""
        return self.panel.with_few_views().copy(COARSE_CELLS) if self.panel.is_tall else None

    @cached_property
    def curved_air(self) -> FlatField | None:
        """The flat field that the rays through air show, if the scan came without one."""
        physics = self.setup.physics
        if physics.has_flat or physics.phase or not self.setup.image.nonnegative:
            return None
        if all(map(rims_read_zero, self.copy.in_order().rows() if self.copy else [self.raw])):
            return None
        return fit_flat_field(self.copy.in_order().rows() if self.copy else [coarse_row(self.raw)])

    def row(self, cells: int = ROW_CELLS, **parts: Any) -> Placement:
        """Return the typical row on about ``cells`` cells, with further ``parts`` undone."""
        trial = replace(self.found, **parts)
        if (key := (cells, *trial.parts)) not in self._rows:
            rays = coarse_row(self.prepared(trial), cells, COARSEST_ROW).stacked()
            self._rows[key] = Placement(rays, undone=tuple(parts))
        return self._rows[key]

    def whole(self, copy: Rays, **parts: Any) -> Placement:
        """Return a ``copy`` of the panel, with further ``parts`` undone."""
        placement = placement_of(copy, replace(self.found, **parts), self.wanted)
        return replace(placement, undone=tuple(parts))

    def note(self, finding: Finding, **parts: Any) -> None:
        """Report a ``finding``, and take the ``parts`` of the instrument that correct it."""
        self.found = replace(self.found, findings=(*self.found.findings, finding), **parts)
        self.whole_survey = None if parts else self.whole_survey

    def has(self, kind: str) -> bool:
        """Return whether a finding of that ``kind`` has been reported."""
        return any(finding.kind == kind for finding in self.found.findings)
