"""Task-driven training of a bank with a second layer and laws, on scans with a known image.

An image minimises a cost E, and we want the gradient of its loss L by the bank. Minimising
``E + b L`` and ``E - b L`` gives two images; the difference of E's own gradients by the bank at
those two, over 2 b, tends to what we want as b falls. That takes the solver and no Hessian. Each
scan keeps its two images between visits, so that a visit only brings them up to date.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from odl_caol.checking.values import finite, positive, whole
from odl_caol.checkpoints.archive import Checkpoint
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.data.shared import Shared, Subproblem
from odl_caol.ct.geometry.grids import ZGrid, circle_mask
from odl_caol.ct.methods.features import adapted, coherent_error
from odl_caol.ct.methods.method import SURVEY
from odl_caol.ct.methods.parameters import DataScales, object_attenuation
from odl_caol.ct.methods.priors import AdaptivePrior
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.methods.schedules import Descent, Stage
from odl_caol.ct.run.sample import Sample
from odl_caol.ct.run.settings import Settings, iterative_method
from odl_caol.ct.scans.scan import Scan, reader_of
from odl_caol.ct.simulation.metrics import match_grid
from odl_caol.ct.simulation.scans import line_integrals
from odl_caol.filters.bank import FilterBank
from odl_caol.functionals.smooth import SmoothFunctional
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.learning.mixed_descent import Arrays, MixedDescent, cost_gradient, curvature_gradient
from odl_caol.learning.task_driven import TaskResult
from odl_caol.spaces.elements import Element, element_of
from odl_caol.storage.files import PathLike
from odl_caol.storage.records import digested, fingerprint

NUDGE = 0.1  # the two images' distance from their mean, over the error
NUDGE_KEPT = 0.7  # of that distance, between visits; all of it would preserve a chance minimum
# The loss has this times log(1 + the regularizer's curvature / the data's): that slows the solver.
STIFFNESS_WEIGHT = 0.012
# Every so many scans have faint discs, bright in one copy and dark in another with the same noise.
LESION_PERIOD = 3
# The ranges of their diameters in pixels, and of their contrasts over the object's attenuation.
Lesions = tuple[tuple[float, float], tuple[float, float]]
LESIONS = (3.2, 13.0), (0.012, 0.075)
# The share of EP's contrast that the discs should keep; checkpoints of the releases had the second.
CONTRAST, RELEASED_CONTRAST = 0.96, 1.06
LESION_WEIGHT, SMALLEST_CONTRAST = 8.0, 0.3  # a shortfall counts over EP's contrast, or over this
LARGEST_PULL = 20.0  # of the discs' term, over the RMSE's


def as_one_problem(scan: Scan) -> Subproblem:
    """Return a slice in order, and a stack with the grid along z that makes it a volume."""
    rays = rays_of(scan).in_order()
    if not scan.is_stack:
        return Subproblem(rays, Shared())
    z_grid = scan.z_grid or ZGrid(scan.slice_count, scan.slice_spacing or scan.pixel_size)
    return Subproblem(rays.with_image(z_grid=z_grid), Shared(Sample(reader_of(scan)).raw_row()))


def truth_of(scan: Scan, image: NDArray) -> NDArray:
    """Return a true ``image`` on the grid of its ``scan``."""
    shape = (scan.slice_count, *scan.image_shape)[not scan.is_stack :]
    return match_grid(finite("the true image", image, real=True), shape).astype(np.float64)


def _cost_gradient(bank: FilterBank, picture: NDArray) -> Arrays:
    """Return `cost_gradient` on a ``picture``. 2-D filters act on each of its slices."""
    boundary = "circular" if len(picture) == 1 else "symmetric"
    images = [picture] if len(bank.filter_shape) == 3 else picture
    parts = [cost_gradient(bank, image, boundary) for image in images]
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}


class Example:
    """One ``slab`` with its two images on the internal grid. The ``truth`` holds in a ``mask``."""

    def __init__(self, slab: Subproblem, truth: NDArray, mask: NDArray, settings: Settings) -> None:
        method = replace(iterative_method(settings), schedule=SURVEY)
        model = method.model(*slab)
        if model.attenuation == 0:
            raise ValueError("a training scan shows no object")
        self.model, x, features = replace(method, adapts_grid=False).begin(model)
        assert features is not None
        self.features, start = features, model.fine_grid.from_odl(x.data)
        self.fixed_error = settings.model_error
        self.truth = truth.reshape(-1, *truth.shape[-2:])
        self.mask = np.broadcast_to(mask, self.truth.shape)
        self.images = np.array([start, start])

    @classmethod
    def of(cls, scan: Scan, truth: NDArray, settings: Settings) -> "Example":
        """Return that of a ``scan`` whose ``truth`` is known."""
        return cls(as_one_problem(scan), truth, circle_mask(scan.image_shape), settings)

    @property
    def picture(self) -> NDArray:
        """The mean of the two images, on the scan's grid."""
        return self.model.fine_grid.resample(self.images.mean(axis=0), self.model.scan.grid)

    @property
    def error(self) -> NDArray:
        """That less the truth."""
        return self.mask * (self.picture - self.truth).astype(np.float64)

    @property
    def distance(self) -> float:
        """The two images' distance from their mean, over the error."""
        half = np.linalg.norm(self.images[0] - self.images[1]) / 2 / self.model.refinement
        return float(half / np.linalg.norm(self.error))

    def prepare(self) -> None:
        """Bring the truth up to date before a visit. A known one stays as it is."""

    def scale_distance(self, factor: float) -> None:
        """Multiply that by a ``factor``."""
        mean = self.images.mean(axis=0)
        self.images = mean + factor * (self.images - mean)

    def _loss(self, problem: Problem, weight: float, pull: NDArray) -> SmoothFunctional:
        """Return ``weight ||error||^2 / 2 + <pull, error>`` as a functional of the image."""
        fine, grid = problem.grid, self.model.scan.grid
        scale = problem.per_area / self.model.refinement**2
        mask, truth, pull = (one.astype("f4") for one in (self.mask, self.truth, pull))

        def error(x: Element) -> NDArray:
            return mask * (fine.resample(fine.from_odl(x.data), grid) - truth)

        def gradient(x: Element) -> Element:
            slopes = grid.resample(scale * (weight * error(x) + pull), fine)
            return element_of(x.space, fine.to_odl(slopes))

        return SmoothFunctional(
            problem.space,
            lambda x: float(np.vdot(weight * error(x) / 2 + pull, error(x))),
            gradient,
        )

    def visit(
        self, bank: FilterBank, weight: float, pull: NDArray, steps: int
    ) -> tuple[Arrays, Arrays]:
        """Update the images, with `_loss` added to their cost and subtracted from it.

        Return two gradients by the bank: that of the loss, and that of the solver's stiffness.
        """
        features = self.features[: bank.laws.shape[1]]
        bank, error, convex = adapted(bank, self.model.scan, self.features)
        model = replace(
            self.model, model_error=error if self.fixed_error is None else self.fixed_error
        )
        problem, level = model.fine, model.attenuation
        prior, parts = AdaptivePrior(bank, "log", convex=convex), []
        regularizer, stages = prior.regularizer(problem, model.scales), [Stage(steps)]
        edges = prior.convex_term(problem, model.scales) if prior.convex else None
        for image, sign in zip(self.images, (1, -1), strict=True):
            loss = self._loss(problem, sign * weight, sign * pull)
            x = Descent(problem, regularizer, model.image(image), extra=loss).run(stages).x
            image[:] = problem.grid.from_odl(x.data)
            part = _cost_gradient(bank, image / level)
            # A weight is 1 / (the noise's variance + the model's), and the latter is error^2 units.
            squares = problem.weights * problem.residual(x).astype(np.float64) ** 2
            shares = problem.weights * (error * level * problem.grid.pixel_size) ** 2
            by_error = -np.vdot(squares, shares) * (self.fixed_error is None)
            factors = [*part["factors"], by_error]
            if edges is not None:  # its value grows as the square of the image and the threshold
                factors += [value := edges(x), 2 * value - x.inner(edges.gradient(x))]
            parts.append({**part, "factors": np.array(factors)})
        bound, by_bound = curvature_gradient(bank)
        by_bound["factors"] = np.pad(by_bound["factors"], (0, 1 + len(convex)))
        total = bound + float(problem.curvature.mean()) * level**2 / problem.per_area
        by_loss = {name: (parts[0][name] - parts[1][name]) / 2 for name in by_bound}
        by_stiffness = {name: one / total for name, one in by_bound.items()}
        for gradient in (by_loss, by_stiffness):
            gradient["laws"] = np.outer(gradient.pop("factors"), features)
        return by_loss, by_stiffness


