"""Regularization parameters from the data.

Each rule is a power law in two numbers without units, so results do not depend on units. The
constants come from validation data only: those of EP and L0 by the method of
``benchmarks/choose_defaults.py``, those of the smooth penalties from trials on the same scans.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.checking.values import positive
from odl_caol.ct.data.rays import Row
from odl_caol.ct.methods.shadows import shadow
from odl_caol.filters.bank import FilterBank

# A pixel grid fits no real edge. This is that misfit in a ray, in units of attenuation times pixel
# size; without it the brightest rays, which graze the object, would be trusted beyond reason.
MODEL_ERROR = 0.7
REFERENCE_INFORMATION, REFERENCE_SAMPLING = 100.0, 0.4
LOW_DOSE = (6.0, 60.0)


def object_attenuation(picture: NDArray) -> float:
    """Return the value that half of the object's mass lies below."""
    smooth = scipy.ndimage.uniform_filter(picture.astype(np.float64), 3)
    values = np.sort(smooth[smooth > 0.1 * np.quantile(smooth, 0.999)])
    if not values.size:
        return 0.0
    # Capped, so that a small piece of metal does not outweigh the object around it.
    mass = np.minimum(values, 3 * np.median(values)).cumsum()
    return float(values[np.searchsorted(mass, mass[-1] / 2)])


@dataclass(frozen=True)
class DataScales:
    """What the rules need to know of one slice."""

    attenuation: float  # the object's typical value
    kappa: float  # the root of the typical weight of a ray through the object
    information: float  # (attenuation / noise of one pixel if all others were known)^2
    views_per_width: float  # views per pixel of the object's width

    @property
    def sampling(self) -> float:
        """That, within the range that the rules were fitted to."""
        return float(np.clip(self.views_per_width, 0.25, 2.0))

    def pooled(self, gain: float) -> "DataScales":
        """Return the scales with ``gain`` times the information and the views."""
        views = gain * self.views_per_width
        return replace(self, information=gain * self.information, views_per_width=views)

    @property
    def likely_error(self) -> float:
        """The relative error that images with this information have, within a factor of three."""
        return 0.1 * self.information**-0.25

    @classmethod
    def of(cls, scan: Row, weights: NDArray, attenuation: float, rows: float = 1.0) -> "DataScales":
        """Measure a row whose rays have these weights, where ``rows`` rows see one slice."""
        geometry, pixel = scan.geometry, scan.image.pixel_size
        inside = shadow(scan)
        inside = inside if inside.any() else weights > 0
        # Each ray counts with its path through the object.
        paths = np.abs(scan.values[inside]).astype(np.float64) + 1e-6 * attenuation * pixel
        kappa = float(np.average(np.sqrt(weights[inside]), weights=paths))
        rays_per_pixel = rows * geometry.views_per_point * pixel / geometry.resolution
        width = inside.sum(axis=1).max() * geometry.resolution / pixel
        views = geometry.even_views
        information = rays_per_pixel * (kappa * attenuation * pixel) ** 2
        return cls(attenuation, kappa, information, views / width)


@dataclass(frozen=True)
class PowerLaw:
    """``factor * (information / 100)^a * (sampling / 0.4)^b``.

    Within `LOW_DOSE` the exponent of the information is ``a + low_dose``.
    """

    factor: float
    a: float
    b: float
    low_dose: float = 0.0

    def __call__(self, scales: DataScales) -> float:
        information = scales.information / REFERENCE_INFORMATION
        bend = (float(np.clip(scales.information, *LOW_DOSE)) / LOW_DOSE[1]) ** self.low_dose
        sampling = scales.sampling / REFERENCE_SAMPLING
        return self.factor * bend * information**self.a * sampling**self.b


@dataclass(frozen=True)
class Rule:
    """A regularizer's weight and threshold where the spatial factor has its typical value."""

    weight_law: PowerLaw
    threshold_law: PowerLaw

    def weight(self, scales: DataScales) -> float:
        """Return the curvature of the regularizer for small differences."""
        return self.weight_law(scales) / scales.attenuation**2

    def threshold(self, scales: DataScales) -> float:
        """Return the size from which a difference or code counts as an edge."""
        return self.threshold_law(scales) * scales.attenuation


def bank_factors(bank: FilterBank) -> tuple[float, float]:
    """Return the factors on a rule's weight and threshold that the bank's scale calls for.

    The rules are for 49 filters of squared norm 1 / 49. A trained bank carries its own factors.
    """
    if bank.penalty is not None:
        return 1.0, 1.0
    energy = positive("the energy of the filters", float((bank.kernels**2).sum()))
    return 1 / energy, (49 * energy / len(bank)) ** 0.5


EDGE_RULE = Rule(PowerLaw(340, 0.32, 0.0), PowerLaw(0.01, 0.0, 0.0))
L0_RULE = Rule(PowerLaw(1740, 0.21, 0.06), PowerLaw(0.006, 0.08, -0.07))
SMOOTH_RULE = Rule(PowerLaw(3270, 0.4, 0.54, -0.95), PowerLaw(0.00178, -0.15, -0.18, 0.55))
