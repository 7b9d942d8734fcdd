"""Convex priors across several scans, under the likelihood and the solver of our own method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

import odl_caol
from odl_caol.ct.methods.joint_problem import JointDescent, JointProblem
from odl_caol.ct.methods.priors import EdgePrior
from odl_caol.ct.methods.together import on_one_grid
from odl_caol.ct.run.dispatch import trial_slabs
from odl_caol.ct.run.settings import iterative_method
from odl_caol.reconstruction import unread, unread_run

GRADIENT = np.array([[[1.0, -1], [0, 0]], [[1, 0], [-1, 0]]])


class Baselines:
    """Some slices, with their corrections. Each method takes factors on parameters from a rule."""

    def __init__(self, scans: Sequence[odl_caol.Scan], **settings: Any) -> None:
        given = odl_caol.Settings(method="ep", **settings)
        runs = [unread_run(unread(scan), given, 1).calibrated() for scan in scans]
        self._method, self._grid = iterative_method(runs[0].settings), scans[0].grid
        models = on_one_grid([self._method.model(*trial_slabs(run, 1)[0]) for run in runs])
        self._models, self._starts, _ = zip(*map(self._method.begin, models), strict=True)
        self._scales = self._models[len(scans) // 2].scales
        self._levels = np.array([one.attenuation for one in self._models])

    def _solved(self, regularizer_of: Callable[[JointProblem], Any], error: float) -> np.ndarray:
        models = [replace(one, model_error=error * one.model_error) for one in self._models]
        joint, grid = JointProblem([one.fine for one in models]), models[0].fine_grid
        x = joint.joined([one.data for one in self._starts])
        descent = JointDescent(joint, regularizer_of(joint), x)
        descent.run(self._method.schedule.stages, error=self._scales.likely_error)
        return np.array([grid.resample(grid.from_odl(one), self._grid)[0] for one in x.data])

    def _own_terms(self, weight: float, delta: float) -> list:
        return [
            EdgePrior().scaled(one.scales, weight, delta).regularizer(one.fine, one.scales)
            for one in self._models
        ]

    def _hyperbola(self, space: Any, bank: Any, weight: float, delta: float) -> Any:
        rule = EdgePrior().parameters(self._scales)
        gamma = weight * rule["beta"] * self._scales.kappa * self._models[0].fine.per_area
        alpha = (delta * rule["delta"]) ** 2 / 2
        return odl_caol.ConvolutionalRegularizer(
            space, bank, alpha, penalty="hyperbola", weights=gamma
        )

    def ep(self, weight: float, delta: float, error: float) -> np.ndarray:
        """Return each scan's image under EP alone."""
        terms = self._own_terms(weight, delta)
        return self._solved(
            lambda joint: odl_caol.MultichannelRegularizer(joint.space, np.eye(len(terms)), terms),
            error,
        )

    def ep_in_time(self, weight: float, delta: float, error: float, in_time: float) -> np.ndarray:
        """Return the images under EP, and a like term of each pixel's change between frames."""
        frames, space = np.eye(len(self._models)), self._models[0].fine.space
        change = self._hyperbola(space, [[[1.0]]], weight * in_time, delta)
        terms = self._own_terms(weight, delta) + [change] * (len(frames) - 1)
        rows = np.vstack([frames, np.diff(frames, axis=0)])
        return self._solved(
            lambda joint: odl_caol.MultichannelRegularizer(joint.space, rows, terms), error
        )

    def joint_tv(self, weight: float, delta: float, error: float) -> np.ndarray:
        """Return them under the length of all scans' gradients together, each over its level."""
        count = len(self._levels)
        kernels = np.einsum("mc,kij->mkcij", np.eye(count), GRADIENT).reshape(-1, count, 2, 2)
        bank = odl_caol.FilterBank(kernels, mixing=np.ones((1, len(kernels))))
        scales = self._scales.attenuation / self._levels

        def regularizer(joint: JointProblem) -> Any:
            # Around the circle of the scans, each of their places gives the same term.
            term = self._hyperbola(joint.space, bank, weight / count, delta)
            factors = joint.joined([np.full(joint.space.shape[1:], one) for one in scales])
            scaled = term * factors
            scaled.curvature_bound = term.curvature_bound * factors.data**2
            return scaled

        return self._solved(regularizer, error)


def tuned(
    method: Callable[..., np.ndarray],
    count: int,
    truths: np.ndarray,
    evaluations: int,
    log: Callable | None = print,
) -> np.ndarray:
    """Return a ``method``'s best images over its ``count`` factors, as the ``truths`` judge."""
    axes, trials = np.eye(count), []
    axes[:2, :2] = [[0.5, 1.0], [0.25, -1.0]]  # errors change slowly while weight x delta stays put

    def log_error(point: np.ndarray) -> float:
        images = method(*(factors := 2 ** (axes @ point)).tolist())
        trials.append((float(np.log(errors(images, truths).mean())), images))
        if log:
            log(method.__name__, factors.round(3), np.exp(trials[-1][0]))
        return trials[-1][0]

    options = {"maxfev": evaluations, "initial_tr_radius": 1.0, "final_tr_radius": 1e-3}
    scipy.optimize.minimize(log_error, np.zeros(count), method="COBYQA", options=options)
    return min(trials, key=lambda trial: trial[0])[1]


def errors(images: Sequence[Any], truths: np.ndarray) -> np.ndarray:
    """Return each image's relative error."""
    pairs = zip(images, truths, strict=True)
    return np.array([np.linalg.norm(one - true) / np.linalg.norm(true) for one, true in pairs])