def _discs(scan: Scan, truth: NDArray, lesions: Lesions, rng: np.random.Generator) -> NDArray:
    """Return discs of one size in the even parts of a picture, faint for the scan's dose."""
    level, row = object_attenuation(truth), Sample(reader_of(scan)).typical
    information = DataScales.of(row, row.weights, level).information
    radius, contrast = (np.exp(rng.uniform(*np.log(one))) for one in lesions)
    radius /= 2
    aspects = np.array([(scan.slice_spacing or 0) / scan.pixel_size, 1, 1][-truth.ndim :])
    window = np.maximum(np.round(3 * radius / aspects), 1).astype(int)
    mean, square = (scipy.ndimage.uniform_filter(truth**n, window) for n in (1, 2))
    spread = np.where(abs(mean / level - 1) < 0.25, np.sqrt((square - mean**2).clip(0)) / level, 1)
    places, discs = np.moveaxis(np.indices(truth.shape), 0, -1), np.zeros(truth.shape)
    while spread.min() < 0.06 and discs.sum() < 0.05 * truth.size:
        place = np.unravel_index(spread.argmin(), truth.shape) + rng.uniform(-0.5, 0.5, truth.ndim)
        distance = np.linalg.norm((places - place) * aspects, axis=-1)
        discs += (radius - distance + 0.5).clip(0, 1)
        spread[distance < 4 * radius + 3] = 1
    return contrast * max(1, 30 / information) ** 0.3 * level * discs


