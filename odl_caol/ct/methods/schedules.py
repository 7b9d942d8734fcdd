"""The steps of BPEG-M that lead from FBP to the image."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol, cast

from numpy.typing import NDArray

from odl_caol._spaces import Element
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.geometry.grids import circle_mask
from odl_caol.ct.methods.extent import overhang
from odl_caol.ct.methods.fbp import filtered_back_projection
from odl_caol.ct.methods.features import coherent_error
from odl_caol.ct.methods.long_steps import QuickProblem, step_factor
from odl_caol.ct.methods.model import SliceModel
from odl_caol.ct.methods.parameters import REFERENCE_INFORMATION
from odl_caol.ct.methods.priors import Prior
from odl_caol.ct.methods.problem import (
    SliceProblem,
    SolverOptions,
    Stage,
    StepCallback,
    subset_count,
)
from odl_caol.solvers.bpegm import History

# A step on a subset gains as much as one on all views, but momentum piles up the subsets' errors:
# the longer a run and the lower the dose, the more views a subset needs.
START_VIEWS_PER_SUBSET, VIEWS_PER_SUBSET = 20, 30
# On subsets, momentum was seen to turn unstable after about 55 steps.
LONGEST_RUN, ALLOWED_RISE = 44, 1.05
# The long steps start with a softer EP, which converges sooner.
SOFTER_BETA, SOFTER_DELTA, FAST_CUTOFF = 0.4, 3.0, 0.8


class Schedule(Protocol):
    """A start with EP, and the steps with the method's own prior."""

    problem_type: ClassVar[type[SliceProblem]]

    def start_steps(self, scan: Slab) -> int:
        """Return the number of steps that the start takes."""

    def steps(self, scan: Slab) -> int:
        """Return the number of steps with the prior."""

    def start(
        self, model: SliceModel, prior: Prior, callback: StepCallback | None
    ) -> tuple[NDArray, History]:
        """Return the starting picture on the internal grid."""

    def finish(
        self,
        model: SliceModel,
        prior: Prior,
        start: tuple[NDArray, History],
        options: SolverOptions,
        callback: StepCallback | None,
    ) -> tuple[NDArray, History]:
        """Return the picture on the internal grid. The start may be overwritten."""


@dataclass(frozen=True)
class OrderedSubsets:
    """So many steps on subsets of the views, and then on all of them."""

    problem_type: ClassVar[type[SliceProblem]] = SliceProblem
    on_subsets: int
    on_all: int
    with_start: int = 120

    def start_steps(self, scan: Slab) -> int:
        return self.with_start

    def steps(self, scan: Slab) -> int:
        return self.on_subsets + self.on_all

    def start(
        self, model: SliceModel, prior: Prior, callback: StepCallback | None
    ) -> tuple[NDArray, History]:
        coarse, scales = model.coarse, model.scales
        picture = filtered_back_projection(model.scan, coarse.grid)
        regularizer = prior.start(scales, model.refinement).regularizer(coarse, scales)
        stage = Stage(self.with_start, subset_count(model.scan.geometry, START_VIEWS_PER_SUBSET))
        picture, history = coarse.solve(picture, regularizer, [stage], callback=callback)
        return coarse.grid.interpolate(picture, model.fine.grid), history

    def finish(
        self,
        model: SliceModel,
        prior: Prior,
        start: tuple[NDArray, History],
        options: SolverOptions,
        callback: StepCallback | None,
    ) -> tuple[NDArray, History]:
        subsets = subset_count(model.scan.geometry, VIEWS_PER_SUBSET)
        stages = [Stage(self.on_subsets, subsets), Stage(self.on_all)]
        regularizer = prior.regularizer(model.fine, model.scales)
        return model.fine.solve(start[0], regularizer, stages, options=options, callback=callback)


