"""Task-driven training for CT: the examples are scans with a known image."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import finite, positive
from odl_caol.checkpoints.archive import (
    FORMAT,
    VERSION,
    add_to_job,
    holds_checkpoint,
    training_model,
    with_either,
)
from odl_caol.checkpoints.models import Model
from odl_caol.ct.compat import version1
from odl_caol.ct.compat.fields import rays_of, setup_of
from odl_caol.ct.geometry.grids import circle_mask, from_xy, to_xy
from odl_caol.ct.methods.model import typical_attenuation
from odl_caol.ct.methods.parameters import SMOOTH_RULE, bank_factors, object_attenuation
from odl_caol.ct.methods.priors import Regularizer
from odl_caol.ct.methods.schedules import Descent, Stage
from odl_caol.ct.run.backends import ray_transform
from odl_caol.ct.run.presets import PLAIN_VIEWS_PER_SUBSET
from odl_caol.ct.run.record import describe_scan
from odl_caol.ct.run.settings import Settings, iterative_method
from odl_caol.ct.scans.scan import Scan
from odl_caol.ct.simulation.lesions import add_lesions
from odl_caol.ct.simulation.metrics import match_grid
from odl_caol.ct.simulation.scans import line_integrals
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.inverse.problem import plain_least_squares
from odl_caol.learning.task_driven import TaskExample, TaskResult, train_for_task
from odl_caol.machine.memory import fits_in_memory
from odl_caol.operators.resampling import area_resample
from odl_caol.storage.files import read_archive
from odl_caol.storage.records import digested
from odl_caol.training.adaptive import (
    CONTRAST,
    RELEASED_CONTRAST,
    as_one_problem,
    train_adaptive,
    truth_of,
)
from odl_caol.training.validation import Gains, gain_by_truth, gains_on_scan, rivals_of, with_gains

# In floats a pixel of the internal grid: what each example keeps, and one visit needs a filter.
FLOATS_KEPT, FLOATS_PER_FILTER = 60, 6
# Larger steps undo more of an already trained bank than a short run wins back.
FINE_TUNING_RATE = 0.002
LESIONS, LESION_PIXELS, LESION_CONTRAST = 12, 7.0, 0.03
# The start, which is EP, sets the contrast to keep; the margin covers scans not trained on.
LESION_MARGIN, LESION_WEIGHT = 0.1, 1.5
CHECKED_PERIOD = 5  # one pair in so many is kept from the training, to check the bank on
Pairs = Sequence[tuple[Scan, Any]]


def _example(scan: Scan, truth: NDArray, settings: Settings, sign: int) -> TaskExample:
    """Return one scan's problem, with bright (+1), dark (-1) or no (0) lesions added."""
    truth, discs = match_grid(truth, scan.image_shape), np.zeros(scan.image_shape)
    if sign:
        contrast = sign * LESION_CONTRAST * object_attenuation(truth)
        scan, discs = add_lesions(scan, truth, contrast, LESION_PIXELS * scan.pixel_size, LESIONS)
        truth = truth + discs
    method = iterative_method(settings)
    model = method.model(rays_of(scan).in_order())
    if model.attenuation == 0:
        raise ValueError("a training scan shows no object")
    problem, output, mask = model.fine, scan.grid, circle_mask(scan.image_shape)
    gamma, threshold = SMOOTH_RULE.weight(model.scales), SMOOTH_RULE.threshold(model.scales)
    start, grid = method.start(model).data, problem.grid

    def error_of(image: NDArray) -> NDArray:
        return (grid.resample(grid.from_odl(image), output)[0] - truth).astype(np.float64)

    # Its product with an error is the share of the lesions' contrast that was lost.
    probe = -discs / (np.vdot(discs, discs) or 1)
    allowed = np.vdot(probe, error_of(start)) - LESION_MARGIN * discs.any()

    def loss(image: NDArray) -> tuple[float, NDArray]:
        # The logarithm of the RMSE, so that easy and hard scans count alike.
        error = error_of(image)
        energy, excess = np.sum(mask * error**2), max(float(np.vdot(probe, error) - allowed), 0)
        gradient = mask * error / energy + 2 * LESION_WEIGHT * excess * probe
        value = math.log(energy / mask.sum()) / 2 + LESION_WEIGHT * excess**2
        return value, grid.to_odl(output.resample(gradient[None], grid) / model.refinement**2)

    def solve(image: NDArray, regularizer: Regularizer, steps: int) -> NDArray:
        descent = Descent(problem, regularizer, model.image(grid.from_odl(image)))
        return descent.run([Stage(steps, PLAIN_VIEWS_PER_SUBSET, is_plain=True)]).x.data

    operator = ray_transform(problem.space, model.scan.geometry, "native")
    data_fit = plain_least_squares(operator, problem.data[0], problem.weights[0])
    return TaskExample(data_fit, problem.curvature, gamma, threshold, loss, start, solve)


