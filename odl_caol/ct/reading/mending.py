"""From a row's readings to a `Row` in which every ray is usable."""

from dataclasses import replace

import numpy as np

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import NoiseModel, Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.preprocess.air import with_air_at_zero
from odl_caol.ct.preprocess.counts import Readings
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY, mend

SATURATED_SHARE = 0.002


def mended(setup: Setup, readings: Readings) -> tuple[Rays, list[list[Finding]]]:
    """Return the ``readings`` of a ``setup``, whose array it keeps, and each row's findings."""
    values, given = readings.sinogram, readings.weights
    model: NoiseModel = "fitted" if given is None else "relative" if readings.relative else "given"
    weights = np.empty_like(values)
    findings = []
    for index in np.ndindex(values.shape[:-2]):
        own = None if given is None else given[index]
        masked = False if readings.masked is None else readings.masked[index]
        weights[index], found = mend(values[index], own, readings.relative, masked)
        if not weights[index].any():
            fate = "it is left out" if setup.image.z_grid else "its image is left blank"
            found = [Finding("blank", f"{NO_USABLE_RAY}, so {fate}")]
        elif readings.find_air:
            row = with_air_at_zero(Row(values[index], weights[index], setup))
            values[index] = row.values
            found += row.findings
            if setup.is_plate:
                message = 'photons = "auto" takes a plate that fills the views for air'
                found.append(Finding("no air", f"{message}: better give a flat field"))
        share = 0.0 if readings.saturated is None else readings.saturated[index]
        if share > SATURATED_SHARE:
            message = "of the rays are saturated, so values near the outline are too low"
            found.append(Finding("saturation", f"{share:.1%} {message}"))
        findings.append(found)
    shape = -1, *values.shape[-2:]
    return Rays(values.reshape(shape), weights.reshape(shape), setup, None, model), findings


def mended_bin(setup: Setup, readings: Readings, factor: int) -> Row:
    """Return the ``readings`` of up to ``factor`` rows as one, with a finding of each kind."""
    rays, findings = mended(setup, readings)
    kinds = {one.kind: one for found in findings for one in found}
    return replace(rays.binned(factor).row(0), findings=tuple(kinds.values()))
