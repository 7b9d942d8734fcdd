"""Solving the same slab of several scans together, under filters that reach across them.

Each image keeps its own data term and spatial prior. A log penalty acts on the spatial
differences of what each high-pass filter across the scans gives, and weighs more the less that
filter responds to the first images. It hardly grows at a strong edge, so a feature that only one
scan has stays there.

The constants were tuned on simulated series, from the seed 100 on of ``benchmarks/series.py``.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.data.setup import Image
from odl_caol.ct.data.shared import Subproblem
from odl_caol.ct.geometry.grids import ZGrid
from odl_caol.ct.methods.channel_filters import (
    TAPS,
    ChannelFilters,
    edges_of,
    gains_of,
    groups_of,
    likeness_of,
)
from odl_caol.ct.methods.features import appearance, features_of
from odl_caol.ct.methods.joint_problem import JointDescent, JointProblem
from odl_caol.ct.methods.method import (
    SOFTER_DELTA,
    IterativeMethod,
    Method,
    Solution,
)
from odl_caol.ct.methods.model import ScanModel
from odl_caol.ct.methods.parameters import DataScales, PowerLaw, Rule
from odl_caol.ct.methods.priors import AdaptivePrior, EdgePrior, Prior, Regularizer, SmoothPrior
from odl_caol.ct.methods.schedules import StepCallback
from odl_caol.feedback.stages import log_trial
from odl_caol.filters.bank import FilterBank
from odl_caol.functionals.multichannel import MultichannelRegularizer
from odl_caol.kernels.arrays import Array
from odl_caol.spaces.elements import Element, element_of

# The length of the gradient at each corner of a square of four pixels.
GRADIENT = FilterBank(
    np.array([[[1, -1], [0, 0]], [[1, 0], [-1, 0]], [[0, 0], [1, -1]], [[0, 1], [0, -1]]]) / 2,
    mixing=[[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 0, 1], [0, 1, 1, 0]],
)
# The weight is that of a filter with the usual response, and falls as one over the response.
ACROSS = Rule(PowerLaw(100, 0.25, 0.0), PowerLaw(0.047, 0.0, 0.0))
# The powers of a filter's places that divide its weight. The first filter sees a trend, which adds
# up along a series, and the second a bend.
SHARING = np.array([1.6, 0.5])
LEAST_RESPONSE, USUAL_RESPONSE = 0.02, 0.1
# The share of its weight that a spatial prior keeps, within a range of the information.
OWN_SHARE, OWN_INFORMATION = PowerLaw(0.7, 0.2, 0.0), (1.0, 100.0)
# What the pixel grid misses is the same in all scans, so that their rays do not average it away.
SHARED_ERROR = 1.5
# Of EP's weight in the joint start. Its own is slight, so that each image takes the others' detail.
START_OWN, START_ACROSS = 0.05, 0.22
SHOWS_AN_OBJECT = 0.3  # the mean of the rays over their noise


def on_one_grid(models: Sequence[ScanModel]) -> list[ScanModel]:
    """Return the ``models`` on a grid that covers the object of each."""
    grids = [one.coarse_grid for one in models]
    shape = tuple(np.max([one.shape for one in grids], axis=0).tolist())
    z_grid = reduce(ZGrid.covering, (one.z_grid for one in grids))
    return [one.covering(replace(grids[0], shape=shape, z_grid=z_grid)) for one in models]


def _begun(
    method: IterativeMethod, image: Image, wholes: Iterable[ScanModel]
) -> list[tuple[ScanModel, Array]]:
    """Return each scan's model of an ``image`` on one grid, and its own first image."""
    models = on_one_grid(list(wholes))
    if image.center:
        models = [method.of_region(one, image) for one in models]
    begun = map(replace(method, adapts_grid=False).begin, method.on_wide_pixels(*models))
    return [(model, x.data) for model, x, _ in begun]


def _mean_scales(models: Sequence[ScanModel], filters: ChannelFilters) -> DataScales:
    """Return those of a typical scan, for images over their gains."""
    information = math.exp(np.mean([math.log(one.scales.information) for one in models]))
    attenuation = float(np.mean([one.attenuation for one in models] / filters.gains))
    return replace(models[0].scales, information=information, attenuation=attenuation)


def _joint_start(
    method: IterativeMethod,
    models: Sequence[ScanModel],
    images: list[Array],
    callback: StepCallback | None,
) -> tuple[Element, ChannelFilters]:
    """Return the ``images`` after some steps under a convex prior, and the filters they teach."""
    filters = ChannelFilters.differences(gains_of(images))
    joint, scales = JointProblem([one.fine for one in models]), _mean_scales(models, filters)
    x = joint.joined(images)
    images.clear()  # a volume has no memory to spare
    terms = [
        EdgePrior().scaled(one.scales, START_OWN, SOFTER_DELTA).regularizer(one.fine, one.scales)
        for one in models
    ]
    sharing = SHARING[: len(filters.responses)] - SHARING[-1]
    for weight in (START_ACROSS / filters.places**sharing).tolist():
        prior = EdgePrior().scaled(scales, weight, SOFTER_DELTA)
        terms += [prior.regularizer(models[0].fine, scales)] * filters.places
    rows = np.vstack([np.eye(len(models)), filters.rows])
    regularizer = MultichannelRegularizer(joint.space, rows, terms)
    JointDescent(joint, regularizer, x, callback).run([method.schedule.start])
    return x, ChannelFilters.learned(list(x.data), filters.gains)