def _asks_for_one_layer(options: dict[str, Any]) -> bool:
    """Return whether the options, or the checkpoint that they name, are those of a single layer."""
    path = Path(options.get("checkpoint") or "")
    has_begun = path.is_file() and "values" in read_archive(path, FORMAT, VERSION)[1]
    return has_begun or bool(options.keys() & {"linear_steps", "symmetric"})


def _trained(
    pairs: Pairs,
    filters: Any,
    iterations: int,
    *,
    penalty: str | None = None,
    refinement: float | None = None,
    model_error: float | None = None,
    keep_lesions: bool = True,
    **options: Any,
) -> TaskResult:
    began = training_model(Path(options.get("checkpoint") or ""))
    is_earlier = began < Model.FILTERED and "contrast" not in options
    banks_of = began if is_earlier else max(began, Model.FILTERED)
    settings = Settings(
        preset="best",
        backend="native",
        filters=filters,
        penalty=penalty,
        refinement=refinement,
        model_error=model_error,
        noise_filter=not is_earlier,
    ).with_preset(plain=filters is not None or _asks_for_one_layer(options), earlier=banks_of)
    bank, factor = as_bank(settings.filters), iterative_method(settings).refinement
    is_3d = len(bank.filter_shape) == 3 and bank.laws is not None
    if any(
        scan.is_stack != is_3d or scan.z_grid or (is_3d and not scan.row_pitch) for scan, _ in pairs
    ):
        raise ValueError(
            "training needs single slices: take them from scan.slices(). For the 3-D filters "
            '"volume" it needs stacks with a row_pitch.'
        )
    count = len(bank.weights) * (4 if options.get("symmetric") else 1)
    pixels = [math.prod(scan.image_shape) * factor**2 for scan, _ in pairs]
    size = 4 * (FLOATS_KEPT * sum(pixels) + FLOATS_PER_FILTER * count * max(pixels, default=0))
    fits_in_memory(f"training on {len(pairs)} scans", size)
    pairs = list(pairs)
    if any(np.ma.is_masked(truth) for _, truth in pairs):
        warnings.warn("the masks of the true images are ignored: a scan sees all", stacklevel=5)
    pairs = [(scan, finite("the true image", truth, real=True)) for scan, truth in pairs]
    for number, (scan, truth) in enumerate(pairs):
        rays = digested(scan.sinogram, scan.weights, scan.geometry.angles)
        example = {"truth": digested(truth), **describe_scan(setup_of(scan)), "rays": rays}
        add_to_job(options.get("checkpoint"), **{f"example {number}": example})
    model = {"refinement": refinement, "model_error": model_error, "keep_lesions": keep_lesions}
    add_to_job(options.get("checkpoint"), **model)
    if bank.laws is not None:
        if began < Model.SETTLED:
            message = "an earlier release's solver began this training, and today's goes on with it"
            warnings.warn(message, stacklevel=5)
        options.setdefault("contrast", RELEASED_CONTRAST if is_earlier else CONTRAST)
        return train_adaptive(pairs, settings, bank, iterations, keep_lesions, **options)
    examples = [
        _example(scan, truth, settings, keep_lesions * (-1) ** index)
        for index, (scan, truth) in enumerate(pairs)
    ]
    weight, threshold = bank_factors(bank)
    start = replace(
        bank,
        kernels=to_xy(bank.kernels),
        weights=weight * bank.weights,
        thresholds=threshold * bank.thresholds,
    )
    if bank.penalty is not None:
        options.setdefault("learning_rate", FINE_TUNING_RATE)
    result = train_for_task(start, examples, iterations, penalty=settings.penalty, **options)
    trained: FilterBank = replace(
        result.filters, kernels=from_xy(result.filters.kernels), refinement=settings.refinement
    )
    return replace(result, filters=trained)


def _trained_and_checked(
    pairs: Pairs, filters: Any, iterations: int, validation: Pairs | None = None, **options: Any
) -> tuple[TaskResult, Gains]:
    pairs = list(pairs)
    if validation is None:  # a training that an earlier release began goes on with all its pairs
        is_new = training_model(Path(options.get("checkpoint") or "")) >= Model.CAUTIOUS
        kept = range(CHECKED_PERIOD - 1, len(pairs) * is_new, CHECKED_PERIOD)
        validation = [pairs[index] for index in kept]
        pairs = [pair for index, pair in enumerate(pairs) if index not in kept]
    cases = [
        (as_one_problem(scan), truth_of(scan, truth), circle_mask(scan.image_shape))
        for scan, truth in validation
    ]
    result = _trained(pairs, filters, iterations, **options)
    if not cases:
        return result, {}
    return result, {"on held-out images": gain_by_truth(cases, rivals_of(result.filters, "best"))}


