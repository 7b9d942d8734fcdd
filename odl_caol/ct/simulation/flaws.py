"""What a real scanner does between the line integrals and the counts."""

from dataclasses import dataclass, fields

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.ct.preprocess.noise import noisy_counts

SCATTER_WIDTH = 0.25  # of the detector's, as the standard deviation of the scatter's spread


@dataclass(frozen=True, kw_only=True)
class ScannerFlaws:
    """How a simulated scanner differs from an ideal one. Air keeps its mean count under each.

    Attributes
    ----------
    blur
        The standard deviation, in cells, of a Gaussian that spreads the detected photons, and so
        their noise too. It spreads them over the rows as well if those are neighbours.
    spectrum
        The standard deviation of the attenuation over the beam's energies, as a share of its mean.
        With s for it, a line integral p reads ``log(1 + s^2 p) / s^2``.
    scatter
        The share of the photons that are spread widely along their row.
    jitter
        The standard deviation, in cells, of each view's shift across the axis.

    Examples
    --------
    >>> counts = ScannerFlaws(spectrum=0.5).counts(np.full((1, 2), 4.0), 1e12)
    >>> np.log(1e12 / counts).round(2).tolist()
    [[2.77, 2.77]]
    """

    blur: float = 0.0
    spectrum: float = 0.0
    scatter: float = 0.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            positive(field.name, getattr(self, field.name), or_zero=True)
        if self.scatter >= 1:
            raise ValueError(f"scatter is a share, so it must be below 1, got {self.scatter:g}")

    def _shaken(self, rays: NDArray, rng: np.random.Generator) -> NDArray:
        views = np.moveaxis(rays, -2, 0)
        shifts = self.jitter * rng.standard_normal(len(views))
        moved = [
            scipy.ndimage.shift(view, (0, shift)[2 - view.ndim :], mode="nearest")
            for view, shift in zip(views, shifts, strict=True)
        ]
        return np.stack(moved, axis=-2)

    def counts(
        self,
        rays: NDArray,
        photons: float,
        electronic_noise: float = 0.0,
        seed: int | None = 0,
        row_pitch: float | None = None,
    ) -> NDArray:
        """Return noisy counts of line integrals ``(views, cells)`` or ``(rows, views, cells)``.

        ``row_pitch`` is in cells, or None for rows that are no neighbours.
        """
        rng = np.random.default_rng(seed).spawn(1)[0]  # the photons keep the seed's own stream
        rays = self._shaken(rays, rng) if self.jitter else rays
        if self.spectrum:  # the attenuation has a gamma distribution over the energies
            rays = np.where(
                rays > 0, np.log1p(self.spectrum**2 * rays.clip(0)) / self.spectrum**2, rays
            )
        if self.scatter:
            primary = np.exp(-rays)
            spread = scipy.ndimage.gaussian_filter1d(primary, SCATTER_WIDTH * rays.shape[-1])
            rays = -np.log(primary + self.scatter * (spread - primary))
        if not self.blur:
            return noisy_counts(rays, photons, electronic_noise, seed)
        widths = (self.blur / row_pitch if row_pitch else 0, 0, self.blur)[-rays.ndim :]
        counts = scipy.ndimage.gaussian_filter(noisy_counts(rays, photons, 0.0, seed), widths)
        readout = positive("electronic_noise", electronic_noise, or_zero=True)
        return counts + readout * rng.standard_normal(rays.shape)
