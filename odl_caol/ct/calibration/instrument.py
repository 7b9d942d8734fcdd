"""What a calibration has found of a scan's instrument, and the way of its rows through them."""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from odl_caol.ct.calibration.flat_field import FlatField
from odl_caol.ct.calibration.hardening import Curve
from odl_caol.ct.calibration.history import Lag, Levels
from odl_caol.ct.calibration.phase import retrieved, rows_filtered
from odl_caol.ct.calibration.resampling import Shifts, rows_reached, straightened
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.preprocess.corrections import Corrections, corrected
from odl_caol.ct.preprocess.panel import corrected_together, joined
from odl_caol.ct.preprocess.weights import with_ratio
from odl_caol.kernels.runtime import thread_map
from odl_caol.storage.records import Record, plain

_PARTS: dict[str, Any] = {
    "flat": FlatField,
    "curve": Curve,
    "shifts": Shifts,
    "lag": Lag,
    "levels": Levels,
}


def _without_coverage(row: Row) -> Row:
    """Which lines were measured is judged by the centre, and says nothing once that is refuted."""
    return replace(row, findings=tuple(one for one in row.findings if one.kind != "unmeasured"))


@dataclass(frozen=True, eq=False)
class Instrument:
    """What all slabs undo. Each part is undone in the data, so that FBP has it too.

    ``roll_deg`` is in place of the scan's own; with 0, an axis that leans only shifts the rows.
    """

    roll_deg: float | None = None
    flat: FlatField | None = None
    curve: Curve | None = None
    shifts: Shifts | None = None
    noise_ratio: float | None = None  # to which all rows' weights are scaled
    findings: tuple[Finding, ...] = ()
    lag: Lag | None = None
    levels: Levels | None = None
    evidence: Record = field(default_factory=dict)  # by step, each hypothesis with its score

    @property
    def parts(self) -> tuple[object, ...]:
        """All that changes a row."""
        return (
            self.roll_deg,
            self.flat,
            self.curve,
            self.shifts,
            self.noise_ratio,
            self.lag,
            self.levels,
        )

    @property
    def names_a_cause(self) -> bool:
        """Whether a finding says why the image will not fit its data."""
        causes = "misfit", "phase", "cupping", "streaks"
        return any(finding.kind in causes for finding in self.findings)

    def _rolled(self, setup: Setup) -> Setup:
        return setup if self.roll_deg is None else setup.with_pose(roll_deg=self.roll_deg)

    def reach(self, setup: Setup) -> int:
        """Return how many more rows on each side a row of a ``setup`` depends on."""
        return rows_reached(self._rolled(setup), self.shifts) + rows_filtered(setup)

    def corrected(
        self, rows: list[Row], wanted: Corrections, for_fbp: bool = False, value_range: float = 0.0
    ) -> list[Row]:
        """Return rows that are in order corrected; with a typical range, as neighbours."""
        for part in filter(None, [self.lag, self.flat]):
            rows = list(map(part.removed, rows))
        correct = partial(corrected, for_fbp=for_fbp, is_levelled=bool(self.flat))
        if value_range:
            rows = corrected_together(rows, value_range, wanted, correct)
        else:
            rows = thread_map(lambda row: correct(row, wanted), rows)
        if any("detector_offset" in finding.values for finding in self.findings):
            rows = list(map(_without_coverage, rows))
        rows = [with_ratio(row, self.noise_ratio) for row in rows] if self.noise_ratio else rows
        rows = list(map(self.levels.removed, rows)) if self.levels else rows
        return [self.curve.removed(row) for row in rows] if self.curve else rows

    def joined(self, setup: Setup, rows: list[Row]) -> Rays:
        """Return `corrected` rows as one slab, with its phase retrieved."""
        return retrieved(joined(self._rolled(setup), rows))

    def assembled(self, setup: Setup, rows: list[Row], wanted: slice = slice(None)) -> Rays:
        """Return some of the `corrected` rows as a method takes them."""
        return straightened(self.joined(setup, rows), self.shifts, wanted)

    def stored(self) -> Record:
        """Return all of it as plain values."""
        return plain(asdict(self))

    @classmethod
    def restored(cls, stored: Record) -> "Instrument":
        """Undo `stored`."""
        parts = {
            name: kind(*(np.array(stored[name][one.name])[()] for one in fields(kind)))
            for name, kind in _PARTS.items()
            if stored.get(name)
        }
        findings = tuple(Finding(**one) for one in stored["findings"])
        return cls(
            stored["roll_deg"],
            **parts,
            noise_ratio=stored["noise_ratio"],
            findings=findings,
            evidence=stored.get("evidence", {}),
        )

    def described(self, setup: Setup) -> Record:
        """Return what the result's record says of it, in the units of the scan file."""
        record: Record = {} if self.roll_deg is None else {"roll_deg": self.roll_deg}
        if self.flat:
            record["flat_field"] = asdict(self.flat)
        if self.curve:
            record["beam_hardening"], record["scatter"] = self.curve.polynomial, self.curve.scatter
        if self.lag:
            record["lag"] = {"share": self.lag.share, "fade_deg": np.degrees(self.lag.fade)}
        if self.levels:
            degrees = np.degrees(self.levels.angles).round(4)
            record["levels"] = {"angles_deg": degrees, "values": self.levels.values.round(5)}
        if self.shifts:
            cells, rows = self.shifts.in_cells(setup).round(3)
            degrees = np.degrees(self.shifts.angles).round(4)
            record["shifts"] = {"angles_deg": degrees, "cells": cells, "rows": rows}
        return plain(record)
