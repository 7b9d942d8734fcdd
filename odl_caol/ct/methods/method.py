"""A method: what turns a scan that is in order into its picture."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import ArrayLike, NDArray

from odl_caol.checking.values import finite
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.rays import Rays
from odl_caol.ct.data.setup import Image, Setup
from odl_caol.ct.data.shared import NOTHING_SHARED, Shared, Traits
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.orbit import Orbit
from odl_caol.ct.methods.bounds import bounded
from odl_caol.ct.methods.fbp import add_back_projection, adds_in_place, filtered_back_projection
from odl_caol.ct.methods.features import (
    SMALLEST_MODEL_ERROR,
    adapted,
    appearance,
    coherent_error,
    features_of,
)
from odl_caol.ct.methods.left_out import FEWEST_VIEWS, as_pixels_see, gain_of, split
from odl_caol.ct.methods.model import Residual, ScanModel, bytes_needed
from odl_caol.ct.methods.noise_filter import NoiseSpectrum, row_likeness
from odl_caol.ct.methods.parameters import MODEL_ERROR
from odl_caol.ct.methods.priors import AdaptivePrior, Parameters, Prior
from odl_caol.ct.methods.region import coarse_model, region_model, solved_grid
from odl_caol.ct.methods.rough import enlarged, rough_picture
from odl_caol.ct.methods.schedules import (
    DEFAULT_OPTIONS,
    Descent,
    Schedule,
    SolverOptions,
    Stage,
    StepCallback,
)
from odl_caol.ct.methods.shadows import overhang
from odl_caol.ct.methods.windows import best_cutoffs, paper_cutoff
from odl_caol.feedback.stages import log_trial
from odl_caol.kernels.arrays import Array, empty_on, like, to_numpy
from odl_caol.kernels.astra_calls import GpuError
from odl_caol.kernels.backprojection import empty_columns
from odl_caol.machine.devices import waiting
from odl_caol.solvers.bpegm import History
from odl_caol.spaces.elements import Element

# The start that the laws were trained with.
SURVEY: Schedule = Schedule(Stage(17))
DENSE_START = Stage(11)
# A pixel's information: a few steps remove the noise at the first, and laws hold from the second.
START_INFORMATION, LEAST_INFORMATION = 3.0, 0.2
SMALL_SLICE = 500_000  # pixels, below which a GPU is not worth setting up for one short run
FEWEST_FILTERED_CELLS, FEIGNED_EXCESS = 32, 2.0
FDK_BYTES_PER_VOXEL = 4.5
SOFTER_DELTA = 3.0
FBP_BYTES_PER_PIXEL, FBP_BYTES_PER_RAY, FBP_BYTES_PER_VOLUME_RAY = 16, 100, 32


@dataclass(frozen=True, eq=False)
class Solution:
    """A picture ``(slices, rows, columns)`` that is still on its device, and what made it."""

    picture: Array
    parameters: Parameters = field(default_factory=dict)
    history: History = field(default_factory=History)
    residual: Residual | None = None
    findings: tuple[Finding, ...] = ()

    @classmethod
    def blank(cls, grid: Grid) -> "Solution":
        """Return a picture of zeros."""
        return cls(np.zeros((grid.z_grid.count, *grid.shape), np.float32))


@dataclass(frozen=True)
class FilteredBackProjection:
    """FBP, with a window that ends at ``cutoff``. Without one, Hann's may adapt to each row."""

    cutoff: float | None = None
    backend: str = "native"
    device: str | None = None
    window: str = "hann"
    adapts: bool = False
    passes: int = 1  # in which `solve_in_passes` takes the views

    def _cutoffs(self, scan: Rays) -> float | NDArray:
        if self.cutoff is not None:
            return self.cutoff
        if self.window != "hann":  # these are asked for where all detail is wanted
            return min(1.0, scan.geometry.resolution / scan.image.pixel_size)
        if self.adapts:
            return best_cutoffs(scan, self.passes)
        return paper_cutoff(scan.geometry.resolution, scan.image.pixel_size)

    def bytes_needed(self, setup: Setup) -> float:
        """Return the memory that solving a ``setup`` takes."""
        each = FBP_BYTES_PER_RAY + FBP_BYTES_PER_VOLUME_RAY * (setup.rows - 1)
        rays = math.ceil(setup.geometry.views / self.passes) * setup.geometry.cells
        is_in_place = self.passes > 1 and adds_in_place(setup)
        per_voxel = FDK_BYTES_PER_VOXEL if is_in_place else FBP_BYTES_PER_PIXEL
        return per_voxel * setup.grid.size + each * rays

    def total_steps(self) -> int:
        """Return how often `solve` calls back, at most."""
        return 0

    def solve(
        self, scan: Rays, shared: Shared = NOTHING_SHARED, callback: StepCallback | None = None
    ) -> Solution:
        """Reconstruct."""
        cutoffs, place = self._cutoffs(scan), (self.backend, self.device)
        picture = filtered_back_projection(scan, scan.grid, cutoffs, *place, self.window)
        return Solution(picture, self._parameters(cutoffs))

    def _parameters(self, cutoffs: float | NDArray) -> Parameters:
        ends = np.unique([np.min(cutoffs), np.max(cutoffs)]).round(3).tolist()
        return {"cutoff": self.cutoff, "window": self.window, "window_ends": ends}

    def solve_in_passes(self, slabs: Iterable[Rays], setup: Setup) -> Solution:
        """Return the mean of the pictures of a cone beam's interleaved views, on the host."""
        grid, cutoffs, count = setup.grid, None, 0
        columns = empty_columns(grid.shape[0], grid.shape[1], grid.z_grid.count)
        for slab in slabs:
            cutoffs, count = self._cutoffs(slab) if cutoffs is None else cutoffs, count + 1
            add_back_projection(slab, columns, cutoffs, self.backend, self.device, self.window)
            del slab
        picture = np.moveaxis(columns[..., : grid.z_grid.count], -1, 0)
        for row in np.split(columns, len(columns)):  # in place, as a volume has no memory to spare
            row[...] = bounded(row / max(count, 1), replace(setup.image, support=None), grid)
        if setup.image.support is not None:
            picture *= setup.image.support.on(grid)
        return Solution(picture, {} if cutoffs is None else self._parameters(cutoffs))


