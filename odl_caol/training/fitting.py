"""What a run takes from its scan before any slice is made, and keeps in its checkpoint."""

from dataclasses import replace

from odl_caol._activity import activity
from odl_caol._records import Record, plain
from odl_caol.ct.calibration.calibration import Calibration
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.run.held_out import HeldOutViews
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.presets import PRESETS
from odl_caol.ct.run.settings import Settings
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.training.own_views import MOST_SLICES, adapted_bank

_ADAPTED = ("kernels", "weights", "thresholds")


def adapts(given: Settings, chosen: Settings) -> bool:
    """Return whether the bank is a preset's that adapts, and no parameter speaks against it."""
    by_hand = (given.filters, given.iterations, given.initial)
    has_laws = isinstance(chosen.filters, FilterBank) and chosen.filters.laws is not None
    return PRESETS[given.preset].adapts and has_laws and all(one is None for one in by_hand)


@activity("calibrating the scanner")
def calibrated(run: Run) -> Run:
    """Return the run with its scan's calibration. The header refuses a job that is too large."""
    settings, _ = run.settings, run.header
    is_unchecked = settings.method == "fbp" or not settings.fits_the_data
    return run.with_fields(
        calibration=run.sample.calibration(settings.wanted_corrections, is_unchecked)
    )


def adapted(run: Run, given: Settings) -> Run:
    """Return a calibrated run with the scan's own bank, if its preset adapts."""
    if not adapts(given, run.settings):
        return run
    return run.with_fields(adapted=adapted_bank(run.trial_slabs(MOST_SLICES), run.settings))


def stored_fit(run: Run) -> Record:
    """Return what `calibrated` and `adapted` found, as plain values."""
    bank = run.adapted and {name: getattr(run.adapted, name) for name in (*_ADAPTED, "training")}
    return {"calibration": run.calibration.stored(), "bank": bank and plain(bank)}


def with_stored_fit(run: Run, stored: Record) -> Run:
    """Undo `stored_fit`. A bank of another kind is left for the checkpoint to refuse."""
    bank, own = stored["bank"], run.settings.filters
    suits = bank and isinstance(own, FilterBank) and len(bank["kernels"]) == len(own)
    bank = replace(as_bank(own), **bank) if suits else None
    return run.with_fields(calibration=Calibration.restored(stored["calibration"]), adapted=bank)


def held_out_views(run: Run, strength: float | str, slab: Slab | None = None) -> HeldOutViews:
    """Return a typical slice of a run, or a thin slab of its volume, to leave views out of."""
    if run.settings.initial is not None:
        raise ValueError(
            "views cannot be left out of a run with an initial image, which has seen them"
        )
    slabs = [slab] if slab else run.trial_slabs(1)
    if not slabs:
        raise ValueError("the slice that views are left out of shows no object")
    changes = {"strength": strength, "filters": run.adapted or run.settings.filters}
    return HeldOutViews(slabs[0], replace(run.settings, **changes))  # type: ignore[arg-type]
