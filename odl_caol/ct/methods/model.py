"""One slice as the iterative methods see it: its scales, its weights and its grids."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol._memory import fits_in_memory
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.methods.extent import covering_shape
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.parameters import MODEL_ERROR, DataScales, object_attenuation
from odl_caol.ct.methods.problem import SliceProblem
from odl_caol.ct.projectors.native import WIDEST_RAY_SPACING

BYTES_PER_PIXEL, BYTES_PER_RAY = 260, 330
SURVEY_SIZE = 96
MISFIT_CELLS = 9


def check_memory(geometry: ScanGeometry, grid: Grid, besides: float = 0.0) -> None:
    """Refuse a slice that is too large for the memory."""
    rays = geometry.views * geometry.cells
    rays *= math.ceil(geometry.resolution / grid.pixel_size / WIDEST_RAY_SPACING)
    size = BYTES_PER_PIXEL * math.prod(grid.shape) + BYTES_PER_RAY * rays
    job = f"an image of size {grid.shape[0]} x {grid.shape[1]} from {geometry.views} views"
    fits_in_memory(job, size + besides, "Try --bin 2.")


def typical_attenuation(scan: Slab) -> float:
    """Return the object's typical value, from a coarse FBP of the scanned field."""
    pixel_size = 2 * scan.geometry.field_radius / SURVEY_SIZE
    survey = filtered_back_projection(scan, (SURVEY_SIZE, SURVEY_SIZE), pixel_size)
    axis = np.linspace(-1, 1, SURVEY_SIZE)
    return object_attenuation(np.abs(survey) * (np.hypot(axis, axis[:, None]) < 0.95))


@dataclass(frozen=True, eq=False)
class Residual:
    """The data less an image's projection. The weights allow for the default model error."""

    values: NDArray
    weights: NDArray

    @property
    def misfit(self) -> float:
        """The size of the residual's smooth part, in units of the noise. A good image leaves 1.

        Noise and the pixel grid leave a residual that changes from cell to cell. A wrong geometry
        leaves a smooth one, which a mean over some cells brings out.
        """
        means = scipy.ndimage.uniform_filter1d(self.values * np.sqrt(self.weights), MISFIT_CELLS)
        return math.sqrt(MISFIT_CELLS * np.mean(means[self.weights > 0] ** 2, dtype=np.float64))


@dataclass(frozen=True, eq=False)
class SliceModel:
    """A slice that is `Slab.in_order`. The other fields are those of `Settings`."""

    scan: Slab
    refinement: float
    model_error: float
    backend: str
    device: str | None
    problem_type: type[SliceProblem]

    @cached_property
    def attenuation(self) -> float:
        """The object's typical value."""
        return typical_attenuation(self.scan)

    @cached_property
    def weights(self) -> NDArray:
        """The rays' inverse variances, with the model's error."""
        pixel_size = self.scan.pixel_size / self.refinement
        variance = (self.model_error * self.attenuation * pixel_size) ** 2
        return self.scan.weights / (1 + variance * self.scan.weights)

    @cached_property
    def scales(self) -> DataScales:
        """The input of the parameter rules."""
        return DataScales.of(self.scan, self.weights, self.attenuation)

    def _problem_on(self, grid: Grid) -> SliceProblem:
        check_memory(self.scan.geometry, grid)
        return self.problem_type(self.scan, self.weights, grid, self.backend, self.device)

    @cached_property
    def coarse(self) -> SliceProblem:
        """The problem at the image's pixel size, on a grid that covers the object."""
        shape = covering_shape(self.scan, self.attenuation)
        return self._problem_on(Grid(shape, self.scan.pixel_size))

    @cached_property
    def fine(self) -> SliceProblem:
        """The problem on the internal grid."""
        if self.refinement == 1:
            return self.coarse
        return self._problem_on(self.coarse.grid.refined(self.refinement))

    def residual(self, picture: NDArray) -> Residual:
        """Return what a picture on the internal grid leaves of the data."""
        scan = self.scan
        variance = (MODEL_ERROR * self.attenuation * scan.pixel_size) ** 2
        return Residual(self.fine.residual(picture), scan.weights / (1 + variance * scan.weights))
