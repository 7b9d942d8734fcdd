"""A method: what turns one slice into its picture."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import finite
from odl_caol._memory import fits_in_memory
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.model import Residual, SliceModel, check_memory
from odl_caol.ct.methods.priors import Parameters, Prior
from odl_caol.ct.methods.problem import SolverOptions, StepCallback
from odl_caol.ct.methods.schedules import OrderedSubsets, Schedule
from odl_caol.solvers.bpegm import History

FBP_BYTES_PER_PIXEL, FBP_BYTES_PER_RAY = 16, 100


@dataclass(frozen=True, eq=False)
class SliceResult:
    """A picture, the parameters that made it, and the history of the last run of BPEG-M."""

    picture: NDArray
    parameters: Parameters = field(default_factory=dict)
    history: History = field(default_factory=History)
    findings: tuple[Finding, ...] = ()
    residual: Residual | None = None


@dataclass(frozen=True)
class FilteredBackProjection:
    """FBP, with a Hann window that ends at ``cutoff``."""

    cutoff: float | None

    def check_memory(self, scan: Slab, besides: float) -> None:
        """Refuse a slice that does not fit beside so many other bytes."""
        geometry, (rows, columns) = scan.geometry, scan.image_shape
        size = (
            FBP_BYTES_PER_PIXEL * rows * columns
            + FBP_BYTES_PER_RAY * geometry.views * geometry.cells
        )
        fits_in_memory(f"an image of size {rows} x {columns}", size + besides, "Try --bin 2.")

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        return 0

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> SliceResult:
        """Reconstruct a slice that is `Slab.in_order`."""
        picture = filtered_back_projection(scan, scan.image_shape, scan.pixel_size, self.cutoff)
        return SliceResult(picture, {"cutoff": self.cutoff})


@dataclass(frozen=True, eq=False)
class IterativeMethod:
    """Weighted least squares with a prior, on a schedule. The rest is as in `Settings`."""

    prior: Prior
    schedule: Schedule
    refinement: float
    model_error: float
    backend: str
    device: str | None
    options: SolverOptions
    iterations: int | None
    initial: ArrayLike | None
    keeps_residual: bool = False

    @property
    def _finish(self) -> Schedule:
        return self.schedule if self.iterations is None else OrderedSubsets(0, self.iterations)

    def check_memory(self, scan: Slab, besides: float) -> None:
        """Refuse a slice that does not fit beside so many other bytes."""
        check_memory(scan.geometry, scan.grid.refined(self.refinement), besides)

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        return (self.initial is None) * self.schedule.start_steps(scan) + self._finish.steps(scan)

    def model(self, scan: Slab) -> SliceModel:
        """Return the model of a slice that is `Slab.in_order`."""
        kind = self.schedule.problem_type
        return SliceModel(scan, self.refinement, self.model_error, self.backend, self.device, kind)

    def start(self, model: SliceModel, callback: StepCallback | None) -> tuple[NDArray, History]:
        """Return the starting picture on the internal grid."""
        if self.initial is None:
            return self.schedule.start(model, self.prior, callback)
        initial, grid = finite("initial", self.initial, real=True), model.scan.grid
        if initial.shape != grid.shape:
            raise ValueError(f"initial needs the shape {grid.shape}, got {initial.shape}")
        return grid.interpolate(initial, model.fine.grid), History()

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> SliceResult:
        """Reconstruct a slice that is `Slab.in_order`."""
        model = self.model(scan)
        if model.attenuation == 0:  # no positive image fits the data better than none
            return SliceResult(np.zeros(scan.image_shape, np.float32))
        parameters = {**self.prior.parameters(model.scales), "model_error": self.model_error}
        start = self.start(model, callback)
        picture, history = self._finish.finish(model, self.prior, start, self.options, callback)
        residual = model.residual(picture) if self.keeps_residual else None
        picture = model.fine.grid.resample(picture, scan.grid)
        return SliceResult(picture, parameters, history, residual=residual)


Method = FilteredBackProjection | IterativeMethod