@dataclass(frozen=True, eq=False)
class IterativeMethod:
    """The data's likelihood with a prior, on a schedule. The rest is as in `Settings`."""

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
    is_poisson: bool = False
    adapts_grid: bool = False
    judges_noise: bool = True  # by left-out views, before it is filtered

    @property
    def _is_quick(self) -> bool:
        return not self.schedule.start.is_plain

    def bytes_needed(self, setup: Setup) -> float:
        """Return the memory that solving a ``setup`` takes."""
        return bytes_needed(setup, solved_grid(setup).refined(self.refinement), self._is_quick)

    def total_steps(self) -> int:
        """Return how often `solve` usually calls back."""
        stages = (self.schedule.start, *self.schedule.stages)[self.initial is not None :]
        return sum(stage.usual_steps for stage in stages)

    def model(self, scan: Rays, shared: Shared = NOTHING_SHARED) -> ScanModel:
        """Return the model of a ``scan``, given what it has ``shared`` with other slabs."""
        return ScanModel.of(
            scan,
            shared,
            refinement=self.refinement,
            model_error=MODEL_ERROR if self.model_error is None else self.model_error,
            backend=self.backend,
            device=self.device,
            is_quick=self._is_quick,
            is_poisson=self.is_poisson,
        )

    def _surveyor(self, grid: Grid | None = None) -> "IterativeMethod":
        """Return the method whose start gives a first picture; on a small ``grid``, on the CPU."""
        method = replace(self, schedule=SURVEY, refinement=1.0, initial=None)
        is_small = grid is not None and grid.size < SMALL_SLICE
        return replace(method, backend="native", device=None) if is_small else method

    def _survey(self, model: ScanModel, start: Element) -> tuple[ScanModel, Element]:
        """Return a slice's model and first image. A volume's typical row serves all its slabs.

        An arbitrary trajectory has no such row, so its slab stands in.
        """
        scan = model.scan
        is_own = model.shared.attenuation is None or (
            model.fine_grid.is_slice and scan.setup.rows == 1
        )
        if is_own and self.initial is None:
            return model, start
        shared = model.shared
        if not is_own:
            scan, shared = model.row.stacked(), Shared(attenuation=model.attenuation)
        flat = self._surveyor(scan.grid)
        own = replace(flat.model(scan, shared), noise=model.noise)
        return own, flat.start(own)

    def _noise(self, model: ScanModel, start: Element) -> NoiseSpectrum | None:
        """Return the spectrum of a `_survey`'s noise, if it helps to predict left-out views."""
        scan = model.scan
        row = int(abs(scan.values).sum(axis=(1, 2)).argmax())
        is_used = scan.weights[row] > 0
        views = np.flatnonzero(is_used.any(axis=1))
        if len(views) < FEWEST_VIEWS or scan.geometry.cells < FEWEST_FILTERED_CELLS:
            return None
        # Neighbouring views share much of the image's error, but not their noise.
        fitted = model.residual(start).scores[row]
        changes = fitted - array_namespace(fitted).roll(fitted, 1, axis=0)
        if not NoiseSpectrum.between(changes, changes / 2, is_used.mean()).exceeds_the_weights:
            return None
        # A weak prior, so that the noise model, and not EP's rule, makes the difference.
        flat = replace(self._surveyor(scan.grid), schedule=replace(SURVEY, softness=0.15))
        is_region = scan.image.center is not None  # whose model cannot be made anew from its scan
        own = replace(model, refinement=1.0) if is_region else flat.model(scan, model.shared)
        kept, left_out = split(views, 2)
        fewer, unseen = own.of_views(kept), own.of_views(left_out)
        white = unseen.residual(flat.start(fewer)).scores
        noise = NoiseSpectrum.between(
            changes[left_out.tolist()], like(white[row], fitted), is_used[left_out].mean()
        )
        if not self.judges_noise:
            return noise
        filtered = unseen.residual(flat.start(replace(fewer, noise=noise))).scores
        blur = like(as_pixels_see(unseen.scan).values - unseen.scan.values, white)
        blur *= unseen.fine.weights_with(unseen.usual_variance) ** 0.5
        gain, doubt = gain_of(filtered + blur, white + blur)
        log_trial("the noise filter", "held-out gain in standard errors", gain / (doubt or 1))
        # Where the gain is lost in its own noise, an excess that no image's error feigns decides.
        leeway = max(math.log(noise.typical_excess / FEIGNED_EXCESS), 0)
        return noise if gain > -leeway * doubt else None

    def _first_picture(self, model: ScanModel, grid: Grid) -> Array:
        """Return FBP; or, where a pixel has little information, the start on a coarser grid."""
        scan, geometry = model.scan, model.scan.geometry
        if self._is_quick and model.coarsening_for(START_INFORMATION) > math.sqrt(2):
            coarse = model.coarsened(2.0)
            picture = coarse.fine_grid.from_odl(self.start(coarse).data)
            return coarse.fine_grid.enlarge(picture, grid)
        if geometry.is_leaning or not Orbit.of(geometry):
            rough = model.rough or rough_picture(scan, model.outline)
            picture = like(enlarged(*rough, grid), empty_on(self.device))
        else:
            cutoff = None
            if self._is_quick:
                cutoff = min(best_cutoffs(model.row)[0], geometry.resolution / grid.pixel_size)
            picture = filtered_back_projection(scan, grid, cutoff, self.backend, self.device)
        if self._is_quick and not scan.setup.is_plate:
            # Beyond the object's reach FBP leaves a haze.
            reach = geometry.field_radius + overhang(model.outline, model.attenuation)
            picture *= like(np.hypot(grid.axes[0], grid.axes[1][:, None]) <= reach, picture)
        return picture

    def traits(self, scan: Rays, shared: Shared) -> Traits | None:
        """Return what a slab on an arbitrary trajectory shows of its object, if anything."""
        model = self.model(scan, shared)
        if model.attenuation == 0:
            return None
        (model,) = self.on_wide_pixels(model)
        return Traits(model.attenuation, appearance(model, self.start(model)))

    def start(self, model: ScanModel, callback: StepCallback | None = None) -> Element:
        """Return the starting image on the internal grid: a short run of EP."""
        grid, own = model.coarse_grid, model
        prior = self.prior.start(model.scales, model.refinement)
        if self._is_quick:
            own = replace(model, refinement=1.0, model_error=coherent_error(model.scan))
            prior = self.prior.start(own.scales, 1.0)
            prior = prior.scaled(own.scales, self.schedule.softness, SOFTER_DELTA)
        problem = own.fine if grid == own.fine_grid else own.problem_on(grid)
        x = own.image(self._first_picture(own, grid), grid)
        stage = DENSE_START if problem.projectors.is_fourier else self.schedule.start
        Descent(problem, prior.regularizer(problem, own.scales), x, callback).run([stage])
        if grid == model.fine_grid:
            return x
        return model.image(grid.interpolate(grid.from_odl(x.data), model.fine_grid))

    def _first_image(self, model: ScanModel, scan: Rays, callback: StepCallback | None) -> Element:
        if self.initial is None:
            return self.start(model, callback)
        initial = finite("initial", self.initial, real=True)
        if initial.shape != scan.image.shape:
            raise ValueError(f"initial needs the shape {scan.image.shape}, got {initial.shape}")
        return model.image(scan.grid.interpolate(initial[None], model.fine_grid))

    def solve(
        self, scan: Rays, shared: Shared = NOTHING_SHARED, callback: StepCallback | None = None
    ) -> Solution:
        """Reconstruct. The steps do not wait for a device, but the callback's own code may."""
        with self.solving(callback) as callback:
            return self._solve(scan, shared, callback)

    @contextmanager
    def solving(self, callback: StepCallback | None) -> Iterator[StepCallback | None]:
        """Keep a block from waiting for a device. Yield the ``callback``, which still may."""
        try:
            with waiting(False):
                yield callback and waiting(True)(callback)
        except FloatingPointError as error:
            if self.backend == "astra_cuda" and self.device:  # that is how a failed call shows
                raise GpuError from error
            raise

    def on_wide_pixels(self, *models: ScanModel) -> list[ScanModel]:
        """Return the ``models`` on pixels so wide that a bank's rules hold for the best of them."""
        if not self.adapts_grid:
            return list(models)
        factor = min(one.coarsening_for(LEAST_INFORMATION) for one in models)
        return [one.coarsened(factor) if factor > 1 else one for one in models]

    def begin(
        self, model: ScanModel, callback: StepCallback | None = None
    ) -> tuple[ScanModel, Element, NDArray | None]:
        """Return the model with its noise and its grid, the first image, and a bank's features."""
        scan = model.scan
        (model,) = self.on_wide_pixels(model)
        x = self._first_image(model, scan, callback)
        survey = self._survey(model, x) if self.filters_noise else None
        if survey and (noise := self._noise(*survey)):
            if scan.setup.rows > 1:
                noise = replace(noise, row_likeness=row_likeness(model.checked(x).scores))
            first_grid = model.fine_grid
            (model,) = self.on_wide_pixels(replace(model, noise=noise))
            survey = None
            if model.fine_grid.is_slice or model.fine_grid != first_grid:
                x = self._first_image(model, scan, callback)
        if not isinstance(self.prior, AdaptivePrior):
            return model, x, None
        if traits := model.shared.traits:
            return model, x, features_of(model, traits.appearance)
        return model, x, features_of(model, appearance(*survey or self._survey(model, x)))

    def under_laws(self, model: ScanModel, features: NDArray | None) -> tuple[ScanModel, Prior]:
        """Return the model and the prior as a bank's laws have them for these features."""
        if not isinstance(self.prior, AdaptivePrior) or features is None:
            return model, self.prior
        bank, error, convex = adapted(self.prior.bank, model.scan, features)
        error = max(error, coherent_error(model.scan, SMALLEST_MODEL_ERROR * model.refinement))
        model = replace(model, model_error=error) if self.model_error is None else model
        return model, replace(self.prior, bank=bank, convex=convex)

    def of_region(self, whole: ScanModel, region: Image) -> ScanModel:
        """Return the model of a ``region``, once the ``whole`` is solved coarsely."""
        coarse = replace(coarse_model(whole), is_quick=True, is_poisson=False)
        picture = to_numpy(coarse.fine_grid.from_odl(self._surveyor().start(coarse).data))
        return region_model(whole, region, picture, coarse.fine_grid)

    def _solve(self, scan: Rays, shared: Shared, callback: StepCallback | None) -> Solution:
        model = self.model(scan, shared)
        if model.attenuation == 0:  # no positive image fits the data better than none
            return Solution.blank(scan.grid)
        if scan.image.center:
            model = self.of_region(model, scan.image)
        model, x, features = self.begin(model, callback)
        model, prior = self.under_laws(model, features)
        parameters = prior.parameters(model.scales)
        if features is not None:
            parameters["features"] = features.round(3).tolist()
        descent = Descent(model.fine, prior.regularizer(model.fine, model.scales), x, callback)
        error, least = model.scales.likely_error, model.least_norm
        history = descent.run(self.schedule.stages, self.options, error, least).history
        del descent
        return self.solution(scan, model, x, parameters, history)

    def solution(
        self, scan: Rays, model: ScanModel, x: Element, parameters: Parameters, history: History
    ) -> Solution:
        """Return the final image x of a ``model`` on the ``scan``'s grid, with its record."""
        problem, stages = model.fine, self.schedule.stages
        parameters = {**parameters, "model_error": model.model_error}
        if self.filters_noise:
            parameters["noise_excess"] = round(model.noise_excess(model.usual_variance), 3)
        if stages and stages[-1].settled:
            parameters |= {"steps": history.iterations, "settled": history.converged}
        with waiting(True):  # a region's residual would show the detail outside it
            residual = model.checked(x) if self.keeps_residual and not scan.image.center else None
        if residual and residual.offsets is not None:
            count, largest = int((problem.offset_variances > 0).sum()), abs(residual.offsets).max()
            parameters["instrument"] = [f"offsets of {count} cells, up to {float(largest):.2g}"]
        grid, picture = problem.grid, problem.grid.from_odl(x.data)
        if model.scan.image.pixel_size > scan.image.pixel_size:
            parameters["coarsening"] = round(model.scan.image.pixel_size / scan.image.pixel_size, 3)
            grid = replace(scan.grid, z_grid=grid.z_grid)
            picture = bounded(problem.grid.enlarge(picture, grid), scan.image, grid)
        return Solution(grid.resample(picture, scan.grid), parameters, history, residual)


Method = FilteredBackProjection | IterativeMethod
