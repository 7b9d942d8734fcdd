"""Going on with a checkpoint as it was begun, though the defaults have changed since."""

from dataclasses import replace

from odl_caol._models import Model
from odl_caol._records import Record
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.filters.bank import FilterBank
from odl_caol.filters.storage import digest_of


def with_stored_bank(given: Settings, volume: bool, stored: Record) -> Settings:
    """Fill in the preset, with the earlier shipped banks if the stored settings have those."""
    if "filters" in stored:
        earlier = given.with_preset(volume, earlier=True)
        bank = earlier.filters
        if isinstance(bank, FilterBank) and digest_of(bank) == stored["filters"].get("digest"):
            return earlier
    return given.with_preset(volume)


def without_calibration(
    scan: Slab | LazyScan, settings: Settings, stored: Record
) -> tuple[Slab | LazyScan, Settings]:
    """Return the scan and the settings of a run that began before scans were calibrated."""
    wanted = replace(
        Corrections.of(settings.corrections), motion=False, alignment=False, flat=False
    )
    if isinstance(scan, LazyScan):
        scan = scan.with_shifted_rows()
    elif "lean" in scan.automatic and "detector_offset" in stored.get("geometry", {}):
        scan = scan.with_offset(stored["geometry"]["detector_offset"])
        scan = scan.changed(axis_tilt=stored.get("axis_tilt", 0.0))
    return scan, replace(settings, corrections=wanted)


def with_stored_model(run: Run, model: Model) -> Run:
    """Return the run with the paper's window, or white noise, if it began with that."""
    if model >= Model.FILTERED:
        return run
    method = method_of(run.settings)
    if not isinstance(method, IterativeMethod):
        return replace(run, settings=replace(run.settings, preset="paper"))
    if method.filters_noise:
        return replace(run, settings=replace(run.settings, noise_filter=False))
    return run