@holds_checkpoint
def train_on_scans(
    pairs: Pairs,
    filters: Any = None,
    iterations: int = 200,
    *,
    penalty: str | None = None,
    refinement: float | None = None,
    model_error: float | None = None,
    keep_lesions: bool = True,
    validation: Pairs | None = None,
    **options: Any,
) -> TaskResult:
    """Train a bank for ``preset="best"`` on pairs of a scan and its true picture in 1/mm.

    The loss is the logarithm of each scan's RMSE.

    Parameters
    ----------
    pairs
        Single slices; or stacks with a ``row_pitch``, for the 3-D bank ``"volume"``.
    filters
        The start. By default the shipped ``"best"``, whose two layers and laws are all trained. A
        bank from `learn_filters`, or ``"task"``, is trained as a single layer.
    iterations
        Each visits one scan, in turn.
    penalty, refinement, model_error
        As in `Settings`.
    keep_lesions
        The RMSE alone would erase faint detail. This adds faint discs, and a penalty for keeping
        clearly less of their contrast than EP does.
    validation
        Further pairs, on which the bank is checked against the shipped one. By default every fifth
        of the ``pairs`` is kept for that. There is a warning if it is no better, or unchecked.
    **options
        Those of `train_for_task`.

    Returns
    -------
    TaskResult
        The bank, whose ``training["gain"]`` has that check's result, and each iteration's loss.
    """
    options |= {"penalty": penalty, "refinement": refinement, "model_error": model_error}
    options["keep_lesions"] = keep_lesions
    return with_gains(*_trained_and_checked(pairs, filters, iterations, validation, **options))


def _noise_by_level(scan: Scan) -> tuple[NDArray, NDArray]:
    """Return line integrals, and the logarithm of the scan's typical weight at each."""
    usable = scan.weights > 0
    order = np.argsort(scan.sinogram[usable])
    groups = np.array_split(order, min(64, len(order)))
    levels, weights = scan.sinogram[usable], np.log(scan.weights[usable])
    medians = np.array([[np.median(levels[group]), np.median(weights[group])] for group in groups])
    return medians[:, 0], medians[:, 1]


def _simulated_pairs(
    images: Sequence[Any], scan: Scan, pixel_sizes: Sequence[float | None] | None, seed: int
) -> list[tuple[Scan, NDArray]]:
    scan = scan.slices()[len(scan.slices()) // 2]
    attenuation = typical_attenuation(rays_of(scan).row(0).in_order()) or 0.0
    levels, log_weights = _noise_by_level(scan)
    width, rng = max(scan.image_shape) * scan.pixel_size, np.random.default_rng(seed)
    pairs = []
    for index, (image, size) in enumerate(
        zip(images, pixel_sizes or [None] * len(images), strict=True)
    ):
        image = finite(f"image {index}", image, real=True)
        if image.ndim != 2 or not object_attenuation(image) > 0:
            raise ValueError(
                f"image {index} must be 2-D and show an object, got the shape {image.shape}"
            )
        image = image.clip(0) * (attenuation / object_attenuation(image))
        size = width / max(image.shape) if size is None else positive("each pixel size", size)
        clean = line_integrals(image, size, scan.geometry, refine=scan.pixel_size < 1.99 * size)
        weights = np.exp(np.interp(clean, levels, log_weights))
        noisy = clean + rng.standard_normal(clean.shape) / np.sqrt(weights)
        grid = {"image_shape": scan.image_shape, "pixel_size": scan.pixel_size}
        truth = area_resample(image, scan.image_shape, scan.pixel_size / size)
        pairs.append((Scan(noisy, scan.geometry, weights=weights, **grid), truth))
    return pairs


@holds_checkpoint
def train_for_scan(
    images: Sequence[Any],
    scan: Scan,
    filters: Any = None,
    iterations: int = 200,
    *,
    pixel_sizes: Sequence[float | None] | None = None,
    seed: int = 0,
    view_step: int = 1,
    **options: Any,
) -> TaskResult:
    """Train a bank on images like those that a scan shows, for its geometry and its noise.

    Only the scan's geometry, image grid, noise and typical attenuation are used. Each image is
    scaled to that attenuation, so its units do not matter, and scanned in simulation. An image
    without a pixel size in mm is taken to span the scan's image. The bank is for every
    ``view_step``-th view. It is checked on the scan's own views, which shows whether it has learned
    the look of its images; the more views are unused, the surer that is. For the other parameters
    see `train_on_scans`.
    """
    add_to_job(options.get("checkpoint"), seed=seed)

    def train(like: Scan) -> TaskResult:
        sparse = like if view_step == 1 else like.every_nth_view(view_step)
        pairs = _simulated_pairs(images, sparse, pixel_sizes, seed)
        result, gains = _trained_and_checked(pairs, filters, iterations, **options)
        row = like.slices()[like.slice_count // 2]
        return with_gains(
            result, gains | gains_on_scan(row, view_step, rivals_of(result.filters, "best"))
        )

    return with_either(train, scan, lambda: version1.as_released(scan))
