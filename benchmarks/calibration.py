"""What the calibration leaves of a scanner's faults, and what it costs on scans without any."""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
from timing import report_ratios, run_parts, take_turns

import odl_caol

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from defects import Case
from instruments import Panel, panel_with, slice_with

SEEDS = range(100, 112)  # the tests have others
UNCALIBRATED = odl_caol.Corrections(motion=False, alignment=False, flat=False, checks=False)


def _row(label: str, ratios: list[float]) -> None:
    print(label, *(f"{one:.2f}" for one in np.quantile(ratios, [0.5, 1])), sep=" | ", flush=True)


def slices() -> None:
    """The error over an ideal scan's: the median and the worst of twelve random scans."""
    for fault in ("jitter", "drift", "flat", "hardening", "scatter"):
        _row(fault, [slice_with(fault, seed)[0] for seed in SEEDS])


def volumes() -> None:
    """Likewise, for four cones and four stacks."""
    for fault in ("jitter", "roll", "flat"):
        _row(fault, [panel_with(fault, seed)[0] for seed in SEEDS[:8]])


def clean() -> None:
    """The default's time on clean scans, without the calibration and with it, and any warning."""
    xcat, panel = odl_caol.datasets.xcat_test_slice(), Panel(100)
    geometry = odl_caol.scanner_geometry(views=123)
    scans = {
        "small slice": Case.random(100).scan(),
        "XCAT": odl_caol.simulate_scan(xcat.pixels, xcat.pixel_size, geometry),
        "cone": panel.scan(panel.rays()),
    }
    for label, scan in scans.items():
        work = partial(odl_caol.reconstruct, scan)
        print(label, *work().settings["findings"])
        report_ratios(
            take_turns({"without": partial(work, corrections=UNCALIBRATED), "with": work}, 3)
        )


def disc() -> None:
    """The standard deviation of the acrylic in the measured disc ta, over its mean."""
    scan = odl_caol.datasets.measured_scan("ta")
    for curve in ((), "auto"):
        image = odl_caol.reconstruct(replace(scan, beam_hardening=curve), view_step=12).image
        acrylic = scipy.ndimage.binary_erosion(image > np.quantile(image, 0.9) / 2, iterations=5)
        print(f"beam_hardening = {curve!r}: {image[acrylic].std() / image[acrylic].mean():.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", odl_caol.ScanWarning)
    run_parts(__doc__, slices, volumes, clean, disc)
