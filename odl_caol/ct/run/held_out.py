"""How well an image predicts views that it was not made from, and the strength that does best."""

import math
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from odl_caol._spaces import Element, element_of
from odl_caol.ct.data.slab import SAME_ANGLE, Slab
from odl_caol.ct.methods.model import ScanModel
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.preprocess.corrections import Corrections, corrected
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.run.image_error import FEWEST_SPARE_VIEWS, relative_error
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.kernels.arrays import to_numpy
from odl_caol.kernels.runtime import single_threaded_blas

# Every sixth view is left out, from the second on and then from the fifth.
PERIOD, FIRSTS = 6, (1, 4)
WIDEST_STEP = 3  # factors of 2 from the rule's strength
# Specks of noise spoil an image but hardly change its views, so a weaker penalty must do that well.
CLEARLY_BETTER = 0.96


class HeldOutViews:
    """One slice under one method, on a grid that covers its object."""

    def __init__(self, row: Slab, settings: Settings, view_step: int = 1) -> None:
        scan = corrected(row.every_nth_view(view_step), settings.wanted_corrections)
        if scan.geometry.views < 2 * PERIOD:
            raise ValueError(
                f"leaving views out needs {2 * PERIOD} or more, got {scan.geometry.views}"
            )
        model = ScanModel(scan.stacked())
        if model.attenuation == 0:
            raise ValueError("the slice that views are left out of shows no object")
        self.scan, self._model = scan.changed(image_shape=model.coarse_grid.shape), model
        self._row, self._settings = row, settings.with_preset().placed(scan)
        self._scores = cache(self._left_out_scores)

    def _solved(self, scan: Slab, unseen: Slab, strength: float) -> tuple[Problem, Element]:
        """Return the problem of the unseen views, and the image of the others."""
        with single_threaded_blas():
            method = method_of(replace(self._settings, strength=strength))
            picture = to_numpy(method.solve(scan).picture)
        projectors = Projectors(unseen.geometry, 1, scan.grid)
        problem = Problem(unseen.stacked(), self._model.variance, projectors)
        return problem, element_of(problem.space, scan.grid.to_odl(picture))

    def _left_out_scores(self, strength: float) -> tuple[NDArray, int]:
        """Return the left-out rays' errors over their noise, and how many have a weight."""
        scan, scores, count = self.scan, [], 0
        for first in FIRSTS:
            left_out = np.arange(scan.geometry.views) % PERIOD == first
            problem, x = self._solved(scan.take(~left_out), scan.take(left_out), strength)
            scores.append((problem.weights**0.5 * problem.residual(x))[0].astype(np.float64))
            count += int(np.count_nonzero(problem.weights))
        return np.concatenate(scores), count

    def misfit(self) -> float:
        """Return the root mean square of the left-out rays' errors, over their noise."""
        scores, count = self._scores(self.strength)
        return math.sqrt(np.sum(scores**2) / count)

    def image_error(self) -> float:
        """Return the image's relative error, by the views that the view step leaves unused."""
        whole = corrected(self._row, Corrections.of(False))
        gaps = np.abs(whole.geometry.angles[:, None] - self.scan.geometry.angles).min(axis=1)
        if np.sum(gaps > SAME_ANGLE) < FEWEST_SPARE_VIEWS:
            raise ValueError(
                f"the image's error needs a view step that leaves {FEWEST_SPARE_VIEWS} views unused"
            )
        spare = whole.take(np.flatnonzero(gaps > SAME_ANGLE))
        problem, x = self._solved(self.scan, spare, self.strength)
        return relative_error(spare, problem.data_term.operator(x).data[0])

    @cached_property
    def strength(self) -> float:
        """The given strength, or for ``"auto"`` that whose image has the least error.

        By Parseval's theorem, that error is the left-out residual under the ramp, but for noise.
        """
        if self._settings.strength != "auto":
            return self._settings.strength

        def error(step: int) -> float:
            scores = self._scores(2.0**step)[0]
            power = np.sum(scipy.fft.dct(scores, norm="ortho") ** 2, axis=0)
            return float(power @ np.arange(len(power)))

        for direction, share in (1, 1.0), (-1, CLEARLY_BETTER):
            step = 0
            while abs(step) < WIDEST_STEP and error(step + direction) < error(step):
                step += direction
            if error(step) < share * error(0):
                return 2.0**step
        return 1.0
