"""A scan as the iterative methods see it: its scales, its grids and their problems."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.rays import Measured, Rays, Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.data.shared import NOTHING_SHARED, CoarseVolume, Shared
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.odl_rays import WIDEST_RAY_SPACING
from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.methods.bounds import bounded
from odl_caol.ct.methods.extent import covering_grid, envelope
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.hull import is_widened_plate, within_the_plate
from odl_caol.ct.methods.likelihood import Likelihood, with_variance
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.ct.methods.parameters import MODEL_ERROR, DataScales, object_attenuation
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.methods.rough import rough_picture
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.kernels.arrays import Array, contiguous, double_sum, median, to_numpy
from odl_caol.kernels.sweeps import smoothed
from odl_caol.machine.memory import fits_in_memory
from odl_caol.spaces.elements import Element, element_of

BYTES_PER_PIXEL, BYTES_PER_RAY = 260, 330
BYTES_PER_VOXEL, BYTES_PER_VOLUME_RAY, BYTES_PER_DENSE_RAY = 72, 56, 24
CHECKED_VIEWS, VIEWS_AT_ONCE = 128, 128
SURVEY_SIZE = 96
MISFIT_CELLS = 9
FEWEST_PIXELS = 20  # across a coarsened grid
Data = TypeVar("Data", bound=Measured)


def _has_many_views(setup: Setup) -> bool:
    return setup.kind == "cone" and setup.geometry.views >= 2 * CHECKED_VIEWS


def bytes_needed(setup: Setup, grid: Grid, is_quick: bool) -> float:
    """Return the memory that an iterative method takes for a ``setup`` on an internal ``grid``."""
    geometry, rows = setup.geometry, setup.rows
    rays = geometry.views * geometry.cells
    paths = rays * math.ceil(geometry.resolution / grid.pixel_size / WIDEST_RAY_SPACING)
    if grid.is_slice and rows == 1:
        return BYTES_PER_PIXEL * grid.size + BYTES_PER_RAY * paths
    of_voxels = BYTES_PER_VOXEL * grid.size
    if is_quick and _has_many_views(setup):  # it never handles all views at once
        return of_voxels + BYTES_PER_DENSE_RAY * rays * rows + BYTES_PER_RAY * paths / 2
    return of_voxels + BYTES_PER_VOLUME_RAY * rays * rows + 3 * BYTES_PER_RAY * paths


def describe_job(geometry: Geometry, grid: Grid) -> str:
    """Return an image's size, for a message."""
    shape = grid.shape if grid.is_slice else (grid.z_grid.count, *grid.shape)
    return f"an image of size {' x '.join(map(str, shape))} from {geometry.views} views"


def typical_attenuation(scan: Row) -> float | None:
    """Return the object's typical value by a coarse FBP, unless the row is no 2-D scan."""
    if scan.geometry.is_free:
        return None
    pixel_size = 2 * scan.geometry.field_radius / SURVEY_SIZE
    survey = filtered_back_projection(
        scan.unbounded(), Grid((SURVEY_SIZE, SURVEY_SIZE), pixel_size)
    )[0]
    axis = np.linspace(-1, 1, SURVEY_SIZE)
    return object_attenuation(np.abs(survey) * (np.hypot(axis, axis[:, None]) < 0.95))


@dataclass(frozen=True, eq=False)
class Residual:
    """The data less an image's projection. The weights allow for the default model error."""

    values: Array
    weights: Array
    offsets: Array = None  # of the cells, if the scan has any

    @property
    def scores(self) -> Array:
        """The values in units of their noise."""
        return self.values * self.weights**0.5

    @cached_property
    def misfit(self) -> float:
        """The size of the residual's smooth part, in units of the noise. A good image leaves 1.

        Noise and the pixel grid leave a residual that changes from cell to cell. A wrong geometry
        leaves a smooth one, which a mean over some cells brings out.
        """
        sums, used = smoothed(self.scores, np.ones(MISFIT_CELLS), 2), self.weights > 0
        return math.sqrt(double_sum(sums**2 * used) / int(used.sum()) / MISFIT_CELLS)

    def by_cell(self, step: int) -> tuple[NDArray, NDArray]:
        """Return each cell's median over every ``step``-th view, and that in standard errors."""
        values = self.values[:, ::step]
        scores = median(values * self.weights[:, ::step] ** 0.5, 1) * math.sqrt(values.shape[1])
        return to_numpy(median(values, 1)), to_numpy(scores) / 1.25


