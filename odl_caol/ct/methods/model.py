"""A slice or a volume as the iterative methods see it: its scales, its weights and its grids."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol._memory import fits_in_memory
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.methods.extent import covering_layers, covering_shape, envelope, overhang, shadow
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.parameters import MODEL_ERROR, DataScales, object_attenuation
from odl_caol.ct.methods.problem import SliceProblem
from odl_caol.ct.methods.volume_problem import VolumeProblem
from odl_caol.ct.projectors.native import WIDEST_RAY_SPACING

BYTES_PER_PIXEL, BYTES_PER_RAY = 260, 330
BYTES_PER_VOXEL, BYTES_PER_VOLUME_RAY = 72, 56
SURVEY_SIZE = 96
MISFIT_CELLS = 9


def bytes_needed(geometry: ScanGeometry, grid: Grid, rows: int) -> float:
    """Return the memory that an iterative method takes for so many rows of the detector."""
    rays = geometry.views * geometry.cells
    paths = rays * math.ceil(geometry.resolution / grid.pixel_size / WIDEST_RAY_SPACING)
    if grid.layers is None:
        return BYTES_PER_PIXEL * grid.size + BYTES_PER_RAY * paths
    return (
        BYTES_PER_VOXEL * grid.size + BYTES_PER_VOLUME_RAY * rays * rows + 3 * BYTES_PER_RAY * paths
    )


def describe_job(geometry: ScanGeometry, grid: Grid) -> str:
    """Return an image's size, for a message."""
    shape = (grid.layers.count, *grid.shape) if grid.layers else grid.shape
    return f"an image of size {' x '.join(map(str, shape))} from {geometry.views} views"


def typical_attenuation(scan: Slab) -> float:
    """Return the object's typical value, from a coarse FBP of the scanned field."""
    pixel_size = 2 * scan.geometry.field_radius / SURVEY_SIZE
    survey = filtered_back_projection(scan, Grid((SURVEY_SIZE, SURVEY_SIZE), pixel_size))
    axis = np.linspace(-1, 1, SURVEY_SIZE)
    return object_attenuation(np.abs(survey) * (np.hypot(axis, axis[:, None]) < 0.95))


@dataclass(frozen=True, eq=False)
class Residual:
    """The data less an image's projection. The weights allow for the default model error."""

    values: NDArray
    weights: NDArray

    @cached_property
    def misfit(self) -> float:
        """The size of the residual's smooth part, in units of the noise. A good image leaves 1.

        Noise and the pixel grid leave a residual that changes from cell to cell. A wrong geometry
        leaves a smooth one, which a mean over some cells brings out.
        """
        means = scipy.ndimage.uniform_filter1d(self.values * np.sqrt(self.weights), MISFIT_CELLS)
        return math.sqrt(MISFIT_CELLS * np.mean(means[self.weights > 0] ** 2, dtype=np.float64))


@dataclass(frozen=True, eq=False)
class SliceModel:
    """A slice or a volume that is `Slab.in_order`. The other fields are those of `Settings`."""

    scan: Slab
    refinement: float
    model_error: float
    backend: str
    device: str | None
    problem_type: type[SliceProblem]

    @cached_property
    def attenuation(self) -> float:
        """The object's typical value."""
        return typical_attenuation(self.scan.typical_row or self.scan)

    def _with_model_error(self, weights: NDArray) -> NDArray:
        pixel_size = self.scan.pixel_size / self.refinement
        variance = (self.model_error * self.attenuation * pixel_size) ** 2
        return weights / (1 + variance * weights)

    @property
    def weights(self) -> NDArray:
        """The rays' inverse variances, with the model's error."""
        return self._with_model_error(self.scan.weights)

    @cached_property
    def scales(self) -> DataScales:
        """The input of the parameter rules."""
        row, rows = self.scan.typical_row or self.scan, self.scan.rows_per_slice
        return DataScales.of(row, self._with_model_error(row.weights), self.attenuation, rows)

    def _problem_on(self, grid: Grid) -> SliceProblem:
        geometry = self.scan.geometry
        size = bytes_needed(geometry, grid, self.scan.slice_count)
        fits_in_memory(describe_job(geometry, grid), size, "Try --bin 2.")
        kind = VolumeProblem if grid.layers else self.problem_type
        return kind(self.scan, self.weights, grid, self.backend, self.device)

    @cached_property
    def envelope(self) -> Slab:
        """One slice that reaches as far as the object does."""
        return envelope(self.scan)

    @cached_property
    def coarse_grid(self) -> Grid:
        """A grid of the image's pixel size that covers the object."""
        flat, layers = self.envelope, self.scan.layers
        if layers is not None:
            distances = np.abs(flat.geometry.ray_distances)[shadow(flat).any(axis=0)]
            radius = distances.max(initial=0) + overhang(flat, self.attenuation)
            layers = covering_layers(self.scan, radius)
        return Grid(covering_shape(flat, self.attenuation), flat.pixel_size, layers)

    @property
    def fine_grid(self) -> Grid:
        """The internal grid."""
        return self.coarse_grid.refined(self.refinement)

    def changed(self, **changes: Any) -> "SliceModel":
        """Return a model of the same slice with other settings."""
        model = replace(self, **changes)
        vars(model).update(
            {name: getattr(self, name) for name in ("attenuation", "envelope", "coarse_grid")}
        )
        return model

    @cached_property
    def coarse(self) -> SliceProblem:
        """The problem at the image's pixel size."""
        return self._problem_on(self.coarse_grid)

    @cached_property
    def fine(self) -> SliceProblem:
        """The problem on the internal grid."""
        if self.refinement == 1:
            return self.coarse
        return self._problem_on(self.fine_grid)

    def residual(self, picture: NDArray) -> Residual:
        """Return what a picture on the internal grid leaves of the data."""
        scan = self.scan
        variance = (MODEL_ERROR * self.attenuation * scan.pixel_size) ** 2
        return Residual(self.fine.residual(picture), scan.weights / (1 + variance * scan.weights))
