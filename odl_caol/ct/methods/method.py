"""A method: what turns one slice into its picture."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odl_caol._checks import finite
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.features import (
    SMALLEST_MODEL_ERROR,
    adapted,
    coherent_error,
    features_of,
    sharpness,
)
from odl_caol.ct.methods.model import Residual, SliceModel, bytes_needed
from odl_caol.ct.methods.parameters import MODEL_ERROR
from odl_caol.ct.methods.priors import AdaptivePrior, Parameters, Prior
from odl_caol.ct.methods.problem import SolverOptions, StepCallback
from odl_caol.ct.methods.schedules import LongThenExact, OrderedSubsets, Schedule
from odl_caol.solvers.bpegm import History

SURVEY = LongThenExact((), 0)  # the start that the laws were trained with
FBP_BYTES_PER_PIXEL, FBP_BYTES_PER_RAY, FBP_BYTES_PER_VOLUME_RAY = 16, 100, 32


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

    def bytes_needed(self, scan: Slab, rows: int) -> float:
        """Return the memory for a scan's image, from so many rows."""
        each = FBP_BYTES_PER_RAY + FBP_BYTES_PER_VOLUME_RAY * (rows - 1)
        return (
            FBP_BYTES_PER_PIXEL * scan.grid.size + each * scan.geometry.views * scan.geometry.cells
        )

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        return 0

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> SliceResult:
        """Reconstruct a slice or a volume that is `Slab.in_order`."""
        picture = filtered_back_projection(scan, scan.grid, self.cutoff)
        return SliceResult(picture, {"cutoff": self.cutoff})


@dataclass(frozen=True, eq=False)
class IterativeMethod:
    """Weighted least squares with a prior, on a schedule. The rest is as in `Settings`."""

    prior: Prior
    schedule: Schedule
    refinement: float
    model_error: float | None
    backend: str
    device: str | None
    options: SolverOptions
    iterations: int | None
    initial: ArrayLike | None
    keeps_residual: bool = False

    @property
    def _finish(self) -> Schedule:
        return self.schedule if self.iterations is None else OrderedSubsets(0, self.iterations)

    def bytes_needed(self, scan: Slab, rows: int) -> float:
        """Return the memory for a scan's image, from so many rows."""
        return bytes_needed(scan.geometry, scan.grid.refined(self.refinement), rows)

    def total_steps(self, scan: Slab) -> int:
        """Return how often `solve` calls back, at most."""
        return (self.initial is None) * self.schedule.start_steps(scan) + self._finish.steps(scan)

    def model(self, scan: Slab) -> SliceModel:
        """Return the model of a slice that is `Slab.in_order`."""
        kind = self.schedule.problem_type
        error = MODEL_ERROR if self.model_error is None else self.model_error
        return SliceModel(scan, self.refinement, error, self.backend, self.device, kind)

    def features(self, model: SliceModel, start: NDArray) -> NDArray:
        """Return what a bank's laws need, given the starting picture on the internal grid."""
        if (row := model.scan.typical_row) is not None:  # the same for all slabs of a volume
            flat = replace(self, schedule=SURVEY, refinement=1.0, backend="native", device=None)
            picture = flat.start(flat.model(row), None)[0]
        else:
            picture = model.fine_grid.resample(start, model.coarse_grid)
        sharp = sharpness(picture, model.attenuation)
        return features_of(model.scan, model.attenuation, sharp, model.refinement)

    def start(self, model: SliceModel, callback: StepCallback | None) -> tuple[NDArray, History]:
        """Return the starting picture on the internal grid."""
        if self.initial is None:
            return self.schedule.start(model, self.prior, callback)
        initial, grid = finite("initial", self.initial, real=True), model.scan.grid
        if initial.shape != grid.shape:
            raise ValueError(f"initial needs the shape {grid.shape}, got {initial.shape}")
        return grid.interpolate(initial, model.fine_grid), History()

    def solve(self, scan: Slab, callback: StepCallback | None = None) -> SliceResult:
        """Reconstruct a slice or a volume that is `Slab.in_order`."""
        model = self.model(scan)
        if model.attenuation == 0:  # no positive image fits the data better than none
            return SliceResult(
                np.zeros((scan.volume_slices, *scan.image_shape)[not scan.layers :], "f4")
            )
        (start, history), prior, parameters = self.start(model, callback), self.prior, Parameters()
        if isinstance(prior, AdaptivePrior):
            features = self.features(model, start)
            bank, error = adapted(prior.bank, scan, features)
            error = max(error, coherent_error(scan, SMALLEST_MODEL_ERROR * model.refinement))
            model = model.changed(model_error=error) if self.model_error is None else model
            prior = replace(prior, bank=bank)
            parameters = {"features": features.round(3).tolist()}
        parameters = {
            **prior.parameters(model.scales),
            "model_error": model.model_error,
            **parameters,
        }
        picture, history = self._finish.finish(
            model, prior, (start, history), self.options, callback
        )
        residual = model.residual(picture) if self.keeps_residual else None
        picture = model.fine.grid.resample(picture, scan.grid)
        return SliceResult(picture, parameters, history, residual=residual)


Method = FilteredBackProjection | IterativeMethod
