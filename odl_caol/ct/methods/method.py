"""A method: what turns a scan that is `Slab.in_order` into its picture."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import finite
from odl_caol._devices import waiting
from odl_caol._spaces import Element
from odl_caol.ct.data.slab import Slab, Traits
from odl_caol.ct.geometry.grids import Grid, circle_mask
from odl_caol.ct.geometry.orbit import Orbit
from odl_caol.ct.geometry.vectors import VectorGeometry
from odl_caol.ct.methods.bounds import bounded
from odl_caol.ct.methods.extent import overhang
from odl_caol.ct.methods.fbp import add_back_projection, filtered_back_projection
from odl_caol.ct.methods.features import (
    SMALLEST_MODEL_ERROR,
    adapted,
    coherent_error,
    features_of,
    sharpness,
)
from odl_caol.ct.methods.left_out import FEWEST_VIEWS, split
from odl_caol.ct.methods.long_steps import knot_count
from odl_caol.ct.methods.model import Residual, ScanModel, bytes_needed
from odl_caol.ct.methods.noise_filter import NoiseSpectrum, row_likeness
from odl_caol.ct.methods.parameters import MODEL_ERROR, REFERENCE_INFORMATION
from odl_caol.ct.methods.path_extent import enlarged
from odl_caol.ct.methods.priors import AdaptivePrior, Parameters, Prior
from odl_caol.ct.methods.schedules import (
    DEFAULT_OPTIONS,
    Descent,
    Schedule,
    SolverOptions,
    StepCallback,
    long_stage,
    ramped_schedule,
)
from odl_caol.ct.methods.windows import best_cutoffs, paper_cutoff
from odl_caol.kernels.arrays import Array, empty_on, like
from odl_caol.kernels.astra_calls import GpuError
from odl_caol.kernels.backprojection import empty_columns
from odl_caol.solvers.bpegm import History

# The start that the laws were trained with.
SURVEY = Schedule(long_stage(24), (), for_many_views=ramped_schedule(12, 0, 0, 0.0))
SMALL_SLICE = 500_000  # pixels, below which a GPU is not worth setting up for one short run
FEWEST_FILTERED_CELLS = 32
FDK_BYTES_PER_VOXEL = 4.5
SOFTER_DELTA, FAST_CUTOFF = 3.0, 0.8  # for a start of long steps
FBP_BYTES_PER_PIXEL, FBP_BYTES_PER_RAY, FBP_BYTES_PER_VOLUME_RAY = 16, 100, 32


@dataclass(frozen=True, eq=False)
class Solution:
    """A picture ``(slices, rows, columns)`` that is still on its device, and what made it."""

    picture: Array
    parameters: Parameters = field(default_factory=dict)
    history: History = field(default_factory=History)
    residual: Residual | None = None

    @classmethod
    def blank(cls, scan: Slab) -> "Solution":
        """Return a picture of zeros."""
        return cls(np.zeros((scan.grid.z_grid.count, *scan.image_shape), np.float32))


@dataclass(frozen=True)
class FilteredBackProjection:
    """FBP, with a window that ends at ``cutoff``. Without one, Hann's may adapt to each row."""

    cutoff: float | None = None
    backend: str = "native"
    device: str | None = None
    window: str = "hann"
    adapts: bool = False
    passes: int = 1  # in which `solve_in_passes` takes the views

    def _cutoffs(self, scan: Slab) -> float | NDArray:
        if self.cutoff is not None:
            return self.cutoff
        if self.window != "hann":  # these are asked for where all detail is wanted
            return min(1.0, scan.geometry.resolution / scan.pixel_size)
        if self.adapts:
            return best_cutoffs(scan, self.passes)
        return paper_cutoff(scan.geometry.resolution, scan.pixel_size)

    def bytes_needed(self, scan: Slab, rows: int) -> float:
        """Return the memory for a scan's image, from so many rows."""
        each = FBP_BYTES_PER_RAY + FBP_BYTES_PER_VOLUME_RAY * (rows - 1)
        rays = math.ceil(scan.geometry.views / self.passes) * scan.geometry.cells
        is_in_place = self.passes > 1 and not scan.geometry.is_free
        return (
            FDK_BYTES_PER_VOXEL if is_in_place else FBP_BYTES_PER_PIXEL
        ) * scan.grid.size + each * rays

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        return 0

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> Solution:
        """Reconstruct."""
        cutoffs, place = self._cutoffs(scan), (self.backend, self.device)
        picture = filtered_back_projection(scan, scan.grid, cutoffs, *place, self.window)
        return Solution(picture, self._parameters(cutoffs))

    def _parameters(self, cutoffs: float | NDArray) -> Parameters:
        ends = np.unique([np.min(cutoffs), np.max(cutoffs)]).round(3).tolist()
        return {"cutoff": self.cutoff, "window": self.window, "window_ends": ends}

    def solve_in_passes(self, slabs: Iterable[Slab], header: Slab) -> Solution:
        """Return the mean of the pictures of a cone beam's interleaved views, on the host."""
        grid, cutoffs, count = header.grid, None, 0
        columns = empty_columns(grid.shape[0], grid.shape[1], grid.z_grid.count)
        for slab in slabs:
            cutoffs, count = self._cutoffs(slab) if cutoffs is None else cutoffs, count + 1
            add_back_projection(slab, columns, cutoffs, self.backend, self.device, self.window)
            del slab
        picture = np.moveaxis(columns[..., : grid.z_grid.count], -1, 0)
        for row in np.split(columns, len(columns)):  # in place, as a volume has no memory to spare
            row[...] = bounded(row / max(count, 1), header.changed(support=None), grid)
        if header.support is not None:
            picture *= header.support.on(grid)
        return Solution(picture, {} if cutoffs is None else self._parameters(cutoffs))


