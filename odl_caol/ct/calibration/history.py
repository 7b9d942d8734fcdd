"""Faults that follow the order of the views: a detector's lag, and a beam that changes.

Both are found in the residual of a survey. Its image takes up part of each, so the fit is repeated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from odl_caol.ct.calibration.survey import ALL_BUT_EXACT, Survey, smoothed
from odl_caol.ct.data.rays import Row
from odl_caol.ct.geometry.coverage import Coverage
from odl_caol.ct.geometry.protocol import TURN

FADES = np.radians([10, 30, 90])
ROUNDS, LARGEST_LAG = 3, 0.3
HINT = 0.03  # the share of the residual that a fault must explain to be worth a trial


@dataclass(frozen=True)
class Lag:
    """The ``share`` of the signal that glows after, and the angle over which that fades by e.

    The angle is negative if the views were taken by falling angle. ``after_air`` says that the
    detector saw the open beam just before the first view.
    """

    share: float
    fade: float
    after_air: bool = False

    def excess(self, row: Row) -> NDArray:
        """Return by what share the afterglow exceeds each ray's own light."""
        turn, light = Coverage.of(row.geometry.angles, TURN), np.exp(-row.values)
        order = np.argsort((row.geometry.angles if turn.complete else turn.places) * self.fade)
        rates = -np.expm1(-turn.shares / abs(self.fade)).astype(np.float32)
        glows, glow = np.empty_like(light), 1 if self.after_air else light[order[0]]
        for view in order:
            glows[view] = glow = glow + rates[view] * (light[view] - glow)
        return glows / light - 1

    def removed(self, row: Row) -> Row:
        """Return a ``row`` that is in order without the lag."""
        # The inverse of such a filter is another, which fades sooner by the share.
        excess = replace(self, fade=self.fade * (1 - self.share)).excess(row)
        gains = (1 - self.share / (1 - self.share) * excess).clip(0.1)
        return replace(row, values=row.values - np.log(gains), weights=row.weights * gains**2)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the views at some rising ``angles`` read too much, as where the beam was weaker."""

    angles: NDArray
    values: NDArray

    def removed(self, row: Row) -> Row:
        """Return a ``row`` without them."""
        levels = np.interp(row.geometry.angles, self.angles, self.values).astype(np.float32)
        return replace(row, values=row.values - levels[:, None])


def _regression(survey: Survey, effect: NDArray, axis: int | None = None) -> tuple[NDArray, float]:
    """Return the factor on an ``effect`` that fits a row's residual, and the share it explains."""
    left, weights = smoothed(survey.residual.values)[0], survey.residual.weights[0]
    pulls, stiffness = (np.sum(weights * effect * one, axis, float) for one in (left, effect))
    factors = pulls / (stiffness + 1e-30)
    return factors, float(np.sum(factors * pulls) / (np.sum(weights * left**2) + 1e-30))


def fitted_lag(start: Survey) -> tuple[Lag, Survey] | None:
    """Return the lag that a row's survey hints at, and the survey without it."""
    if start.residual.misfit < ALL_BUT_EXACT:
        return None
    row, survey = start.scan.row(0), start
    # A survey's blur looks like a lag both ways, so only what differs between the ways counts.
    kinds = [Lag(0.0, fade, after_air) for fade in (*FADES, *-FADES) for after_air in (False, True)]
    effects = {one: Lag(0.0, -one.fade).excess(row) - one.excess(row) for one in kinds}
    fits = {one: _regression(start, effect) for one, effect in effects.items()}
    kind = max(fits, key=lambda one: fits[one][1] * np.sign(fits[one][0]))
    if fits[kind][1] < HINT or fits[kind][0] <= 0:
        return None
    before, pull = 0.0, float(fits[kind][0])
    share = 3 * pull
    for _ in range(ROUNDS):  # the secant method
        lag = replace(kind, share=min(max(share, 0), LARGEST_LAG))
        survey = Survey(lag.removed(row).stacked(), f"a lag of {lag.share:.1%}")
        left = float(_regression(survey, effects[kind])[0])
        share = lag.share + left * (lag.share - before) / (pull - left or math.inf)
        before, pull = lag.share, left
    return lag, survey


def fitted_levels(start: Survey) -> tuple[Levels, Survey] | None:
    """Return the views' levels if a row's survey hints at any, and the survey without them."""
    row, survey = start.scan.row(0), start
    levels, ones = Levels(row.geometry.angles, np.zeros(len(row.values))), np.ones_like(row.values)
    for done in range(ROUNDS):
        steps, share = _regression(survey, ones, axis=1)
        if not done and share < 8 * HINT:
            return None
        levels = replace(levels, values=levels.values + steps - steps.mean())
        survey = Survey(levels.removed(row).stacked(), "a level for each view")
    return levels, survey
