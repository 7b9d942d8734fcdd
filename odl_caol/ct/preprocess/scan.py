"""A scan: line integrals, their weights, the scanner, and the image that is wanted."""

import copy
import math
import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import floating, positive, whole
from odl_caol.ct.geometry.scanner import TURN, ScanGeometry
from odl_caol.ct.preprocess import defects
from odl_caol.ct.preprocess.noise import COUNT_FLOOR, estimate_weights, poisson_gaussian_weights

SAME_ANGLE = 1e-5  # radians; above the rounding of angles stored in single precision


def _single(name: str, values: Any) -> NDArray:
    with np.errstate(over="ignore"):
        return floating(name, values, real=True).astype(np.float32)


def _like_data(name: str, values: Any, shape: tuple[int, ...]) -> NDArray:
    array = _single(name, values)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has the shape {array.shape}, but the data {shape}") from None


@dataclass(frozen=True, eq=False)
class Scan:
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
    """

    sinogram: NDArray
    geometry: ScanGeometry
    _: KW_ONLY
    weights: Any = field(default=None, repr=False)
    relative_weights: bool = False
    image_shape: Any = None
    pixel_size: Any = None

    def __post_init__(self) -> None:
        sinogram = _single("the sinogram", self.sinogram)
        expected = (self.geometry.views, self.geometry.cells)
        if sinogram.ndim not in (2, 3) or sinogram.shape[-2:] != expected or not sinogram.size:
            raise ValueError(
                f"the sinogram has the shape {sinogram.shape}, but the geometry has {expected[0]} "
                f"angles and {expected[1]} cells"
            )
        self._set_image()
        object.__setattr__(self, "weights", self._mend(sinogram))
        object.__setattr__(self, "sinogram", sinogram)
        object.__setattr__(self, "relative_weights", False)

    def _set_image(self) -> None:
        width, shape = 2 * self.geometry.field_radius, self.image_shape
        if shape is not None:
            sizes = [shape] * 2 if np.ndim(shape) == 0 else list(shape)
            if len(sizes) != 2:
                raise ValueError(f"the image size must be one number or two, got {shape!r}")
            shape = tuple(whole("the image size", size) for size in sizes)
        if self.pixel_size is not None:
            pixel_size = positive("pixel_size", self.pixel_size)
        else:
            pixel_size = width / max(shape) if shape else self.geometry.resolution
        shape = shape or (math.ceil(width / pixel_size - 1e-6),) * 2
        object.__setattr__(self, "image_shape", shape)
        object.__setattr__(self, "pixel_size", pixel_size)

    def _mend(self, sinogram: NDArray) -> NDArray:
        """Fill in unusable rays in place, and return the weights."""
        usable, given = np.isfinite(sinogram), self.weights is not None
        weights = np.ones_like(sinogram)
        if given:
            weights[...] = _like_data("weights", self.weights, sinogram.shape)
            usable &= np.isfinite(weights)
            if (weights[usable] < 0).any():
                raise ValueError(f"weights must not be negative, got {weights[usable].min():g}")
        masked, lost, dead = weights == 0, 0, set()
        for index in np.ndindex(sinogram.shape[:-2]):
            views, good = sinogram[index], usable[index] & ~masked[index]
            if not good.any():
                where = f"slice {index[0]}" if index else "the data"
                raise ValueError(
                    f"{where} has no usable ray: all are NaN, infinite, or without counts or weight"
                )
            cells = defects.dead_cells(views, good) & ~masked[index].all(axis=0)
            good &= ~cells
            dead.update(np.flatnonzero(cells).tolist())
            lost += int((~good & ~masked[index]).sum())
            defects.fill_in(views, good)
            weights[index] = np.where(good, weights[index], 0)
            if not given or self.relative_weights:
                weights[index] = estimate_weights(views, good, weights[index] if given else None)
        if lost:
            listed = ", ".join(map(str, sorted(dead)[:8])) + (", ..." if len(dead) > 8 else "")
            warnings.warn(
                f"{lost} of {sinogram.size} rays get no weight: NaN, infinite, zero or negative "
                "counts" + (f", or in dead cells ({listed})" if dead else ""),
                defects.ScanWarning,
                stacklevel=4,
            )
        return weights

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        geometry: ScanGeometry,
        *,
        photons: float | None = None,
        flat: Any = None,
        dark: Any = None,
        electronic_noise: float = 0.0,
        weights: Any = None,
        image_shape: Any = None,
        pixel_size: float | None = None,
    ) -> "Scan":
        """Return the scan of detector counts; the weights default to Poisson-Gaussian.

        Air reads ``photons``, or the field ``flat``; ``dark`` is subtracted from the counts and
        the flat field. With ``flat`` the detector's gain is estimated, so any unit will do.
        """
        if (photons is None) == (flat is None):
            raise ValueError("counts need either photons or flat, and not both")
        counts = _single("the counts", counts)
        offset = 0 if dark is None else _like_data("dark", dark, counts.shape)
        counts -= offset
        if flat is None:
            air: Any = positive("photons", photons)
        else:
            air = _like_data("flat", flat, counts.shape) - offset
        typical, seen = np.median(np.nan_to_num(air)), np.nanmax(counts, initial=0)
        if typical >= 1000 and 0 < seen < defects.LARGEST_LINE_INTEGRAL:
            raise ValueError(
                f"the counts reach only {seen:.3g} where air gives {typical:g}, so they look like "
                'line integrals. If so, set data.kind = "line-integrals".'
            )
        # The floor is in photons; other units get one far below any signal.
        floor = COUNT_FLOOR if flat is None and typical >= 100 else 1e-7 * typical
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where((counts > 0) & (air > 0), air / np.maximum(counts, floor), np.nan)
            sinogram = np.log(ratio)
            modelled = poisson_gaussian_weights(counts, electronic_noise)
        return cls(
            sinogram,
            geometry,
            weights=np.where(counts > 0, modelled, 1) if weights is None else weights,
            relative_weights=weights is None and (flat is not None or typical < 100),
            image_shape=image_shape,
            pixel_size=pixel_size,
        )

    def _with(self, **changes: Any) -> "Scan":
        """Return a changed copy without mending it again."""
        scan = copy.copy(self)
        vars(scan).update(changes)
        return scan

    @property
    def is_stack(self) -> bool:
        """Whether the sinogram has a slice axis."""
        return self.sinogram.ndim == 3

    def slices(self) -> list["Scan"]:
        """Return a scan for each slice."""
        if not self.is_stack:
            return [self]
        pairs = zip(self.sinogram, self.weights, strict=True)
        return [self._with(sinogram=sinogram, weights=weights) for sinogram, weights in pairs]

    def with_offset(self, detector_offset: float) -> "Scan":
        """Return the scan with another centre of rotation."""
        return self._with(geometry=replace(self.geometry, detector_offset=detector_offset))

    def every_nth_view(self, step: int) -> "Scan":
        """Return every ``step``-th view, counted from the smallest angle."""
        kept = np.argsort(self.geometry.angles, kind="stable")[:: whole("the view step", step)]
        return self._with(
            sinogram=self.sinogram[..., kept, :],
            weights=self.weights[..., kept, :],
            geometry=self.geometry.with_angles(self.geometry.angles[kept]),
        )

    def in_order(self) -> "Scan":
        """Return the same scan with increasing angles in one turn, and cells not reversed.

        Repeated views are merged into their weighted mean, which keeps the least-squares fit.
        """
        angles = (self.geometry.angles + SAME_ANGLE) % TURN - SAME_ANGLE
        order = np.argsort(angles, kind="stable")
        sinogram, weights = self.sinogram[..., order, :], self.weights[..., order, :]
        starts = np.flatnonzero(np.diff(angles[order], prepend=-1) > SAME_ANGLE)
        if len(starts) < len(order):
            shares = weights.astype(np.float64) + 1e-12 * weights.max()
            sums, totals, weights = (
                np.add.reduceat(values, starts, axis=-2)
                for values in (shares * sinogram, shares, weights)
            )
            sinogram = (sums / totals).astype(np.float32)
        geometry = self.geometry.with_angles(angles[order][starts])
        if geometry.detector_reversed:
            sinogram, weights = sinogram[..., ::-1], weights[..., ::-1]
        return self._with(
            sinogram=np.ascontiguousarray(sinogram),
            weights=np.ascontiguousarray(weights),
            geometry=geometry.unreversed(),
        )
