"""The stages of BPEG-M that lead from FBP to the image, and the one loop that runs them."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol._spaces import Element, copy_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods import dense_views, long_steps
from odl_caol.ct.methods.data_term import DataTerm
from odl_caol.ct.methods.long_steps import step_factor, subset_count
from odl_caol.ct.methods.priors import Regularizer
from odl_caol.ct.methods.problem import Problem
from odl_caol.functionals.smooth import smooth_sum
from odl_caol.kernels.arrays import Array, like
from odl_caol.solvers.bpegm import Block, History, bpegm
from odl_caol.solvers.majorizers import DiagonalMajorizer

StepCallback = Callable[[Element], object]
# A step on a subset gains as much as one on all views, but momentum piles up the subsets' errors:
# the longer a run and the lower the dose, the more views a subset needs.
START_VIEWS_PER_SUBSET, VIEWS_PER_SUBSET = 20, 30
# On subsets, momentum was seen to turn unstable after about 55 steps.
LONGEST_RUN, ALLOWED_RISE = 44, 1.05
PRIOR_SHARE = 0.8  # of its curvature, in a bold step: momentum is stable down to 3 / 4
DRIFT_STEPS = 4


@dataclass(frozen=True)
class Stage:
    """A run of BPEG-M.

    Attributes
    ----------
    steps, most_steps
        Where long steps must be shorter, they become more, up to ``most_steps``.
    views
        About so many make the subset that a step uses. None stands for all.
    is_long
        Whether the steps are those of `long_steps`.
    momentum_steps
        The momentum so far is kept if it lasts no more steps than this in all.
    is_optional
        Such a stage is skipped once the image has settled, and done again on all views if it
        raises the cost.
    is_ramped
        Whether the long steps are those of `dense_views`.
    """

    steps: int
    views: int | None = None
    is_long: bool = False
    most_steps: float = math.inf
    momentum_steps: float = 0
    is_optional: bool = False
    is_ramped: bool = False


def long_stage(steps: int, **fields: float) -> Stage:
    """Return a stage of long steps."""
    return Stage(steps, long_steps.VIEWS_PER_SUBSET, True, **fields)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Schedule:
    """A start with EP, and the stages with the method's own prior on the internal grid.

    Attributes
    ----------
    starts_coarse
        Whether the start has the image's pixel size.
    softness
        Long steps start with an EP that much weaker, which converges sooner.
    settled
        The relative drift a step below which the image has settled.
    for_many_views
        What takes its place if a scan is `dense_views.is_dense`.
    """

    start: Stage
    stages: tuple[Stage, ...]
    starts_coarse: bool = True
    softness: float = 0.4
    settled: float = 0.0
    for_many_views: "Schedule | None" = None

    def fitted_to(self, scan: Slab) -> "Schedule":
        """Return the schedule with as many long steps as a scan needs."""
        if self.for_many_views and dense_views.is_dense(scan):
            return self.for_many_views
        factor = step_factor(scan, scan.image_shape)

        def fitted(stage: Stage) -> Stage:
            steps = max(stage.steps, int(min(math.ceil(factor * stage.steps), stage.most_steps)))
            return replace(stage, steps=steps) if stage.is_long else stage

        return replace(self, start=fitted(self.start), stages=tuple(map(fitted, self.stages)))


def ramped_schedule(start: int, first: int, most: int, settled: float) -> Schedule:
    """Return a start and a first run of `dense_views`, and short ones until the image settles."""
    stage = Stage(first, None, True, momentum_steps=LONGEST_RUN, is_ramped=True)
    later = [replace(stage, steps=DRIFT_STEPS, is_optional=True)] * ((most - first) // DRIFT_STEPS)
    return Schedule(replace(stage, steps=start), (stage, *later), softness=0.22, settled=settled)


@dataclass(frozen=True)
class SolverOptions:
    """What applies to all but long steps. All but ``restart`` are fields of `Settings`."""

    momentum: bool = True
    tolerance: float = 0.0
    record_cost: bool = False
    restart: bool = True


DEFAULT_OPTIONS = SolverOptions()


@dataclass
class Descent:
    """An image on its way to a problem's minimum. ``extra`` is a term of negligible curvature."""

    problem: Problem
    regularizer: Regularizer
    x: Element
    history: History = field(default_factory=History)
    callback: StepCallback | None = None
    extra: Functional | None = None

    @cached_property
    def _ramped(self) -> tuple[Iterator[DataTerm], Array]:
        return self.problem.ramped_steps(self.regularizer.curvature_bound)

    def _steps(self, stage: Stage, options: SolverOptions) -> Array:
        """Take a stage's steps, and return the relative change a step toward their end."""
        problem, x = self.problem, self.x
        count = subset_count(problem.scan.geometry, stage.views)
        if stage.is_long:
            terms, curvature = self._ramped if stage.is_ramped else problem.long_steps
            options = SolverOptions(restart=False)
        else:
            terms, curvature = itertools.cycle(problem.subsets(count)), problem.curvature
        is_bold = stage.is_ramped or (stage.is_long and not problem.grid.is_slice)
        share = PRIOR_SHARE if is_bold else 1.0
        prior = self.regularizer if self.extra is None else smooth_sum(self.regularizer, self.extra)
        block = Block(
            x,
            lambda: smooth_sum(next(terms), prior),
            problem.bounds,
            DiagonalMajorizer(
                x.space, curvature + like(share * self.regularizer.curvature_bound, curvature)
            ),
            extrapolation="nesterov" if options.momentum else "bounded",
        )
        # The drift is taken over whole turns of the subsets, as single steps go to and fro.
        last, left = min(stage.steps, count * math.ceil(DRIFT_STEPS / count)), stage.steps
        earlier = 1 * x.data[::3, ::3]

        def after_step(_: Element) -> None:
            nonlocal earlier, left
            if (left := left - 1) == last:
                earlier = 1 * x.data[::3, ::3]
            if self.callback is not None:
                self.callback(x)

        advance = partial(bpegm, block, stage.steps, callback=after_step, history=self.history)
        if count == 1:
            advance(tolerance=options.tolerance, restart=options.restart, cost=options.record_cost)
        else:  # a subset's noise would set off the restart all the time
            advance(restart=False, cost=False)
        norm = array_namespace(earlier).linalg.vector_norm
        return norm(x.data[::3, ::3] - earlier) / (last * norm(earlier) + 1e-30)

    def _cost(self) -> float:
        return self.problem.data_term(self.x) + self.regularizer(self.x)

    def run(
        self,
        stages: Iterable[Stage],
        options: SolverOptions = DEFAULT_OPTIONS,
        settled: float = 0.0,
    ) -> "Descent":
        """Take the stages' steps in place. The history is that of the momentum's last run."""
        drift, cost = math.inf, None
        for stage in stages:
            if stage.is_optional and settled and drift < settled:
                continue
            if self.history.iterations + stage.steps > stage.momentum_steps:
                self.history.drop_momentum()  # the caller may still hold it, and it is large
                self.history = History()
            if stage.is_ramped or not stage.is_optional:
                drift = self._steps(stage, options) if stage.steps else drift
                continue
            cost, before = cost or self._cost(), copy_of(self.x)
            drift = self._steps(stage, options)
            if (after := self._cost()) <= ALLOWED_RISE * cost:
                cost = after
            else:
                again = replace(self, x=before, history=History(), callback=None)
                self.history = again.run([Stage(stage.steps)]).history
                self.x.assign(before)
            del before
        return self
