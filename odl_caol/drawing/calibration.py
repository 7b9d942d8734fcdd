"""Plots of what a result's ``"calibration"`` holds."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes


def draw_shifts(axis: Axes, shifts: Mapping[str, Sequence[float]]) -> None:
    """Draw each view's shift."""
    for name, label in ("cells", "across the axis"), ("rows", "along the axis"):
        if any(shifts[name]):
            axis.plot(shifts["angles_deg"], shifts[name], ".", markersize=3, label=label)
    axis.set(title="The views' shifts", xlabel="degrees", ylabel="cells or rows")
    axis.legend()


def draw_hardening(axis: Axes, coefficients: Sequence[float], largest: float) -> None:
    """Draw the curve that undoes the beam's hardening, up to the largest line integral."""
    measured = np.linspace(0, largest, 100)
    axis.plot(measured, np.polynomial.Polynomial([0, *coefficients])(measured), label="corrected")
    axis.plot(measured, measured, ":", color="0.5", label="as measured")
    axis.set(title="The hardening's curve", xlabel="measured line integral", ylabel="line integral")
    axis.legend()
