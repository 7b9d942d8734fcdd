"""Solving once more if the first image shows stray cells."""

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.method import SliceResult
from odl_caol.ct.methods.problem import StepCallback
from odl_caol.ct.preprocess.stray_cells import free_stray_cells
from odl_caol.ct.run.diagnosis import FAR_TOO_LARGE
from odl_caol.ct.run.settings import Settings, method_of


def misfit_of(result: SliceResult, settings: Settings) -> float | None:
    """Return a result's misfit, or None if its method or its settings say nothing of the data."""
    return result.residual.misfit if result.residual and settings.fits_the_data else None


def solved(
    scan: Slab, settings: Settings, callback: StepCallback | None
) -> tuple[Slab, SliceResult, dict[int, Finding]]:
    """Return a corrected slice or volume as it was last solved, its result, and findings by row."""
    method = method_of(settings)
    result = method.solve(scan, callback)
    residual = result.residual if settings.fits_the_data else None
    if residual and settings.wanted_corrections.rings and residual.misfit < FAR_TOO_LARGE:
        if freed := free_stray_cells(scan, residual.values, residual.weights):
            del result, residual  # a volume has no memory to spare
            return freed[0], method.solve(freed[0], callback), freed[1]
    return scan, result, {}
