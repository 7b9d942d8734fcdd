"""Training a bank on the scan itself, for the error that views which are left out show.

The gradient is found as in `adaptive`, from two images that are nudged to and fro. A few steps move
each term's weight and threshold. A stack has enough rays to move the filters too.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.data.shared import Subproblem
from odl_caol.ct.methods import left_out
from odl_caol.ct.methods.method import SURVEY
from odl_caol.ct.methods.priors import AdaptivePrior
from odl_caol.ct.methods.schedules import Descent, Stage
from odl_caol.ct.run.dispatch import trial_slabs
from odl_caol.ct.run.held_out import HeldOutViews
from odl_caol.ct.run.presets import PRESETS
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.settings import Settings, iterative_method
from odl_caol.feedback.stages import log_trial, stage
from odl_caol.filters.bank import FilterBank, as_bank
from odl_caol.functionals.smooth import SmoothFunctional
from odl_caol.kernels.runtime import single_threaded_blas
from odl_caol.learning.mixed_descent import COPIES, Arrays, MixedDescent, cost_gradient
from odl_caol.spaces.elements import Element, element_of

TRAINING_FOLDS, JUDGING_FOLD = (0, 3), 5
FEWEST_VIEWS, MOST_SLICES = 4 * left_out.PERIOD, 4
VISITS, STEPS = 8, 20
# A visit's step in the logarithms of single terms, of all at once, and in the filters.
TERM_RATE, SHARED_RATE, FILTER_RATE, MEAN_SHARE = 0.15, 0.2, 0.012, 0.4
NUDGE = 1e-3  # the two images' distance from their mean, over the object's attenuation
TILE = 256  # pixels, which bounds the memory of the filters' responses


def _tiled_gradient(bank: FilterBank, picture: NDArray) -> Arrays:
    cuts = [np.array_split(np.arange(size), math.ceil(size / TILE)) for size in picture.shape[-2:]]
    parts = [
        cost_gradient(bank, np.ascontiguousarray(picture[..., rows[:, None], columns]), "symmetric")
        for rows, columns in itertools.product(*cuts)
    ]
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}


def _linear(force: Element) -> SmoothFunctional:
    return SmoothFunctional(force.space, force.inner, lambda _: force)


class _Fold:
    """A slab without some of its views, and its image."""

    def __init__(self, slab: Subproblem, settings: Settings, fold: int) -> None:
        method = replace(iterative_method(settings), schedule=SURVEY, backend="native", device=None)
        model, _, features = method.begin(method.model(*slab))
        model, prior = method.under_laws(model, features)
        assert isinstance(prior, AdaptivePrior)
        kept, unseen = left_out.split(np.arange(slab.rays.geometry.views), fold)
        self._prior, self._model = prior, model.of_views(kept)
        self._unseen = (
            replace(
                model,
                scan=left_out.as_pixels_see(model.scan),
                inside=model.inside and left_out.as_pixels_see(model.inside),
            )
            .of_views(unseen)
            .fine
        )
        self._x = method.start(self._model)
        # A force's norm over that of the change it makes.
        self._stiffness = 4 * model.scales.information**0.7 / model.attenuation**2
        self._steps = 2 * STEPS

    def gradient(self, kernels: NDArray, logarithms: NDArray) -> Arrays:
        """Return that of the error's logarithm, for other filters and factors on the terms."""
        weights, thresholds = np.exp(logarithms).repeat(COPIES, axis=1)
        bank = replace(
            self._prior.bank,
            kernels=kernels,
            weights=weights * self._prior.bank.weights,
            thresholds=thresholds * self._prior.bank.thresholds,
        )
        model, unseen, x = self._model, self._unseen, self._x
        problem, level = model.fine, model.attenuation
        regularizer = replace(self._prior, bank=bank).regularizer(problem, model.scales)
        Descent(problem, regularizer, x).run([Stage(self._steps)])
        self._steps, roots = STEPS, unseen.weights**0.5
        scores = roots * unseen.residual(x)
        error, slopes = left_out.image_error(scores), left_out.ramp_filtered(scores)
        pull = -unseen.plain_term.back_projected(roots * slopes) / problem.per_area
        distance = NUDGE * level * math.sqrt(pull.size)
        nudge = self._stiffness * distance / (np.linalg.norm(pull) or 1)
        parts = []
        pictures = []
        for sign in (1, -1):
            force = element_of(x.space, (sign * nudge * problem.per_area * pull).astype("f4"))
            term = _linear(force)
            moved = Descent(problem, regularizer, x.copy(), extra=term).run([Stage(STEPS)]).x
            pictures.append(problem.grid.from_odl(moved.data))
            parts.append(
                _tiled_gradient(bank, pictures[-1][0 if problem.grid.is_slice else ...] / level)
            )
        found = np.linalg.norm(pictures[0] - pictures[1]) / 2
        self._stiffness *= float(np.clip(distance / (found or 1), 0.2, 3))
        return {
            name: (parts[0][name] - parts[1][name]) / (2 * nudge * error or 1) for name in parts[0]
        }