def without(scan: Rays, picture: NDArray, grid: Grid) -> Rays:
    """Return the ``scan`` less the projection of a ``picture`` on a ``grid``."""
    values = scan.values.copy()
    for first in range(0, scan.geometry.views, VIEWS_AT_ONCE):
        views = slice(first, first + VIEWS_AT_ONCE)
        projectors = Projectors(scan.geometry.take(views), scan.setup.rows, grid)
        values[:, views] -= projectors.project(picture)
    return replace(scan, values=values)


def _inside(scan: Rays, grid: Grid, outside: CoarseVolume | None) -> Rays | None:
    """Return the ``scan`` without what lies beyond ``grid``, if anything does."""
    if is_widened_plate(scan, grid):
        return within_the_plate(scan, grid)
    if outside is None:
        return None
    outside = outside.around(grid.z_grid)
    return without(scan, outside.picture, outside.grid)


@dataclass(frozen=True, eq=False)
class ScanModel:
    """A ``scan`` that is in order, what `of` finds in it, and fields of `Settings`."""

    scan: Rays
    shared: Shared
    outline: Row  # a 2-D scan that reaches as far as the object does
    attenuation: float  # the object's typical value
    coarse_grid: Grid  # of the image's pixel size, and covering the object
    inside: Rays | None  # the scan without what lies beyond that grid, if anything does
    rough: tuple[NDArray, Grid] | None  # the `rough_picture`, if it gave the attenuation
    refinement: float = 1.0
    model_error: float = MODEL_ERROR
    backend: str = "native"
    device: str | None = None
    is_quick: bool = False
    is_poisson: bool = False
    noise: NoiseSpectrum | None = None
    _projectors: dict[Grid, Projectors] = field(default_factory=dict)

    @classmethod
    def of(cls, scan: Rays, shared: Shared = NOTHING_SHARED, **settings: Any) -> Self:
        """Return the model of a ``scan``, given what it has ``shared`` with other slabs.

        If its image is a region, this is the model of the whole.
        """
        scan = scan.whole()
        outline, rough = envelope(scan), None
        row = shared.row or outline
        shared = replace(
            shared, row=row, attenuation=shared.attenuation or typical_attenuation(row)
        )
        attenuation = shared.traits.attenuation if shared.traits else shared.attenuation
        if attenuation is None:
            rough = rough_picture(scan, outline)
            attenuation = object_attenuation(abs(rough[0]))
        grid, inside = scan.grid, None
        if attenuation:
            grid = covering_grid(scan, outline, attenuation, shared.outside is not None)
            inside = _inside(scan, grid, shared.outside)
        return cls(scan, shared, outline, attenuation, grid, inside, rough, **settings)

    @property
    def row(self) -> Row:
        """The 2-D scan that sets the parameters."""
        return self.shared.row or self.outline

    @property
    def variance(self) -> float:
        """What the model's error adds to a ray's noise."""
        return (
            self.model_error * self.attenuation * self.scan.image.pixel_size / self.refinement
        ) ** 2

    @cached_property
    def scales(self) -> DataScales:
        """The input of the parameter rules."""
        weights = with_variance(self.row.weights, self.variance)
        scales = DataScales.of(self.row, weights, self.attenuation, self.scan.setup.rows_per_slice)
        return replace(scales, information=scales.information / self.noise_excess(self.variance))

    @property
    def least_norm(self) -> float:
        """The least norm of the `row`'s slice on the internal grid, or of a region's share of it.

        Each view sums to the slice's mass, and half of that mass lies above the `attenuation`.
        """
        row, geometry, grid = self.row, self.row.geometry, self.fine_grid
        total = float(row.values.sum(where=row.weights > 0))
        mass = max(total, 0) / geometry.views * geometry.resolution
        share = min(math.prod(grid.shape) * (grid.pixel_size / geometry.field_radius / 2) ** 2, 1)
        return math.sqrt(self.attenuation * share * mass / 2) / grid.pixel_size

    @property
    def usual_variance(self) -> float:
        """The default model error's, which a `Residual` and so the ``noise`` allow for."""
        return (MODEL_ERROR * self.attenuation * self.scan.image.pixel_size) ** 2

    def _noise_with(self, variance: float) -> NoiseSpectrum | None:
        if self.noise is None:
            return None
        own, usual = (
            np.sqrt(with_variance(self.row.weights, one)).sum()
            for one in (variance, self.usual_variance)
        )
        return self.noise.scaled(float(own / usual) ** 2)

    def noise_excess(self, variance: float) -> float:
        """Return how many times too much information the weights claim, with a model's variance."""
        noise = self._noise_with(variance)
        return 1.0 if noise is None else noise.typical_excess

    @property
    def fine_grid(self) -> Grid:
        """The internal grid."""
        return self.coarse_grid.refined(self.refinement)

    def coarsening_for(self, information: float) -> float:
        """Return how many times wider a pixel must be to have that information, within reason."""
        factor = (information / self.scales.information) ** (1 / 3)
        return max(1.0, min(factor, min(self.coarse_grid.shape) / FEWEST_PIXELS))

    def coarsened(self, factor: float) -> "ScanModel":
        """Return the model of an image whose pixels are ``factor`` times as wide."""

        def wider(scan: Data) -> Data:
            grid = scan.grid.refined(1 / factor)
            return scan.with_image(
                shape=grid.shape, pixel_size=grid.pixel_size, center=scan.image.center
            )

        return replace(
            self,
            scan=wider(self.scan),
            shared=replace(self.shared, row=wider(self.row)),
            coarse_grid=self.coarse_grid.refined(1 / factor),
            inside=self.inside and wider(self.inside),
            _projectors={},
        )

    def on_covering_grid(self) -> Rays:
        """Return the scan for an image on `coarse_grid`, which can explain all of its rays."""
        image = self.scan.image
        z_grid = self.coarse_grid.z_grid
        return self.scan.with_image(
            shape=self.coarse_grid.shape,
            z_grid=image.z_grid and z_grid,
            whole_z_grid=image.whole_z_grid and z_grid,
        )

    def covering(self, grid: Grid) -> "ScanModel":
        """Return the model on a larger ``grid`` of the same voxels."""
        if grid == self.coarse_grid:
            return self
        inside = _inside(self.scan, grid, self.shared.outside)
        return replace(self, coarse_grid=grid, inside=inside)

    def of_views(self, views: NDArray) -> "ScanModel":
        """Return the model of some of the ``views``, on the same grids."""
        return replace(
            self,
            scan=self.scan.take(views),
            shared=self.shared.thinned(views, self.scan.geometry.views),
            outline=self.outline.take(views),
            inside=self.inside and self.inside.take(views),
            _projectors={},
        )

    def projectors_on(self, grid: Grid) -> Projectors:
        """Return the projectors of one of its grids."""
        geometry, rows = self.scan.geometry, self.scan.setup.rows
        if grid not in self._projectors:
            size = bytes_needed(self.scan.setup, grid, self.is_quick) - self.scan.values.nbytes * 2
            fits_in_memory(describe_job(geometry, grid), size, "Try a larger --bin.")
            self._projectors[grid] = Projectors(
                geometry, rows, grid, self.backend, self.device, self.is_quick
            )
        return self._projectors[grid]

    def problem_on(self, grid: Grid) -> Problem:
        """Return the problem on one of its grids."""
        noise = self._noise_with(self.variance)
        projectors = self.projectors_on(grid)
        scan, variance = self.inside or self.scan, self.variance
        likelihood = Likelihood.of(scan, variance) if self.is_poisson else Likelihood(variance)
        return Problem(scan, likelihood, projectors, self.is_quick, noise)

    def image(self, picture: Array, grid: Grid | None = None) -> Element:
        """Return the nearest feasible image to a picture, by default on the internal grid."""
        grid = grid or self.fine_grid
        values = grid.to_odl(bounded(picture, self.scan.image, grid))
        return element_of(self.projectors_on(grid).space, contiguous(values))

    @cached_property
    def fine(self) -> Problem:
        """The problem on the internal grid."""
        return self.problem_on(self.fine_grid)

    def residual(self, x: Element, views: NDArray | None = None) -> Residual:
        """Return what an image on the internal grid leaves of the data, or of some views."""
        problem = self.fine if views is None else self.of_views(views).fine
        values, weights = problem.residual(x), problem.weights_with(self.usual_variance)
        return Residual(values, weights, problem.plain_term.offsets)

    def checked(self, x: Element) -> Residual:
        """Return the `residual` of all views, or of enough to judge a cone beam that has many."""
        views = np.arange(self.scan.geometry.views)
        is_large = self.is_quick and _has_many_views(self.scan.setup)
        return self.residual(x, views[:: len(views) // CHECKED_VIEWS] if is_large else None)