@dataclass
class Task:
    """One example; or two that differ by faint discs, and what EP keeps of those."""

    examples: list[Example]
    discs: NDArray | None = None
    kept_by_ep: float = 0.0
    stiffness: float = 0.0  # a force's norm over that of the change it makes, once that is known

    @classmethod
    def of(cls, scan: Scan, truth: NDArray, settings: Settings, discs: NDArray | None) -> "Task":
        """Return that of a ``scan``, with those ``discs`` if there are any."""
        if discs is None or not discs.any():
            return cls([Example.of(scan, truth, settings)])
        shadows = line_integrals(discs, scan.pixel_size, scan.geometry, refine=True).astype("f4")
        scans = [scan.changed(sinogram=scan.sinogram + sign * shadows) for sign in (1, -1)]
        baseline = Settings(
            method="ep",
            backend="native",
            model_error=coherent_error(rays_of(scan)),
            noise_filter=settings.noise_filter,
        )
        ep = iterative_method(baseline.with_preset())
        bright, dark = (ep.solve(*as_one_problem(one)).picture for one in scans)
        kept = float(np.vdot((bright - dark).ravel(), discs.ravel()) / np.vdot(discs, discs) / 2)
        examples = [
            Example.of(scans[0], truth + discs, settings),
            Example.of(scans[1], truth - discs, settings),
        ]
        # Both must have one cost, whatever the discs do to their features.
        examples[1].features = examples[0].features
        return cls(examples, discs, kept)

    def _disc_term(self, contrast: float) -> tuple[float, NDArray]:
        """Return the loss for keeping less than that share of EP's, and its gradient by picture."""
        errors = np.array([one.error for one in self.examples])
        if self.discs is None:
            return 0.0, 0 * errors
        unit = max(self.kept_by_ep, SMALLEST_CONTRAST)
        probe = (
            np.reshape([self.discs, -self.discs], errors.shape)
            / np.vdot(self.discs, self.discs)
            / 2
        )
        shortfall = max(contrast * self.kept_by_ep - 1 - float(np.vdot(errors, probe)), 0) / unit
        return LESION_WEIGHT * shortfall**2, -2 * LESION_WEIGHT * shortfall / unit * probe

    def visit(self, bank: FilterBank, steps: int, contrast: float) -> tuple[float, Arrays]:
        """Return the loss, which begins with the logarithm of the RMSE, and its gradient."""
        examples = self.examples
        if not self.stiffness:
            for one in examples:
                one.visit(bank, 0.0, 0 * one.truth, steps)
            scales = examples[0].model.scales
            self.stiffness = scales.information**0.7 / scales.attenuation**2
        for one in examples:
            one.prepare()
        size = float(np.linalg.norm([one.error for one in examples]))
        pulls = self._disc_term(contrast)[1]
        share = size * float(np.linalg.norm(pulls))  # over the RMSE's gradient
        pulls /= max(1, share / LARGEST_PULL)
        nudge = self.stiffness * NUDGE * size**2 / math.hypot(1, min(share, LARGEST_PULL))
        parts = [
            one.visit(bank, nudge / size**2, nudge * pull, steps)
            for one, pull in zip(examples, pulls, strict=True)
        ]
        gradient = {
            name: np.sum(
                [
                    force[name] / nudge + STIFFNESS_WEIGHT * slow[name] / len(parts)
                    for force, slow in parts
                ],
                axis=0,
            )
            for name in parts[0][0]
        }
        factor = float(
            np.clip(NUDGE / (np.mean([one.distance for one in examples]) + 1e-9), 0.2, 2)
        )
        self.stiffness *= factor
        for one in examples:
            one.scale_distance(NUDGE_KEPT * factor)
        squares = np.mean([one.error[one.mask] ** 2 for one in examples])
        return math.log(squares) / 2 + self._disc_term(contrast)[0], gradient