def _trained(slabs: Sequence[Subproblem], settings: Settings) -> FilterBank:
    start = as_bank(settings.filters)
    learns_filters = len(slabs) > 1 or slabs[0].rays.setup.rows > 1
    pairs = itertools.islice(
        zip(itertools.cycle(slabs), itertools.cycle(TRAINING_FOLDS)), max(len(slabs), 2)
    )
    folds, filters = [_Fold(slab, settings, fold) for slab, fold in pairs], MixedDescent(start)
    logarithms, mean = np.zeros((2, 2, len(start.weights) // COPIES))
    squares, visits = np.zeros(2), max(VISITS, 3 * len(folds))
    for done, fold in zip(range(visits), itertools.cycle(folds)):
        gradient = fold.gradient(filters.bank().kernels, logarithms)
        by_term = gradient["factors"].reshape(*logarithms.shape, COPIES).sum(axis=-1)
        mean += max(MEAN_SHARE, 1 / (done + 1)) * (by_term - mean)
        squares += (
            np.array([np.mean(by_term**2), np.mean(by_term.sum(axis=1) ** 2)]) - squares
        ) / (done + 1)
        each, shared = np.sqrt(squares) + 1e-30
        decay = (1 + math.cos(math.pi * done / visits)) / 2
        logarithms -= decay * (
            TERM_RATE * mean / each + SHARED_RATE * mean.sum(axis=1, keepdims=True) / shared
        )
        # Specks and ringing hardly show in views, so no term may cost less for any response.
        logarithms[0] = logarithms[0].clip(0)
        logarithms[1] = np.maximum(logarithms[1], -logarithms[0] / 2)
        if learns_filters:
            held = {"mixing": 0 * start.mixing, "laws": 0 * start.laws}
            filters.step(gradient | held, decay * FILTER_RATE, done)
    weights, thresholds = np.exp(logarithms).repeat(COPIES, axis=1)
    return replace(
        start,
        kernels=filters.bank().kernels if learns_filters else start.kernels,
        weights=weights * start.weights,
        thresholds=thresholds * start.thresholds,
        training={"model": "adapted to a scan's own views", "start": dict(start.training)},
    )


@single_threaded_blas()
@stage("adapting the filters to the scan")
def adapted_bank(slabs: Sequence[Subproblem], settings: Settings) -> FilterBank | None:
    """Return the settings' bank trained on some slabs, if it predicts yet other views better."""
    settings = replace(settings, strength=1.0)
    slabs = [slab for slab in slabs if iterative_method(settings).model(*slab).attenuation > 0]
    if not slabs or slabs[0].rays.geometry.views < FEWEST_VIEWS:
        return None
    bank = _trained(slabs, settings)
    before, after = (
        HeldOutViews(slabs[0], replace(settings, filters=one), (JUDGING_FOLD,)).squared_error(1.0)
        for one in (settings.filters, bank)
    )
    log_trial(
        "the adapted filters", "held-out error over that of the shipped ones", after / (before or 1)
    )
    return bank if after < before else None


def adapts(given: Settings, chosen: Settings) -> bool:
    """Return whether the bank is a preset's that adapts, and no parameter speaks against it."""
    by_hand = (given.filters, given.iterations, given.initial)
    has_laws = isinstance(chosen.filters, FilterBank) and chosen.filters.laws is not None
    return PRESETS[given.preset].adapts and has_laws and all(one is None for one in by_hand)


def adapted(run: Run, given: Settings) -> Run:
    """Return a calibrated run with the scan's own bank, if its preset adapts."""
    if not adapts(given, run.settings):
        return run
    return replace(run, adapted=adapted_bank(trial_slabs(run, MOST_SLICES), run.settings))
