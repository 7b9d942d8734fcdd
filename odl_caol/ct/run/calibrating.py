"""The calibration that a run's sample and its panel give."""

from dataclasses import replace
from functools import partial

import numpy as np

from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.calibration.path_checks import path_findings
from odl_caol.ct.calibration.search import Search
from odl_caol.ct.calibration.steps import run_steps
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.geometry.cone import ConeGeometry
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.preprocess.corrections import Corrections, is_large_enough
from odl_caol.ct.preprocess.weights import shared_ratio
from odl_caol.ct.run.sample import CLEAR_SHARE, Sample, mass_of
from odl_caol.feedback.stages import stage
from odl_caol.kernels.runtime import single_threaded_blas


def _unseen_slices(sample: Sample) -> tuple[Finding, ...]:
    """Return a finding if the object goes on into slices that no row of a cone sees."""
    geometry, z_grid = sample.setup.geometry, sample.setup.grid.z_grid
    if not isinstance(geometry, ConeGeometry):
        return ()
    low, high = ((z_grid.top - z) / z_grid.thickness for z in geometry.reach(slice(None), 0))
    above, below = np.clip([np.floor(high), np.ceil(low)], 0, z_grid.count).astype(int)
    least = CLEAR_SHARE**2 * mass_of(sample.typical)
    unseen = [
        f"{slices.start}:{slices.stop}"
        for row, slices in [(0, range(above)), (geometry.rows - 1, range(below, z_grid.count))]
        if len(slices) > 1 and mass_of(sample.read(range(row, row + 1))[0]) > least
    ]
    message = f"no row sees the slices {' and '.join(unseen)}, so they do not show the object"
    return (Finding("unseen", message),) if unseen else ()


@single_threaded_blas()
@stage("calibrating the scanner")
def instrument_of(sample: Sample, wanted: Corrections, judges_the_fit: bool) -> Instrument:
    """Return what the steps find in a ``sample``. An arbitrary trajectory is taken as it is."""
    setup = sample.reader.setup
    if isinstance(setup.geometry, VectorGeometry):
        findings = path_findings(setup.geometry, setup, sample.raw_row())
        return Instrument(findings=findings if wanted.checks else ())
    is_asked = setup.physics.beam_hardening == "auto"
    if wanted == Corrections.of(False) and setup.pose.is_given and not is_asked:
        return Instrument()
    prepared_row = partial(sample.prepared_row, wanted=wanted)
    return run_steps(Search(sample.panel, sample.raw_row(), prepared_row, wanted, judges_the_fit))


@single_threaded_blas()
def for_these_rows(found: Instrument, sample: Sample, wanted: Corrections) -> Instrument:
    """Return what was ``found``, with what depends on a ``sample``'s rows and binning."""
    setup = sample.reader.setup
    if setup.geometry.is_free:
        return found
    if wanted.weights and setup.is_volume and is_large_enough(sample.raw_row()):
        found = replace(found, noise_ratio=shared_ratio(list(sample.rows.values())))
    unseen = _unseen_slices(sample) if wanted.checks else ()
    return replace(found, findings=found.findings + unseen)
