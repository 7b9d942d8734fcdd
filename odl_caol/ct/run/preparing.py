"""From a reader's rows to the slabs that a method takes."""

from collections.abc import Iterator
from dataclasses import replace

from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Row
from odl_caol.ct.data.shared import Subproblem
from odl_caol.ct.run.partition import Part
from odl_caol.ct.run.sample import CLEAR_SHARE, mass_of, typical_index
from odl_caol.ct.run.settings import Settings

RowFindings = list[tuple[Finding, ...]]


def _shared_row(part: Part, rows: list[Row]) -> Row | None:
    """Return the row that sets the parameters of all slabs, unless it missed the object."""
    shared, own = part.shared.row, rows[typical_index(rows)]
    return shared if shared and mass_of(shared) >= CLEAR_SHARE**2 * mass_of(own) else None


def _assembled(part: Part, rows: list[Row], calibration: Instrument) -> Subproblem | None:
    if not any(row.weights.any() for row in rows[part.used]):
        return None
    rays = calibration.assembled(part.setup, rows, part.used)
    if _shared_row(part, rows):
        return Subproblem(rays, part.shared)
    own = rays.row(typical_index(rays.rows()))
    return Subproblem(rays, replace(part.shared, row=own, attenuation=None))


def prepare(
    source: Iterator[Row],
    parts: list[Part],
    calibration: Instrument,
    settings: Settings,
    are_close: bool,
) -> Iterator[tuple[Subproblem | None, RowFindings]]:
    """Yield each part's slab if it has a ray, and its rows' findings.

    The ``parts`` take the rows of ``source`` in turn. If those ``are_close``, they are corrected
    with each other's help.
    """
    done = dict[int, Row]()
    how = settings.wanted_corrections, settings.method == "fbp"
    for part in parts:
        new = [index for index in part.rows if index not in done]
        rows = [next(source) for _ in new]
        value_range = 0.0
        if are_close and any(row.weights.any() for row in rows):
            value_range = (_shared_row(part, rows) or rows[typical_index(rows)]).value_range
        done |= zip(new, calibration.corrected(rows, *how, value_range), strict=True)
        rows = [done[index] for index in part.rows]
        # Single slices share their neighbours, but a volume has no memory to spare.
        done = dict(zip(part.rows, rows, strict=True)) if part is not parts[-1] else {}
        ready = [(_assembled(part, rows, calibration), [row.findings for row in rows])]
        del rows
        yield ready.pop()
