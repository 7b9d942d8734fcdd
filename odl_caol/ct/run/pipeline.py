"""The reconstruction of one slice, from its measurements to the picture."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from odl_caol._checks import finite, fits_in_memory, non_negative
from odl_caol.ct.geometry.grids import Grid, circle_mask, to_xy
from odl_caol.ct.methods.extent import covering_shape, overhang
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.long_steps import QuickProblem, step_factor
from odl_caol.ct.methods.parameters import (
    MODEL_ERROR,
    REFERENCE_INFORMATION,
    RULES,
    DataScales,
    bank_factors,
    object_attenuation,
)
from odl_caol.ct.methods.problem import SliceProblem, Stage, subset_count
from odl_caol.ct.preprocess.scan import Scan
from odl_caol.ct.projectors.native import WIDEST_RAY_SPACING
from odl_caol.ct.run.settings import Settings
from odl_caol.functionals.edge_preserving import EdgePreservingRegularizer
from odl_caol.functionals.regularizer import ConvolutionalRegularizer
from odl_caol.solvers.bpegm import History

BYTES_PER_PIXEL, BYTES_PER_RAY = 260, 330
SURVEY_SIZE = 96
# A step on a subset gains as much as one on all views, but momentum piles up the subsets' errors:
# the longer a run and the lower the dose, the more views a subset needs.
START_VIEWS_PER_SUBSET, VIEWS_PER_SUBSET = 20, 30
START_STEPS = 120
# Steps on subsets, then on all views.
STEPS = {
    "ep": {"balanced": (90, 10), "best": (240, 20)},
    "l0": {"balanced": (48, 6), "best": (48, 6)},
    "smooth": {"balanced": (90, 10), "best": (240, 20)},
}
# The long steps of "fast". Its start is a softer EP, which converges sooner.
FAST_STEPS = {"start": 18, "ep": 12, "l0": 6, "smooth": 12}
SOFTER_BETA, SOFTER_DELTA, FAST_CUTOFF = 0.4, 3.0, 0.8
PRINTED_STEPS = 1000


def check_memory(scan: Scan, grid: Grid) -> None:
    """Refuse a slice that is too large for the memory."""
    rays = scan.geometry.views * scan.geometry.cells
    rays *= math.ceil(scan.geometry.resolution / grid.pixel_size / WIDEST_RAY_SPACING)
    size = BYTES_PER_PIXEL * math.prod(grid.shape) + BYTES_PER_RAY * rays
    job = f"an image of size {grid.shape[0]} x {grid.shape[1]} from {scan.geometry.views} views"
    fits_in_memory(job, size)


class SlicePipeline:
    """FBP, a short run of EP on ordered subsets, and then the method that was asked for."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.scan, self.settings = scan.in_order(), settings
        self.output = Grid(scan.image_shape, scan.pixel_size)
        smooth = "l0" if settings.penalty == "l0" else "smooth"
        self.family = "ep" if settings.method == "ep" else smooth
        self.rule = RULES[self.family]

    @cached_property
    def attenuation(self) -> float:
        """The object's typical value, from a coarse FBP of the scanned field."""
        geometry = self.scan.geometry
        pixel_size = 2 * geometry.field_radius / SURVEY_SIZE
        survey = filtered_back_projection(self.scan, (SURVEY_SIZE, SURVEY_SIZE), pixel_size)
        axis = np.linspace(-1, 1, SURVEY_SIZE)
        return object_attenuation(survey * (np.hypot(axis, axis[:, None]) < 0.95))

    @cached_property
    def model_error(self) -> float:
        """The pixel model's misfit; none where the paper's own parameters were given."""
        settings = self.settings
        if settings.model_error is not None:
            return settings.model_error
        return MODEL_ERROR if settings.gamma is None and settings.beta is None else 0.0

    @cached_property
    def weights(self) -> NDArray:
        """The rays' inverse variances, with the model's error."""
        pixel_size = self.output.pixel_size / (self.settings.refinement or 1)
        variance = (self.model_error * self.attenuation * pixel_size) ** 2
        return self.scan.weights / (1 + variance * self.scan.weights)

    @cached_property
    def scales(self) -> DataScales:
        """The input of the parameter rules."""
        return DataScales.of(self.scan, self.weights, self.attenuation)

    def _problem_on(self, grid: Grid) -> SliceProblem:
        check_memory(self.scan, grid)
        kind = QuickProblem if self.settings.preset == "fast" else SliceProblem
        return kind(self.scan, self.weights, grid, self.settings.backend, self.settings.device)

    @cached_property
    def coarse(self) -> SliceProblem:
        """The problem at the image's pixel size, on a grid that covers the object."""
        shape = covering_shape(self.scan, self.attenuation)
        return self._problem_on(Grid(shape, self.output.pixel_size))

    @cached_property
    def fine(self) -> SliceProblem:
        """The problem on the internal grid."""
        factor = self.settings.refinement
        return self.coarse if factor == 1 else self._problem_on(self.coarse.grid.refined(factor))

    def _edge_parameters(self) -> dict[str, Any]:
        rule, settings = RULES["ep"], self.settings
        beta = settings.beta or rule.weight(self.scales) / self.scales.kappa
        return {
            "beta": settings.strength * beta,
            "delta": settings.delta or rule.threshold(self.scales),
        }

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The regularizer's weight and threshold, in the paper's symbols."""
        if self.family == "ep":
            return self._edge_parameters()
        settings, (weight, threshold) = self.settings, bank_factors(self.settings.filters)
        gamma, alpha = settings.gamma or weight * self.rule.weight(self.scales), settings.alpha
        if alpha is None:
            alpha = (threshold * self.rule.threshold(self.scales)) ** 2 / 2
            alpha /= self.scales.kappa if self.family == "l0" else 1
        return {"gamma": settings.strength * gamma, "alpha": non_negative("alpha", alpha).tolist()}

    @staticmethod
    def _edge_regularizer(problem: SliceProblem, beta: float, delta: float) -> Any:
        kappa = beta * problem.per_area * problem.kappa
        return EdgePreservingRegularizer(problem.space, delta, kappa)

    def regularizer(self) -> Any:
        """Return the weighted regularizer on the internal grid."""
        problem, settings = self.fine, self.settings
        if self.family == "ep":
            return self._edge_regularizer(problem, **self.parameters)
        return ConvolutionalRegularizer(
            problem.space,
            replace(settings.filters, kernels=to_xy(settings.filters.kernels)),
            self.parameters["alpha"],
            psi=problem.psi if self.family == "l0" else None,
            penalty=settings.penalty,
            weights=self.parameters["gamma"] * problem.per_area,
        )

    def subsets(self, views_each: int) -> int:
        """Return how many subsets of about that many views the scan has."""
        return subset_count(self.scan.geometry, views_each)

    def stages(self) -> list[Stage]:
        """Return the runs of BPEG-M that follow the start."""
        settings = self.settings
        if settings.iterations is not None:
            return [Stage(settings.iterations)]
        if not settings.momentum:
            return [Stage(PRINTED_STEPS)]
        if settings.preset == "fast":
            return []
        on_subsets, on_all = STEPS[self.family][settings.preset]
        return [Stage(on_subsets, self.subsets(VIEWS_PER_SUBSET)), Stage(on_all)]

    def _long_steps(self) -> tuple[int, int]:
        """Return the steps of "fast" with its starting EP, and with the method's regularizer."""
        factor = step_factor(self.scan.geometry, self.output.shape)
        start, own = (math.ceil(factor * FAST_STEPS[name]) for name in ("start", self.family))
        return start if self.settings.initial is None else 0, 0 if self.stages() else own

    @property
    def total_steps(self) -> int:
        """How often `run` calls back, at most."""
        if self.settings.method == "fbp":
            return 0
        start = START_STEPS if self.settings.initial is None else 0
        if self.settings.preset == "fast":
            start = sum(self._long_steps())
        return start + sum(stage.steps for stage in self.stages())

    def start(self, callback: Callable[[Any], Any] | None = None) -> NDArray:
        """Return the starting picture on the internal grid."""
        if self.settings.initial is not None:
            initial = finite("initial", self.settings.initial, real=True)
            if initial.shape != self.output.shape:
                raise ValueError(
                    f"initial needs the shape {self.output.shape}, got {initial.shape}"
                )
            return self.output.interpolate(initial, self.fine.grid)
        coarse, parameters = self.coarse, self._edge_parameters()
        if self.family == "ep":  # given for the internal grid, where differences are smaller
            parameters["delta"] *= self.settings.refinement
        picture = filtered_back_projection(self.scan, coarse.grid.shape, coarse.grid.pixel_size)
        regularizer = self._edge_regularizer(coarse, **parameters)
        stages = [Stage(START_STEPS, self.subsets(START_VIEWS_PER_SUBSET))]
        picture, _ = coarse.solve(picture, regularizer, stages, callback=callback)
        return coarse.grid.interpolate(picture, self.fine.grid)

    def _run_fast(self, regularizer: Any, callback: Any) -> tuple[NDArray, History]:
        problem, parameters = cast(QuickProblem, self.fine), self._edge_parameters()
        if self.settings.initial is None:
            # So few steps cannot remove much noise, so a low dose starts smoother.
            dose = min(1.0, self.scales.information / REFERENCE_INFORMATION) ** (1 / 3)
            cutoff = FAST_CUTOFF * dose * self.scan.geometry.resolution / self.output.pixel_size
            grid = problem.grid
            start = filtered_back_projection(self.scan, grid.shape, grid.pixel_size, min(cutoff, 1))
            # Beyond the object's reach FBP leaves a haze, which long steps are slow to clear.
            reach = self.scan.geometry.field_radius + overhang(self.scan, self.attenuation)
            start *= circle_mask(grid.shape, reach / grid.pixel_size)
        else:
            start = self.start()
        softer = self._edge_regularizer(
            problem, SOFTER_BETA * parameters["beta"], SOFTER_DELTA * parameters["delta"]
        )
        runs = list(zip((softer, regularizer), self._long_steps(), strict=True))
        return problem.solve_quickly(start, runs, callback)

    def run(
        self, callback: Callable[[Any], Any] | None = None
    ) -> tuple[NDArray, dict[str, Any], History]:
        """Return the picture, the parameters that were used, and the last stage's history."""
        settings, output = self.settings, self.output
        if settings.method == "fbp":
            picture = filtered_back_projection(
                self.scan, output.shape, output.pixel_size, settings.cutoff
            )
            return picture, {"cutoff": settings.cutoff}, History()
        if self.attenuation == 0:  # no positive image fits the data better than none
            return np.zeros(output.shape, np.float32), {}, History()
        regularizer = self.regularizer()
        if settings.preset == "fast":
            picture, history = self._run_fast(regularizer, callback)
        else:
            picture = self.start(callback)
        if stages := self.stages():
            picture, history = self.fine.solve(
                picture,
                regularizer,
                stages,
                momentum=settings.momentum,
                tolerance=settings.tolerance,
                record_cost=settings.record_cost,
                callback=callback,
            )
        parameters = {**self.parameters, "model_error": self.model_error}
        return self.fine.grid.resample(picture, output), parameters, history