def train_adaptive(
    pairs: Sequence[tuple[Scan, NDArray]],
    settings: Settings,
    start: FilterBank,
    iterations: int,
    keep_lesions: bool,
    *,
    learning_rate: float = 0.002,
    steps: int = 50,
    lesions: Lesions = LESIONS,
    contrast: float = CONTRAST,
    checkpoint: PathLike | None = None,
    callback: Callable[[int, float], object] | None = None,
) -> TaskResult:
    """Train a bank from `with_copies`. The options are those of `train_for_task`."""
    whole("iterations", iterations, 0)
    positive("learning_rate", learning_rate)
    if not pairs:
        raise ValueError("pairs holds no scan")
    record = {
        "model": "task-driven, two layers",
        "start": dict(start.training),
        "examples": len(pairs),
        "iterations": iterations,
        "learning_rate": learning_rate,
        "steps": whole("steps", steps),
        "lesions": keep_lesions and lesions,
    }
    record |= {} if contrast == RELEASED_CONTRAST else {"contrast": positive("contrast", contrast)}
    descent = MixedDescent(
        replace(start, refinement=settings.refinement or start.refinement, training=record)
    )
    tasks = list[Task]()
    for index, (scan, truth) in enumerate(pairs):
        truth = truth_of(scan, truth)
        with_discs = sum(task.discs is not None for task in tasks)
        has_discs = keep_lesions and LESION_PERIOD * with_discs <= index
        discs = _discs(scan, truth, lesions, np.random.default_rng(index)) if has_discs else None
        tasks.append(Task.of(scan, truth, settings, discs))
    saver = None
    if checkpoint is not None:
        data = [scan.sinogram for scan, _ in pairs]
        job = record | {"start": digested(*start.arrays.values())}
        saver = Checkpoint(checkpoint, job, fingerprint(record, *start.arrays.values(), *data))
    schedule = Visits(iterations, learning_rate, steps, contrast)
    return descended(descent, tasks, schedule, saver, callback)


class Visits(NamedTuple):
    """How many there are, their learning rate, the solver's steps in each, and `CONTRAST`."""

    total: int
    learning_rate: float
    steps: int
    contrast: float = CONTRAST


@single_threaded_blas()
def descended(
    descent: MixedDescent,
    tasks: Sequence[Task],
    visits: Visits,
    saver: Checkpoint | None,
    callback: Callable[[int, float], object] | None,
) -> TaskResult:
    """Visit the ``tasks`` in turn, from where a ``saver`` has stopped, with a step after each."""
    examples, losses = [one for task in tasks for one in task.examples], []
    if saver is not None and (saved := saver.load()):
        descent.restore(saved)
        losses = saved["losses"].tolist()
        for index, example in enumerate(examples):
            example.images = saved[f"images {index}"].reshape(example.images.shape)
        for task, stiffness in zip(tasks, saved["stiffness"].tolist(), strict=True):
            task.stiffness = stiffness
    for done in range(len(losses), visits.total):
        task = tasks[done % len(tasks)]
        loss, gradient = task.visit(descent.bank(), visits.steps, visits.contrast)
        rate = visits.learning_rate * (1 + math.cos(math.pi * done / visits.total)) / 2
        descent.step(gradient, rate * min(1, (done + 1) / min(30, len(tasks))), done)
        losses.append(loss)
        if saver is not None and (saver.due or done + 1 == visits.total):
            images = {f"images {index}": one.images for index, one in enumerate(examples)}
            stiffness = [task.stiffness for task in tasks]
            saver.save({**descent.state(), **images, "losses": losses, "stiffness": stiffness})
        if callback is not None:
            callback(done + 1, loss)
    return TaskResult(descent.bank(), np.array(losses))