@dataclass(frozen=True, eq=False)
class IterativeMethod:
    """Weighted least squares with a prior, on a schedule. The rest is as in `Settings`."""

    prior: Prior
    schedule: Schedule
    backend: str = "native"
    device: str | None = None
    refinement: float = 1.0
    model_error: float | None = None
    options: SolverOptions = DEFAULT_OPTIONS
    initial: ArrayLike | None = None
    keeps_residual: bool = False
    filters_noise: bool = False

    def bytes_needed(self, scan: Slab, rows: int) -> float:
        """Return the memory for a scan's image, from so many rows."""
        is_dense = self.schedule.fitted_to(scan).start.is_ramped
        return bytes_needed(scan.geometry, scan.grid.refined(self.refinement), rows, is_dense)

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        schedule = self.schedule.fitted_to(scan)
        stages = (schedule.start, *schedule.stages)[self.initial is not None :]
        return sum(stage.steps for stage in stages)

    def model(self, scan: Slab) -> ScanModel:
        """Return the model of a scan."""
        error = MODEL_ERROR if self.model_error is None else self.model_error
        place, start = (self.backend, self.device), self.schedule.fitted_to(scan).start
        return ScanModel(
            scan.stacked(), self.refinement, error, *place, start.is_long, start.is_ramped
        )

    def _surveyor(self, row: Slab) -> "IterativeMethod":
        """Return the method whose start gives a first picture of a slice."""
        flat = replace(self, schedule=SURVEY, refinement=1.0, initial=None)
        is_small = row.grid.size < SMALL_SLICE
        return replace(flat, backend="native", device=None) if is_small else flat

    def survey(self, model: ScanModel, start: Element) -> tuple[ScanModel, Element]:
        """Return a slice's model and start. A volume's typical row is the same for all slabs.

        A free path has no such row, so its slab stands in.
        """
        if model.scan.geometry.is_free or (
            model.fine_grid.is_slice and model.scan.slice_count == 1
        ):
            return model, start
        flat = self._surveyor(model.row)
        return (own := flat.model(model.row)), flat.start(own)[0]

    def noise(self, model: ScanModel, start: Element) -> NoiseSpectrum | None:
        """Return the spectrum of a slice's noise, unless its weights allow for all of it."""
        scan, geometry = (
            model.scan if model.scan.geometry.is_free else model.row,
            model.scan.geometry,
        )
        row = int(abs(scan.stacked().sinogram).sum(axis=(1, 2)).argmax())
        is_used = scan.stacked().weights[row] > 0
        views = np.flatnonzero(is_used.any(axis=1))
        if len(views) < FEWEST_VIEWS or geometry.cells < FEWEST_FILTERED_CELLS:
            return None
        flat = self._surveyor(scan)
        if self.initial is not None:  # it need not fit the data
            start = flat.start(model := flat.model(scan))[0]
        fitted = model.residual(start).scores[row]
        lowest = knot_count(model.scan, model.fine_grid)  # long steps hardly fit these
        if model.is_dense:  # neighbouring views share the image's error, but not their noise
            fitted = (fitted[1:] - fitted[:-1]) / math.sqrt(2)
            noise = NoiseSpectrum.between(fitted, fitted, is_used.mean(), 1)
            return noise if noise.exceeds_the_weights else None
        if not NoiseSpectrum.between(fitted, fitted, is_used.mean(), lowest).exceeds_the_weights:
            return None
        (kept, left_out), own = split(views, 2), flat.model(scan)
        x = flat.start(own.of_views(kept))[0]
        unseen, used = like(own.residual(x, left_out).scores[row], fitted), is_used[left_out].mean()
        return NoiseSpectrum.between(fitted[left_out.tolist()], unseen, used, lowest)

    def _first_picture(self, model: ScanModel, grid: Grid, cutoff: float | None) -> Array:
        geometry = model.scan.geometry
        if isinstance(geometry, VectorGeometry) and (geometry.is_leaning or not Orbit.of(geometry)):
            return like(enlarged(*model.rough, grid), empty_on(self.device))
        return filtered_back_projection(model.scan, grid, cutoff, self.backend, self.device)

    def traits(self, scan: Slab) -> Traits | None:
        """Return what a slab on a free path shows of its object, if anything."""
        model = self.model(scan)
        if model.attenuation == 0:
            return None
        return Traits(model.attenuation, sharpness(model, self.start(model)[0]))

    def start(
        self, model: ScanModel, callback: StepCallback | None = None
    ) -> tuple[Element, History]:
        """Return the starting image on the internal grid: FBP and a run of EP, or the given one."""
        scan, schedule = model.scan, self.schedule.fitted_to(model.scan)
        if self.initial is not None:
            initial = finite("initial", self.initial, real=True)
            if initial.shape != scan.image_shape:
                raise ValueError(f"initial needs the shape {scan.image_shape}, got {initial.shape}")
            return model.image(scan.grid.interpolate(initial[None], model.fine_grid)), History()
        own, cutoff, is_long = model, None, schedule.start.is_long
        if is_long and schedule.starts_coarse:
            own = model.changed(refinement=1.0, model_error=coherent_error(scan))
        grid = own.coarse_grid if schedule.starts_coarse else own.fine_grid
        problem = own.fine if grid == own.fine_grid else own.problem_on(grid)
        prior = self.prior.start(own.scales, 1.0 if is_long else own.refinement)
        if is_long:  # so few steps cannot remove much noise, so a low dose starts smoother
            dose = min(1.0, own.scales.information / REFERENCE_INFORMATION) ** (1 / 3)
            cutoff = min(FAST_CUTOFF * dose * scan.geometry.resolution / scan.pixel_size, 1)
            prior = prior.scaled(own.scales, schedule.softness, SOFTER_DELTA)
        if schedule.start.is_ramped:
            cutoff = float(best_cutoffs(own.row)[0])
        picture = self._first_picture(own, grid, cutoff)
        if (
            is_long and not scan.is_plate
        ):  # beyond the object's reach FBP leaves a haze, which they are slow to clear
            reach = scan.geometry.field_radius + overhang(own.outline, own.attenuation)
            picture *= like(circle_mask(grid.shape, reach / grid.pixel_size), picture)
        x, regularizer = own.image(picture, grid), prior.regularizer(problem, own.scales)
        del picture  # a volume has no memory to spare
        history = (
            Descent(problem, regularizer, x, History(), callback).run([schedule.start]).history
        )
        if grid == model.fine_grid:
            return x, history
        return model.image(grid.interpolate(grid.from_odl(x.data), model.fine_grid)), History()

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> Solution:
        """Reconstruct. The steps do not wait for a device, but the callback's own code may."""
        try:
            with waiting(False):
                return self._solve(scan, callback and waiting(True)(callback))
        except FloatingPointError as error:
            if self.backend == "astra_cuda" and self.device:  # that is how a failed call shows
                raise GpuError from error
            raise

    def fitted(self, model: ScanModel, start: Element) -> tuple[ScanModel, Prior, Parameters]:
        """Return the model with its noise, the prior under its laws, and what was found."""
        prior, found, traits = self.prior, Parameters(), model.scan.traits
        if not (self.filters_noise or isinstance(prior, AdaptivePrior)):
            return model, prior, found
        survey = self.survey(model, start)
        if self.filters_noise:
            noise = self.noise(*survey)
            if noise and model.scan.slice_count > 1:
                noise = replace(noise, row_likeness=row_likeness(model.checked(start).scores))
            model = model.changed(noise=noise) if noise else model
            found["noise_excess"] = round(model.noise_excess(model.usual_variance), 3)
        if isinstance(prior, AdaptivePrior):
            features = features_of(model, traits.sharpness if traits else sharpness(*survey))
            bank, error = adapted(prior.bank, model.scan, features)
            error = max(error, coherent_error(model.scan, SMALLEST_MODEL_ERROR * model.refinement))
            model = model.changed(model_error=error) if self.model_error is None else model
            prior, found["features"] = replace(prior, bank=bank), features.round(3).tolist()
        return model, prior, found

    def _solve(self, scan: Slab, callback: StepCallback | None) -> Solution:
        model = self.model(scan)
        if model.attenuation == 0:  # no positive image fits the data better than none
            return Solution.blank(scan)
        x, history = self.start(model, callback)
        model, prior, parameters = self.fitted(model, x)
        parameters = {
            **prior.parameters(model.scales),
            "model_error": model.model_error,
            **parameters,
        }
        schedule, problem = self.schedule.fitted_to(scan), model.fine
        descent = Descent(problem, prior.regularizer(problem, model.scales), x, history, callback)
        # What no line shows changes slowly, long after the rest has settled.
        settled = 0.0 if model.is_dense and model.lacks_lines else schedule.settled
        history = descent.run(schedule.stages, self.options, settled).history
        history.drop_momentum()  # it lies on the device, which a Dask client may not have
        del descent
        with waiting(True):
            residual = model.checked(x) if self.keeps_residual else None
        if residual and (parts := problem.instrument):
            parameters["instrument"] = [part.describe() for part in parts]
        picture = problem.grid.resample(problem.grid.from_odl(x.data), scan.grid)
        return Solution(picture, parameters, history, residual)


Method = FilteredBackProjection | IterativeMethod
