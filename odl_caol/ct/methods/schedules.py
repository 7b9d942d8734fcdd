"""The stages of BPEG-M that lead from FBP to the image, and the loop that runs them."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.methods.priors import Regularizer
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.methods.subsets import SubsetGradient
from odl_caol.functionals.smooth import SmoothFunctional, smooth_sum
from odl_caol.kernels.arrays import Array, like
from odl_caol.solvers.bpegm import Block, History, bpegm
from odl_caol.solvers.majorizers import DiagonalMajorizer
from odl_caol.spaces.elements import Element

StepCallback = Callable[[Element], object]
# A round has the momentum of so many steps: from rest it would take a round to gather any, and with
# much more the multipliers, which lag by a round, would swing.
MOMENTUM = 24, 32
RATES = 0.4, 0.8  # by which rounds' changes shrink; an early swing can feign a faster one
VIEWS_PER_SUBSET, MOST_SUBSETS = 24, 10
SAMPLE_STEP = 3  # pixels, along both axes of a slice


@dataclass(frozen=True)
class Stage:
    """A run of BPEG-M.

    Attributes
    ----------
    steps
        How many it takes at most.
    views
        The rough number of views in a step's subset. None stands for all.
    settled
        It ends once the change still to come, as a geometric series of the last two rounds' has it,
        is less than this share of the image's likely error.
    is_plain
        Whether the steps are the paper's: on weighted least squares, under a diagonal majorizer.
        Otherwise they are those of `SubsetGradient`.
    """

    steps: int
    views: int | None = VIEWS_PER_SUBSET
    settled: float = 0.0
    is_plain: bool = False

    @property
    def usual_steps(self) -> int:
        """How many it takes on most scans."""
        return min(self.steps, 80) if self.settled else self.steps

    def subset_count(self, geometry: Geometry, is_fourier: bool = False) -> int:
        """Return how many subsets it takes. The Fourier projector gains nothing from any."""
        count = 1 if is_fourier or not self.views else geometry.views_per_point // self.views
        return min(max(count, 1), MOST_SUBSETS)


@dataclass(frozen=True)
class Schedule:
    """A start with EP, and the stages with the method's own prior.

    Unless its steps are plain, the start has an EP that is weaker by the factor ``softness``, which
    converges sooner.
    """

    start: Stage
    stages: tuple[Stage, ...] = ()
    softness: float = 0.4


@dataclass(frozen=True)
class SolverOptions:
    """Fields of `Settings`, which apply to steps on all views."""

    momentum: bool = True
    tolerance: float = 0.0
    record_cost: bool = False


DEFAULT_OPTIONS = SolverOptions()


class Gradient(Protocol):
    """What the steps need of a `SubsetGradient`."""

    curvature: Array
    round_steps: int

    def __call__(self, x: Element) -> Element: ...


def subset_gradient(problem: Problem, stage: Stage, prior_curvature: Array) -> SubsetGradient:
    """Return the gradient of a ``problem``'s data term for the steps of a ``stage``."""
    count = stage.subset_count(problem.scan.geometry, problem.projectors.is_fourier)
    return SubsetGradient(problem, count, prior_curvature)


@dataclass
class Descent:
    """An image on its way to a problem's minimum. ``extra`` is a term of negligible curvature."""

    problem: Problem
    regularizer: Regularizer
    x: Element
    callback: StepCallback | None = None
    extra: Functional | None = None
    history: History = field(default_factory=History)

    def _block(
        self, data_term: Callable[[], Functional], curvature: Array, momentum: bool
    ) -> Block:
        prior = self.regularizer if self.extra is None else smooth_sum(self.regularizer, self.extra)
        return Block(
            self.x,
            lambda: smooth_sum(data_term(), prior),
            self.problem.bounds,
            DiagonalMajorizer(self.x.space, curvature),
            extrapolation="nesterov" if momentum else "bounded",
        )

    def _steps(self, block: Block, count: int, options: SolverOptions, restart: bool) -> None:
        given: dict = {"tolerance": options.tolerance, "cost": options.record_cost}
        bpegm(block, count, restart=restart, callback=self.callback, history=self.history, **given)

    def _subset_gradient(self, stage: Stage) -> Gradient:
        return subset_gradient(self.problem, stage, self.regularizer.curvature_bound)

    def _sample(self) -> Array:
        """Return enough of the pixels to tell how much the image changes."""
        return self.x.data[::SAMPLE_STEP, ::SAMPLE_STEP]

    def _plain_steps(self, stage: Stage, options: SolverOptions) -> None:
        problem, count = self.problem, stage.subset_count(self.problem.scan.geometry)
        terms = itertools.cycle(problem.subsets(count))
        curvature = problem.curvature + like(self.regularizer.curvature_bound, problem.curvature)
        block = self._block(lambda: next(terms), curvature, options.momentum)
        # A subset's noise would set off the restart all the time.
        self._steps(block, stage.steps, options if count == 1 else DEFAULT_OPTIONS, count == 1)

    def _rounds(self, stage: Stage, options: SolverOptions, error: float, least: float) -> None:
        problem, x, history = self.problem, self.x, self.history
        gradient = self._subset_gradient(stage)
        term = SmoothFunctional(x.space, problem.cost, gradient)
        block = self._block(lambda: term, gradient.curvature, True)
        del gradient.curvature
        norm, last = array_namespace(x.data).linalg.vector_norm, 0.0
        while history.iterations < stage.steps and not history.converged:
            history.hold_momentum(*MOMENTUM)
            steps, before = gradient.round_steps, 1 * self._sample()
            self._steps(block, min(steps, stage.steps - history.iterations), options, False)
            if stage.settled and history.iterations % steps == 0:
                size = max(float(norm(before)), least / SAMPLE_STEP)
                change = float(norm(self._sample() - before)) / (size + 1e-30)
                rate, last = min(max(change / (last + 1e-30), RATES[0]), RATES[1]), change
                history.converged |= bool(change * rate / (1 - rate) <= stage.settled * error)

    def run(
        self,
        stages: Iterable[Stage],
        options: SolverOptions = DEFAULT_OPTIONS,
        error: float = 1.0,
        least_norm: float = 0.0,
    ) -> "Descent":
        """Take the stages' steps in place. The history is that of the last.

        A stage judges if it has settled by ``error``, the likely error as a share of the image's
        norm. ``least_norm`` stands in for that of a nearly empty slab, which holds only noise.
        """
        for stage in stages:
            self.history = History()
            if stage.is_plain:
                self._plain_steps(stage, options)
            elif stage.steps:
                self._rounds(stage, options, error, least_norm)
            self.history.drop_momentum()  # it is large, and lies on the device
        return self
