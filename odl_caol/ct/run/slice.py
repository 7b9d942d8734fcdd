"""One slice, from its measurements to its checked picture."""

from dataclasses import replace

import numpy as np

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.method import SliceResult
from odl_caol.ct.methods.priors import Parameters
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.corrections import corrected, is_large_enough
from odl_caol.ct.run.diagnosis import FAR_TOO_LARGE, SUSPICIOUS, diagnose
from odl_caol.ct.run.second_look import misfit_of, solved
from odl_caol.ct.run.settings import Settings


def solve_slice(
    scan: Slab, settings: Settings, callback: StepCallback | None = None, is_sample: bool = True
) -> SliceResult:
    """Correct a slice, reconstruct it, and check the result against the data.

    A mistake in the geometry is the same in all slices, so only a sample of them is searched for
    a slight one.
    """
    if not scan.weights.any():
        return SliceResult(np.zeros(scan.image_shape, np.float32), findings=scan.findings)
    as_it_came = scan.in_order()
    scan = corrected(as_it_came, settings.wanted_corrections, for_fbp=settings.method == "fbp")
    scan, result, strays = solved(scan, settings, callback)
    misfit = misfit_of(result, settings)
    last = last_check(scan, as_it_came, misfit, settings, is_sample)
    findings = (*scan.findings, *strays.values(), *last)
    return replace(result, parameters=with_misfit(result, misfit), findings=findings, residual=None)


def with_misfit(result: SliceResult, misfit: float | None) -> Parameters:
    """Return a result's parameters for the record."""
    return (
        result.parameters if misfit is None else {**result.parameters, "misfit": round(misfit, 3)}
    )


def last_check(
    scan: Slab, as_it_came: Slab, misfit: float | None, settings: Settings, is_sample: bool
) -> tuple[Finding, ...]:
    """Return a finding if a corrected slice, whose image leaves that misfit, looks wrong."""
    limit = SUSPICIOUS if is_sample else FAR_TOO_LARGE
    is_due = is_sample if misfit is None else misfit > limit
    if settings.wanted_corrections.checks and is_due and is_large_enough(scan):
        return diagnose(scan, misfit, as_it_came)
    return ()
