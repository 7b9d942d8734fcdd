"""Several scans' problems on one grid, as one problem of a stack of their images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import odl
from array_api_compat import array_namespace
from odl.functionals import Functional

from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.methods.schedules import SAMPLE_STEP, Descent, Gradient, Stage, subset_gradient
from odl_caol.functionals.smooth import SmoothFunctional
from odl_caol.kernels.arrays import Array
from odl_caol.spaces.elements import Element, Space, element_of, weights_of


class JointProblem:
    """The sum of some ``problems``. The first axis of its ``space`` counts them.

    That space is no product space, whose elements would make a GPU wait at each step.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        # Plain steps take as many subsets as the scan with the fewest views allows.
        self.scan = min((one.scan for one in problems), key=lambda one: one.geometry.views)
        part: Space = problems[0].space
        self.space = odl.tensor_space(
            (len(problems), *part.shape),
            "float32",
            impl=part.impl,
            device=part.device,
            weighting=weights_of(part),
        )

    @property
    def bounds(self) -> Functional:
        """The values that each image may take."""
        return _JointBounds(self)

    def joined(self, parts: Sequence[Array]) -> Element:
        """Return an array for each problem as one element."""
        return element_of(self.space, array_namespace(parts[0]).stack(list(parts)))

    def parts(self, x: Element) -> list[Element]:
        """Undo `joined`."""
        return [element_of(one.space, x.data[index]) for index, one in enumerate(self.problems)]

    def each(self, functions: Sequence[Callable[[Element], Element]], x: Element) -> Element:
        """Apply one of the ``functions`` to each of the `parts` of x."""
        pairs = zip(functions, self.parts(x), strict=True)
        return self.joined([function(part).data for function, part in pairs])

    def total(self, functions: Sequence[Callable[[Element], float]], x: Element) -> float:
        """Return the sum of what one of the ``functions`` gives for each of the `parts` of x."""
        return sum(one(part) for one, part in zip(functions, self.parts(x), strict=True))

    def cost(self, x: Element) -> float:
        """Return the sum of the data terms."""
        return self.total([one.cost for one in self.problems], x)

    @cached_property
    def curvature(self) -> Array:
        """Their diagonal majorizer."""
        return self.joined([one.curvature for one in self.problems]).data

    def _summed(self, terms: Sequence[Functional]) -> SmoothFunctional:
        gradients = [one.gradient for one in terms]
        return SmoothFunctional(
            self.space, lambda x: self.total(terms, x), lambda x: self.each(gradients, x)
        )

    def subsets(self, count: int) -> list[SmoothFunctional]:
        """Return the sums of the problems' own."""
        each = (one.subsets(count) for one in self.problems)
        return [self._summed(terms) for terms in zip(*each, strict=True)]


class _JointBounds(Functional):
    def __init__(self, joint: JointProblem) -> None:
        super().__init__(joint.space)
        self._joint, self._parts = joint, [one.bounds for one in joint.problems]

    def _call(self, x: Element) -> float:
        return self._joint.total(self._parts, x)

    @property
    def proximal(self) -> Callable[[object], Callable[[Element], Element]]:
        return lambda _: partial(self._joint.each, [one.nearest for one in self._parts])


class _JointGradient:
    """Each scan keeps its own subsets, ramp and rounds."""

    def __init__(self, joint: JointProblem, stage: Stage, prior_curvature: Array) -> None:
        self._joint = joint
        pairs = zip(joint.problems, prior_curvature, strict=True)
        self._parts = [subset_gradient(one, stage, curvature) for one, curvature in pairs]
        self.round_steps = max(one.round_steps for one in self._parts)
        self.curvature = joint.joined([one.curvature for one in self._parts]).data
        for one in self._parts:
            del one.curvature

    def __call__(self, x: Element) -> Element:
        return self._joint.each(self._parts, x)


@dataclass
class JointDescent(Descent):
    """A `Descent` of a `JointProblem`."""

    problem: JointProblem  # type: ignore[assignment]

    def _subset_gradient(self, stage: Stage) -> Gradient:
        return _JointGradient(self.problem, stage, self.regularizer.curvature_bound)

    def _sample(self) -> Array:
        return self.x.data[:, ::SAMPLE_STEP, ::SAMPLE_STEP]
