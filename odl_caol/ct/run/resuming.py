"""Going on with a checkpoint as it was begun, though the defaults have changed since."""

import warnings
from dataclasses import replace

from odl_caol._models import Model
from odl_caol._records import Record
from odl_caol._slice_file import Begun
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.loading.lazy import LazyScan
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.filters.bank import as_bank
from odl_caol.filters.storage import digest_of


def with_stored_bank(given: Settings, volume: bool, begun: Begun) -> Settings:
    """Fill in the preset, with the shipped banks and the grid that a checkpoint began with."""
    chosen = given.with_preset(volume)
    if begun.model >= Model.SETTLED:
        return chosen
    is_usual = given.method == "caol" and given.filters is None
    if given.preset == "fast" and is_usual and not volume:  # it had no trained bank for slices
        return given.with_preset(plain=True)
    # A file that has no model's number may have either.
    for model in (
        (Model.CORRECTED, Model.CALIBRATED)
        if "filters" in begun.settings and chosen.filters
        else ()
    ):
        earlier = given.with_preset(volume, earlier=model)
        if digest_of(as_bank(earlier.filters)) == begun.settings["filters"].get("digest"):
            chosen = earlier
    return replace(chosen, adapts_grid=given.adapts_grid)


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


def warn_of_another_solver(run: Run, model: Model, finished: int) -> None:
    """Say so if the slices that a checkpoint lacks will not be solved as its own were."""
    method = method_of(run.settings)
    has_changed = isinstance(method, IterativeMethod) and not method.schedule.start.is_plain
    if has_changed and model < Model.SETTLED and 0 < finished < run.scan.volume_slices:
        warnings.warn(
            f"an earlier release's solver made the checkpoint's {finished} finished slices. They "
            "are kept, and the others may look a little different. Delete it to solve all alike.",
            stacklevel=4,
        )
