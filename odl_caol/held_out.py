"""How good a reconstruction is, by views that it was not given. No true image is needed."""

from dataclasses import replace
from typing import Any

from odl_caol.ct.data.shared import Shared, Subproblem
from odl_caol.ct.preprocess.corrections import Corrections
from odl_caol.ct.run.held_out import held_out_views
from odl_caol.ct.run.plan import check_run
from odl_caol.ct.scans.calibrating import as_calibration, calibrated
from odl_caol.ct.scans.calibration import Calibration
from odl_caol.ct.scans.lazy import LazyScan, opened, unread
from odl_caol.ct.scans.scan import Scan
from odl_caol.reconstruction import as_run, settings_of, unread_run
from odl_caol.storage.files import PathLike
from odl_caol.training.own_views import adapted, adapted_bank, adapts


class HeldOut:
    """`held_out_misfit` and `held_out_error` of one scan, which is read and calibrated once."""

    def __init__(
        self,
        scan: Scan | LazyScan,
        method: str,
        *,
        view_step: int = 1,
        calibration: Calibration | PathLike | None = None,
        **settings: Any,
    ) -> None:
        self._given = settings_of(scan, method, settings)
        known = as_calibration(calibration)
        scan = as_run(scan, self._given, known)
        check_run(run := unread_run(unread(scan), self._given, view_step), {})
        self._run = calibrated(scan, run.with_reader(opened(scan)), known)

    def misfit(self) -> float:
        """See `held_out_misfit`."""
        return held_out_views(adapted(self._run, self._given), self._given.strength).misfit()

    def error(self) -> float:
        """See `held_out_error`."""
        run = self._run
        given = self._given
        if run.setup.geometry.is_free:
            raise ValueError(
                "the image's error is estimated from one row, which needs a circular scan"
            )
        row = run.typical_row()
        slab = Subproblem(row.stacked(), Shared(row))
        if len(getattr(given.with_preset().filters, "filter_shape", ())) == 3:
            given = replace(given, filters=None)
        run = replace(run, settings=given.with_preset())
        if adapts(given, run.settings):
            run = replace(run, adapted=adapted_bank([slab], run.settings))
        # The estimate fits the unused views' own shifts.
        unshifted = replace(run.calibration, shifts=None)
        whole_row = run.sample.prepared_row(unshifted, Corrections.of(False), all_views=True)
        return held_out_views(run, given.strength, slab).image_error(whole_row)


def held_out_misfit(
    scan: Scan | LazyScan, method: str = "caol", *, view_step: int = 1, **settings: Any
) -> float:
    """Return how far a method's image is from views that it was not given. No truth is needed.

    Every sixth view is left out, twice over. The result is the root mean square of those rays'
    errors, in units of their noise and the pixel grid's error: lower is better, and a good image
    leaves about 1. Of a stack, one typical slice is used, and of a volume a thin slab. The
    parameters are those of `reconstruct`.
    """
    return HeldOut(scan, method, view_step=view_step, **settings).misfit()


def held_out_error(
    scan: Scan | LazyScan, method: str = "caol", *, view_step: int, **settings: Any
) -> float:
    """Return the relative error of the image from every ``view_step``-th view, with no truth.

    It is estimated within the object from the other views, of which it needs 24, and ranks methods
    better than `held_out_misfit`. It does not see rings, cupping, or specks that an FBP does not
    resolve. Of a stack or a cone beam, one typical row is used. The parameters are those of
    `reconstruct`.
    """
    return HeldOut(scan, method, view_step=view_step, **settings).error()