@dataclass(frozen=True)
class LongSteps:
    """A few long steps, and more where they must be shorter. The momentum is kept throughout."""

    problem_type: ClassVar[type[SliceProblem]] = QuickProblem
    with_prior: int
    with_start: int = 18
    softness: float = SOFTER_BETA

    def start_steps(self, scan: Slab) -> int:
        return math.ceil(step_factor(scan.geometry, scan.image_shape) * self.with_start)

    def steps(self, scan: Slab) -> int:
        return math.ceil(step_factor(scan.geometry, scan.image_shape) * self.with_prior)

    def start(
        self, model: SliceModel, prior: Prior, callback: StepCallback | None
    ) -> tuple[NDArray, History]:
        scan, scales, problem = model.scan, model.scales, cast(QuickProblem, model.fine)
        # So few steps cannot remove much noise, so a low dose starts smoother.
        dose = min(1.0, scales.information / REFERENCE_INFORMATION) ** (1 / 3)
        cutoff, grid = FAST_CUTOFF * dose * scan.geometry.resolution / scan.pixel_size, problem.grid
        picture = filtered_back_projection(scan, grid, min(cutoff, 1))
        # Beyond the object's reach FBP leaves a haze, which long steps are slow to clear.
        reach = scan.geometry.field_radius + overhang(model.envelope, model.attenuation)
        picture *= circle_mask(grid.shape, reach / grid.pixel_size)
        softer = prior.start(scales, 1.0).scaled(scales, self.softness, SOFTER_DELTA)
        regularizer = softer.regularizer(problem, scales)
        x, history = problem.element(picture), History()
        del picture
        problem.solve_quickly(x, regularizer, self.start_steps(scan), history, callback)
        return problem.picture(x), history

    def finish(
        self,
        model: SliceModel,
        prior: Prior,
        start: tuple[NDArray, History],
        options: SolverOptions,
        callback: StepCallback | None,
    ) -> tuple[NDArray, History]:
        problem, (picture, history) = cast(QuickProblem, model.fine), start
        regularizer = prior.regularizer(problem, model.scales)
        x = problem.element(picture, overwrite=True)
        problem.solve_quickly(x, regularizer, self.steps(model.scan), history, callback)
        return problem.picture(x), history


def _after(history: History) -> History:
    """Return a new history. The caller may still hold the last, whose momentum is large."""
    history.drop_momentum()
    return History()


@dataclass(frozen=True)
class LongThenExact:
    """Long steps of EP at the image's pixel size and of the prior, then steps on all views.

    Momentum piles up the subsets' errors, so it begins anew with each of the prior's ``runs``.
    A short first one goes on with that of EP. The runs end early once the image drifts by less
    than the share ``settled`` a step. A later run that raises the cost is done again on all views.
    """

    problem_type: ClassVar[type[SliceProblem]] = QuickProblem
    runs: tuple[int, ...]
    on_all: int
    with_start: int = 24
    settled: float = 0.0
    softness: float = SOFTER_BETA

    def start_steps(self, scan: Slab) -> int:
        return LongSteps(0, self.with_start).start_steps(scan)

    def _runs(self, scan: Slab) -> list[int]:
        """Return the runs; a short one makes up for shorter steps."""
        factor = step_factor(scan.geometry, scan.image_shape)
        return [max(steps, min(math.ceil(factor * steps), LONGEST_RUN)) for steps in self.runs]

    def steps(self, scan: Slab) -> int:
        return sum(self._runs(scan)) + self.on_all

    def start(
        self, model: SliceModel, prior: Prior, callback: StepCallback | None
    ) -> tuple[NDArray, History]:
        coarse = model.changed(refinement=1.0, model_error=coherent_error(model.scan))
        picture, history = LongSteps(0, self.with_start, self.softness).start(
            coarse, prior, callback
        )
        if model.refinement == 1:
            return picture, history
        return coarse.fine_grid.interpolate(picture, model.fine_grid), History()

    def finish(
        self,
        model: SliceModel,
        prior: Prior,
        start: tuple[NDArray, History],
        options: SolverOptions,
        callback: StepCallback | None,
    ) -> tuple[NDArray, History]:
        problem, (picture, history) = cast(QuickProblem, model.fine), start
        regularizer = prior.regularizer(problem, model.scales)
        first, *later = self._runs(model.scan)
        if self.start_steps(model.scan) + first > LONGEST_RUN:
            history = _after(history)
        x, before = problem.element(picture, overwrite=True), None
        drift = problem.solve_quickly(x, regularizer, first, history, callback)

        def cost(image: Element) -> float:
            return problem.data_fit(image) + regularizer(image)

        for steps in later:
            if drift < self.settled:
                break
            before, trial, history = before or cost(x), x.copy(), _after(history)
            drift = problem.solve_quickly(trial, regularizer, steps, history, callback)
            if (after := cost(trial)) <= ALLOWED_RISE * before:
                before = after
            else:
                picture, history = problem.solve(problem.picture(x), regularizer, [Stage(steps)])
                trial = problem.element(picture, overwrite=True)
            x.assign(trial)
            del trial
        picture = problem.picture(x)
        if not self.on_all:
            return picture, history
        stages = [Stage(self.on_all)]
        return problem.solve(picture, regularizer, stages, options=options, callback=callback)
