"""A scan in memory, checked and with its unusable rays repaired."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import positive
from odl_caol.ct.data.findings import warn_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.preprocess import counts as counting
from odl_caol.ct.preprocess.counts import Readings, single
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.preprocess.mistakes import check_counts
from odl_caol.ct.preprocess.settling import header_of, mended, sample_rows, settled


@dataclass(frozen=True, eq=False)
class Scan(Slab):
    """Measured line integrals and all that is needed to reconstruct them.

    Rays that are NaN or infinite, and dead cells, get no weight and one `ScanWarning`.

    Parameters
    ----------
    sinogram
        ``(views, cells)``, or ``(slices, views, cells)`` for a stack. It is copied.
    geometry
        The scanner.
    weights
        Inverse variances. By default they are estimated from the sinogram.
    relative_weights
        Whether the weights are known only up to a factor, which is then estimated.
    image_shape, pixel_size
        The image, as a size or ``(rows, columns)``, and mm. By default it covers the scanned field
        at the detector's resolution.
    row_pitch
        The mm between the detector rows of a stack, which give its slices their spacing.

    Attributes
    ----------
    findings
        What the warnings said.
    inputs
        The files that the scan was read from.
    """

    _: KW_ONLY
    # Given in any of the forms above, these have their types in `Slab` once the scan is made.
    weights: Any = field(default=None, repr=False)
    relative_weights: bool = False
    image_shape: Any = None
    pixel_size: Any = None

    def __post_init__(self) -> None:
        sinogram = single("the sinogram", self.sinogram)
        expected = (self.geometry.views, self.geometry.cells)
        if sinogram.ndim not in (2, 3) or sinogram.shape[-2:] != expected or not sinogram.size:
            raise ValueError(
                f"the sinogram has the shape {sinogram.shape}, but the geometry has {expected[0]} "
                f"angles and {expected[1]} cells"
            )
        if self.row_pitch is not None:
            positive("row_pitch", self.row_pitch)
        image = self.image_shape, self.pixel_size
        header = header_of(self.geometry, image, row_pitch=self.row_pitch, inputs=self.inputs)
        weights = None if self.weights is None else single("weights", self.weights, sinogram.shape)
        slab = mended(header, Readings(sinogram, weights, self.relative_weights))
        if not slab.weights.any():
            raise ValueError(f"the data has {NO_USABLE_RAY}")
        if self.geometry.centre_is_unknown:
            rows = sample_rows(slab.slice_count) if slab.is_stack else ...
            sample = slab.changed(sinogram=slab.sinogram[rows], weights=slab.weights[rows])
            slab = settled(slab, sample, image, "angles")
        vars(self).update(vars(slab), relative_weights=False)
        warn_of(slab.findings)

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        geometry: ScanGeometry,
        *,
        photons: float | None = None,
        flat: ArrayLike | None = None,
        dark: ArrayLike | None = None,
        electronic_noise: float = 0.0,
        weights: ArrayLike | None = None,
        **options: Any,
    ) -> "Scan":
        """Return the scan of detector counts; the weights default to Poisson-Gaussian.

        Air reads ``photons``, or the field ``flat``; ``dark`` is subtracted from the counts and
        the flat field. With ``flat`` the detector's gain is estimated, so any unit will do.
        ``options``, such as ``image_shape`` and ``pixel_size``, are those of `Scan`.
        """
        if (photons is None) == (flat is None):
            raise ValueError("counts need either photons or flat, and not both")
        values = single("the counts", counts)
        offset = 0 if dark is None else single("dark", dark, values.shape)
        values -= offset
        if flat is None:
            air: float | NDArray = positive("photons", photons)
        else:
            air = single("flat", flat, values.shape) - offset
        check_counts(values, air)
        given = None if weights is None else np.asarray(weights)
        found = counting.from_counts(values, air, electronic_noise, given)
        return cls(
            found.sinogram,
            geometry,
            weights=found.weights,
            relative_weights=found.relative,
            **options,
        )


def as_scan(slab: Slab) -> Scan:
    """Return a slab that has been through the same steps as a scan."""
    scan = object.__new__(Scan)
    vars(scan).update(vars(slab), relative_weights=False)
    return scan