def _own_prior(
    method: IterativeMethod, model: ScanModel, image: Array, gain: float, share: float
) -> tuple[ScanModel, Prior]:
    """Return a scan's model and spatial prior, for its ``image`` from the joint start.

    The others raise its information by a ``gain``. The more they do, the nearer its prior's weight
    comes to a ``share`` of its own, so that a scan which outweighs them keeps its own model.
    """
    features, helped = None, math.log(gain, TAPS)
    if isinstance(method.prior, AdaptivePrior):
        traits, x = model.shared.traits, element_of(model.fine.space, image)
        features = features_of(model, traits.appearance if traits else appearance(model, x), gain)
    model, prior = method.under_laws(model, features)
    if method.model_error is None:
        model = replace(model, model_error=SHARED_ERROR**helped * model.model_error)
    strength = prior.strength * (1 if prior.has_given_weight else share**helped)
    return model, replace(prior, strength=strength)  # type: ignore[type-var]


def _across(
    prior: Prior, model: ScanModel, scales: DataScales, filters: ChannelFilters
) -> list[Regularizer]:
    """Return a term for each of the ``filters``' rows."""
    terms, alpha = [], ACROSS.threshold(scales) ** 2 / 2
    shares = USUAL_RESPONSE / filters.responses.clip(LEAST_RESPONSE)
    shares /= filters.places ** SHARING[: len(shares)]
    for share in shares.tolist():
        own = SmoothPrior(GRADIENT, "log", prior.strength, share * ACROSS.weight(scales), alpha)
        terms += [own.regularizer(model.fine, scales)] * filters.places
    return terms


def _joint_solutions(
    method: IterativeMethod,
    slabs: Sequence[Subproblem],
    begun: list[tuple[ScanModel, Array]],
    callback: StepCallback | None,
) -> list[Solution]:
    models, images = map(list, zip(*begun, strict=True))
    begun.clear()
    x, filters = _joint_start(method, models, images, callback)
    count, scales = len(models), _mean_scales(models, filters)
    share = OWN_SHARE(replace(scales, information=np.clip(scales.information, *OWN_INFORMATION)))
    priors, information = [], [one.scales.information for one in models]
    for index, image in enumerate(x.data):
        gain = min(sum(information) / information[index], TAPS)
        models[index], prior = _own_prior(method, models[index], image, gain, float(share))
        priors.append(prior)
    terms = [one.regularizer(its.fine, its.scales) for one, its in zip(priors, models, strict=True)]
    terms += _across(method.prior, models[0], scales, filters)
    rows = np.vstack([np.eye(count), filters.rows])
    joint = JointProblem([one.fine for one in models])
    descent = JointDescent(joint, MultichannelRegularizer(joint.space, rows, terms), x, callback)
    error, least = scales.likely_error, min(one.least_norm for one in models)
    history = descent.run(method.schedule.stages, method.options, error, least).history
    del descent, terms
    learned = {"joined": count, "channel_filters": filters.filters.round(4).tolist()}
    parts = zip(slabs, models, joint.parts(x), priors, strict=True)
    return [
        method.solution(slab.rays, model, image, prior.parameters(model.scales) | learned, history)
        for slab, model, image, prior in parts
    ]


def _shows_an_object(slab: Subproblem) -> bool:
    by_cell = np.mean(slab.rays.values * slab.rays.weights**0.5, axis=1)
    return float(abs(by_cell).mean()) > SHOWS_AN_OBJECT


def _apart(others: int, likeness: float) -> Finding:
    them = "the other" if others == 1 else f"{others} of the others"
    return Finding(
        "apart",
        f"it does not show the same object as {them}, or not in the same place: their edges "
        f"correlate by {likeness:.2f} at most. So they are solved apart.",
        {"correlation": round(likeness, 3)},
    )


def solve_together(
    method: Method, slabs: Sequence[Subproblem], callback: StepCallback | None = None
) -> list[Solution]:
    """Return the solution of each of the ``slabs``. Those that show one object help each other."""
    if len(slabs) == 1 or not isinstance(method, IterativeMethod):
        return [method.solve(*slab, callback) for slab in slabs]
    solutions = dict[int, Solution]()
    likeness = np.eye(len(slabs))
    with method.solving(callback) as tell:
        models = {index: method.model(*slab) for index, slab in enumerate(slabs)}
        shown = [index for index, model in models.items() if model.attenuation > 0]
        if len(shown) > 1:
            image = slabs[0].rays.image
            begun = dict(zip(shown, _begun(method, image, map(models.pop, shown)), strict=True))
            likeness[np.ix_(shown, shown)] = likeness_of(edges_of([x for _, x in begun.values()]))
        log_trial("one object", "least correlation of the edges", likeness.min())
        for group in (groups := groups_of(likeness)):
            if len(group) > 1:
                members, firsts = [slabs[one] for one in group], [begun.pop(one) for one in group]
                found = _joint_solutions(method, members, firsts, tell)
                solutions |= zip(group, found, strict=True)
    is_told = len(groups) > 1 and any(map(_shows_an_object, slabs))  # in air, no edges agree
    for group in groups:
        rest = np.delete(likeness, group, axis=1)
        for index in group:
            solution = solutions.get(index) or method.solve(*slabs[index], callback)
            if is_told and (group is not groups[0] or len(group) == 1):
                solution = replace(solution, findings=(_apart(rest.shape[1], rest[index].max()),))
            solutions[index] = solution
    return [solutions[index] for index in range(len(slabs))]
