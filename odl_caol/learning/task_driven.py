"""Task-driven training: filters, weights and thresholds chosen for the recovered image's error.

The recovered image x minimises ``data_fit + regularizer`` over x >= 0, so the gradient of that
cost vanishes on its positive pixels. Differentiating that condition gives the loss's gradient from
one linear solve with the cost's Hessian; no iterates are stored. During training each example
keeps its image and that solve's answer, and a visit only brings them up to date.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from odl_caol.checking.values import one_of, positive, whole
from odl_caol.checkpoints.archive import Checkpoint, holds_checkpoint
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.functionals.regularizer import ConvolutionalRegularizer
from odl_caol.functionals.smooth import smooth_sum
from odl_caol.kernels.potentials import POTENTIALS
from odl_caol.kernels.runtime import single_threaded_blas, thread_map
from odl_caol.kernels.sweeps import convolve, convolve_adjoint, correlate
from odl_caol.learning.bank_descent import BankDescent
from odl_caol.solvers.bpegm import Block, bpegm
from odl_caol.spaces.elements import array_of, element_of, weights_of
from odl_caol.storage.files import PathLike
from odl_caol.storage.records import digested, fingerprint

SMOOTH_PENALTIES = ("log", "hyperbola")
FIRST_VISIT_FACTOR = 4


@dataclass(eq=False)
class TaskExample:
    """One recovery problem with a known answer, on a real NumPy space with a constant weighting.

    Its cost is ``data_fit(x) + gamma sum_k w_k sum_n phi((d_k * x)_n; threshold t_k)`` over
    x >= 0, where w and t are the bank's weights and thresholds, and the boundary is circular.

    Attributes
    ----------
    data_fit, majorizer
        The data term, and a number or array that bounds its Hessian.
    loss
        Maps an image, as an array, to the loss and its plain gradient.
    image
        The start, which training keeps up to date.
    solve
        Optionally a faster solver: ``solve(image, regularizer, steps)`` returns the next image.
    """

    data_fit: WeightedLeastSquares
    majorizer: Any
    gamma: float
    threshold: float
    loss: Callable[[NDArray], tuple[float, NDArray]]
    image: NDArray
    solve: Callable[[NDArray, Any, int], NDArray] | None = None
    sensitivity: Any = field(default=None, init=False, repr=False)

    def regularizer(self, bank: FilterBank) -> ConvolutionalRegularizer:
        """Return the second term of the cost."""
        space = self.data_fit.domain
        return ConvolutionalRegularizer(
            space,
            bank,
            self.threshold**2 / 2,
            penalty=one_of("smooth penalty", bank.penalty, SMOOTH_PENALTIES),
            weights=self.gamma / weights_of(space),
        )

    def update_image(self, bank: FilterBank, steps: int) -> None:
        """Take steps towards the minimiser."""
        space, regularizer = self.data_fit.domain, self.regularizer(bank)
        if self.solve is not None:
            self.image = self.solve(self.image, regularizer, steps)
            return
        x = element_of(space, self.image.copy())
        block = Block(
            x,
            smooth_sum(self.data_fit, regularizer),
            odl.functionals.IndicatorNonnegativity(space),
            self.majorizer + regularizer.curvature_bound,
            extrapolation="nesterov",
        )
        bpegm(block, steps, cost=False)
        self.image = x.data


@dataclass(frozen=True)
class TaskResult:
    """The trained bank, and the loss of the example visited at each step."""

    filters: FilterBank
    losses: NDArray


def _conjugate_gradients(
    product: Callable[[NDArray], NDArray], target: NDArray, start: NDArray, steps: int
) -> NDArray:
    """Improve a solution of ``product(v) = target``; stop where the curvature is not positive."""
    curved = product(start)
    energy = float(np.vdot(start, curved))
    scale = float(np.vdot(start, target)) / energy if energy > 0 else 0.0
    solution, residual = scale * start, target - scale * curved
    direction, size = residual, float(np.vdot(residual, residual))
    for _ in range(steps):
        curved = product(direction)
        curvature = float(np.vdot(direction, curved))
        if not (curvature > 0 and size > 0):
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * curved
        before, size = size, float(np.vdot(residual, residual))
        direction = residual + size / before * direction
    return solution


def task_gradient(
    bank: FilterBank,
    example: TaskExample,
    steps: int = 300,
    linear_steps: int = 100,
    convex: bool = False,
) -> tuple[float, dict[str, NDArray]]:
    """Return an example's loss, and its gradient by ``"kernels"``, ``"weights"``, ``"thresholds"``.

    The image gets ``steps`` more steps of BPEG-M and the linear system ``linear_steps`` of
    conjugate gradients; with enough of both the gradient is exact. ``convex`` leaves the
    potential's negative curvature out of that system, which keeps it definite before the image
    has converged.
    """
    example.update_image(bank, steps)
    space, x, kernels = example.data_fit.domain, example.image, bank.kernels
    potential, taps = POTENTIALS[str(bank.penalty)], bank.filter_shape
    loss, loss_gradient = example.loss(x)
    thresholds = (example.threshold * bank.thresholds).tolist()
    gains = (example.gamma * bank.weights).tolist()
    slopes = convolve(x, kernels, "circular")
    curvatures, by_threshold = np.empty_like(slopes), np.empty_like(slopes)

    def differentiate(k: int) -> None:
        codes, size = slopes[k].copy(), np.abs(slopes[k])
        curvatures[k] = gains[k] * potential.curvature(size, thresholds[k])
        slopes[k] *= gains[k] * potential.weight(size, thresholds[k])
        by_threshold[k] = slopes[k] - codes * curvatures[k]  # as phi' is homogeneous of degree 1

    thread_map(differentiate, range(len(bank)))
    system = curvatures.clip(0) if convex else curvatures
    free = x > 0
    # Scaled to order one, since the solve runs in the image's precision.
    unit = float(np.mean(example.majorizer)) * weights_of(space)
    loss_unit = float(np.abs(loss_gradient).max()) or 1.0

    def hessian(direction: NDArray) -> NDArray:
        codes = convolve(direction, kernels, "circular")
        codes *= system
        data_part = example.data_fit.hessian(space.element(direction)).data * weights_of(space)
        return free * (data_part + convolve_adjoint(codes, kernels, "circular")) / unit

    earlier = np.zeros_like(x) if example.sensitivity is None else example.sensitivity
    target = (free * loss_gradient / loss_unit).astype(x.dtype)
    v = example.sensitivity = _conjugate_gradients(hessian, target, free * earlier, linear_steps)
    codes = convolve(v, kernels, "circular")
    by_weights, by_thresholds = (
        np.array([np.vdot(*pair) for pair in zip(codes, other, strict=True)], np.float64)
        for other in (slopes, by_threshold)
    )
    codes *= curvatures
    gradients = {
        "kernels": correlate(v, slopes, taps, "circular") + correlate(x, codes, taps, "circular"),
        "weights": by_weights / bank.weights,
        "thresholds": by_thresholds / bank.thresholds,
    }
    return loss, {name: -loss_unit / unit * values for name, values in gradients.items()}


@holds_checkpoint
def train_for_task(
    bank: Any,
    examples: Sequence[TaskExample],
    iterations: int = 200,
    *,
    penalty: str | None = None,
    learning_rate: float = 0.01,
    steps: int = 36,
    linear_steps: int = 12,
    symmetric: bool = False,
    checkpoint: PathLike | None = None,
    callback: Callable[[int, float], Any] | None = None,
) -> TaskResult:
    """Train a bank's filters, weights and thresholds on the examples' losses, with Adam.

    Parameters
    ----------
    bank
        The start, such as a result of `learn_filters`. Its low-pass filters are dropped.
    examples, iterations
        Each iteration visits one example, in turn.
    penalty
        ``"log"`` or ``"hyperbola"``; by default the bank's own, else ``"log"``.
    learning_rate
        The largest step on the taps of a filter of unit norm. It is reached after one visit to
        each example, and falls to zero along a cosine.
    steps, linear_steps
        See `task_gradient`. The first visit takes four times as many.
    symmetric
        Give each square filter three turned and mirrored copies that stay tied to it. The bank is
        four times as large, and has no more to learn.
    checkpoint
        A file that keeps the run's state. The same call resumes from it, to the same result.
    callback
        Called with the number of iterations done and the last loss.
    """
    whole("iterations", iterations, 0)
    positive("learning_rate", learning_rate)
    if not examples:
        raise ValueError("examples holds no example")
    start = as_bank(bank)
    penalty = one_of("smooth penalty", penalty or start.penalty or "log", SMOOTH_PENALTIES)
    record = {
        "model": "task-driven",
        "start": dict(start.training),
        "examples": len(examples),
        "iterations": iterations,
        "learning_rate": learning_rate,
        "steps": steps,
        "linear_steps": linear_steps,
        "symmetric": bool(symmetric),
    }
    descent = BankDescent(replace(start, penalty=penalty, training=record), symmetric)
    losses, saver = [], None
    if checkpoint is not None:
        data = [array_of(example.data_fit.data) for example in examples]
        job = {"penalty": penalty, "start": digested(descent.values), "the data": digested(*data)}
        version_1 = fingerprint(record, penalty, descent.values, *data)
        saver = Checkpoint(checkpoint, record | job, version_1)
        if saved := saver.load():
            descent.restore(saved)
            losses = saved["losses"].tolist()
            for index, example in enumerate(examples[: len(losses)]):
                example.image, example.sensitivity = saved[f"state{index}"]

    with single_threaded_blas():
        for done in range(len(losses), iterations):
            effort = FIRST_VISIT_FACTOR if done < len(examples) else 1
            example = examples[done % len(examples)]
            loss, gradients = task_gradient(
                descent.bank(), example, effort * steps, effort * linear_steps, True
            )
            rate = learning_rate * (1 + math.cos(math.pi * done / iterations)) / 2
            descent.step(gradients, rate * min(1, (done + 1) / len(examples)), done)
            losses.append(loss)
            if saver is not None and (saver.due or done + 1 == iterations):
                visited = enumerate(examples[: len(losses)])
                states = {f"state{i}": np.array([one.image, one.sensitivity]) for i, one in visited}
                saver.save({**descent.state(), "losses": losses, **states})
            if callback is not None:
                callback(done + 1, loss)
    return TaskResult(descent.bank(), np.array(losses))
