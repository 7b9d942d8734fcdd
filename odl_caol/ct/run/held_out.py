"""How well an image predicts views that it was not made from, and the strength that does best."""

import math
from dataclasses import replace

import numpy as np

from odl_caol._spaces import element_of
from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.model import ScanModel
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.preprocess.corrections import corrected
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.run.settings import Settings, method_of
from odl_caol.kernels.runtime import single_threaded_blas

# Every sixth view is left out, from the second on and then from the fifth.
PERIOD, FIRSTS = 6, (1, 4)
WIDEST_STEP = 3  # factors of 2 from the rule's strength
# A strength twice or half the rule's must lower the misfit by this share to be taken.
LEANING = 0.004


class HeldOutViews:
    """One slice, corrected once for all methods, on a grid that covers its object."""

    def __init__(self, scan: Slab, settings: Settings) -> None:
        scan = corrected(scan, settings.wanted_corrections)
        if scan.geometry.views < 2 * PERIOD:
            raise ValueError(
                f"leaving views out needs {2 * PERIOD} or more, got {scan.geometry.views}"
            )
        model = ScanModel(scan.stacked())
        if model.attenuation == 0:
            raise ValueError("the slice that views are left out of shows no object")
        self._scan, self._model = scan.changed(image_shape=model.coarse_grid.shape), model

    def misfit(self, settings: Settings) -> float:
        """Return the root mean square of the left-out rays' errors, over their noise."""
        scan, squares, count = self._scan, 0.0, 0
        for first in FIRSTS:
            left_out = np.arange(scan.geometry.views) % PERIOD == first
            with single_threaded_blas():
                picture = method_of(settings).solve(scan.take(~left_out)).picture
            unseen = scan.take(left_out).stacked()
            problem = Problem(
                unseen, self._model.variance, Projectors(unseen.geometry, 1, scan.grid)
            )
            weights = problem.weights
            residual = problem.residual(element_of(problem.space, scan.grid.to_odl(picture)))
            squares += float(np.sum(weights * residual**2, dtype=np.float64))
            count += int(np.count_nonzero(weights))
        return math.sqrt(squares / count)

    def best_strength(self, settings: Settings) -> tuple[float, float]:
        """Return the strength that the misfit speaks for, leaning toward 1, and its misfit.

        Specks of noise spoil an image but hardly change its views. So on validation scans the
        misfit is least at the best strength or at half of it, and the weaker side costs far more.
        """
        misfits: dict[int, float] = {}

        def score(step: int) -> float:
            if step not in misfits:
                misfits[step] = self.misfit(replace(settings, strength=2.0**step))
            return math.log(misfits[step]) + LEANING * step**2

        best = 0
        while (
            abs(best) < WIDEST_STEP
            and (better := min((best, best - 1, best + 1), key=score)) != best
        ):
            best = better
        if best not in (0, WIDEST_STEP):
            best += 1
        return 2.0**best, misfits[best]
