"""The last check: an image that does not fit its data, and the likely cause."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab, image_grid
from odl_caol.ct.geometry.coverage import thin_axis
from odl_caol.ct.preprocess.binning import binned
from odl_caol.ct.preprocess.centre import DOUBTFUL_MISMATCH, estimate_centre
from odl_caol.ct.preprocess.noise import estimate_weights
from odl_caol.ct.run.settings import Settings, iterative_method

# Values of `Residual.misfit`. Simulated scans stay below 1, and good measured ones near 2.
SUSPICIOUS, FAR_TOO_LARGE = 1.5, 3.0
SURVEY_CELLS, SURVEY_VIEWS = 128, 96
CLEAR_GAIN = 0.6  # a guess must leave at most this share of the misfit
SMALLEST_SHIFT = 0.7  # cells


def _thinned(scan: Slab) -> Slab:
    return scan.every_nth_view(math.ceil(scan.geometry.views / SURVEY_VIEWS)).in_order()


def _survey_misfit(scan: Slab, preset: str = "fast") -> float:
    """Return the misfit of a small, quick reconstruction."""
    small = binned(_thinned(scan), math.ceil(scan.geometry.cells / SURVEY_CELLS))
    grid = image_grid(small.geometry, None, None)
    if thin_axis(scan.geometry, scan.image_shape) is not None:
        grid = scan.grid.refined(scan.pixel_size / grid.pixel_size)
    method = iterative_method(
        Settings(method="ep", preset=preset, noise_filter=False).with_preset()
    )
    residual = method.solve(
        small.changed(image_shape=grid.shape, pixel_size=grid.pixel_size)
    ).residual
    return 0.0 if residual is None else residual.misfit


def _transposed(scan: Slab) -> Slab:
    """Return the scan with views and cells exchanged, and its angles at the same step."""
    geometry = scan.geometry
    angles = geometry.angles[0] + np.median(np.diff(geometry.angles)) * np.arange(geometry.cells)
    sinogram = np.ascontiguousarray(scan.sinogram.T)
    return scan.changed(
        sinogram=sinogram,
        weights=estimate_weights(sinogram, np.ones(sinogram.shape, bool)).astype(np.float32),
        geometry=replace(geometry, angles=angles, cells=geometry.views, detector_offset=0.0),
    )


def _guesses(scan: Slab) -> Iterator[tuple[str, Slab]]:
    """Yield mistakes that are often made, each with the scan as it would be without it."""
    geometry = scan.geometry

    def with_angles(factor: float) -> Slab:
        return scan.changed(geometry=geometry.with_angles(factor * geometry.angles))

    if geometry.detector != "parallel":
        yield "the other sense of rotation: negate the angles", with_angles(-1)
    yield "views and cells exchanged: check data.axes", _transposed(scan)
    yield "angles twice as large: is it a whole turn?", with_angles(2)
    yield "angles half as large: is it half a turn?", with_angles(0.5)
    if scan.nonnegative:
        yield (
            "negative values allowed: set image.nonnegative = false",
            scan.changed(nonnegative=False),
        )


def _better_centre(scan: Slab) -> str | None:
    found = estimate_centre(scan)
    if found is None or found.mismatch > DOUBTFUL_MISMATCH:
        return None
    if abs(found.offset - scan.geometry.detector_offset) < max(SMALLEST_SHIFT, 4 * found.error):
        return None
    offset = -found.offset if scan.was_reversed else found.offset
    return f"another centre of rotation: detector_offset = {offset:.2f}"


def diagnose(scan: Slab, misfit: float | None, as_it_came: Slab) -> tuple[Finding, ...]:
    """Return a finding if a corrected slice does not fit its geometry.

    ``misfit`` is that of its image, or None if the method or its settings say nothing of the data.
    """
    survey = _survey_misfit(scan)
    if misfit is None:  # few steps stop short on limited angles and truncated views
        worst = _survey_misfit(scan, "balanced") if survey > SUSPICIOUS else survey
    else:
        worst = misfit
    cause = None
    # A narrow range of views fits too many geometries, and has a finding of its own.
    if worst > SUSPICIOUS and not any(one.kind == "narrow" for one in scan.findings):
        # Corrections that were made under a mistake are not held against its cure.
        plain = _survey_misfit(as_it_came)
        trials = {text: _survey_misfit(other) for text, other in _guesses(as_it_came)}
        best = min(trials, key=lambda text: trials[text] or math.inf)
        cause = best if 0 < trials[best] < CLEAR_GAIN * min(survey, plain) else None
    if worst > SUSPICIOUS or misfit is None:
        cause = cause or _better_centre(scan)
    if cause is None and worst < FAR_TOO_LARGE:
        return ()
    return (unexplained(worst, cause),)


def unexplained(misfit: float, cause: str | None = None) -> Finding:
    """Return the finding for an image that leaves that misfit."""
    size = f"the image leaves {misfit:.1f} times the noise unexplained"
    advice = (
        "Check the angles, the distances and data.axes; or the object moved, or the beam hardened."
    )
    advice = f"The data fits better with {cause}" if cause else advice
    return Finding(
        "misfit", f"{size if misfit > SUSPICIOUS else 'the image may be blurred'}. {advice}"
    )
