"""The default on random clean scans, beside EP and FBP: ``python benchmarks/population.py SEED``.

Tune on one seed, and report on another. An interrupted run resumes.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from cases import recalled, remembered
from random_scans import RandomScan
from tables import log, row

import odl_caol

Figures = dict[str, Any]
WORST = 8
# All but the weights' check off, to tell the solver's faults from those of the corrections.
UNCORRECTED = replace(odl_caol.Corrections.of(False), weights=True)


def _solved(scan: odl_caol.Scan, **settings: Any) -> odl_caol.Reconstruction:
    with warnings.catch_warnings(action="ignore", category=odl_caol.ScanWarning):
        return odl_caol.reconstruct(scan, **settings)


def against_baselines(case: RandomScan) -> Figures:
    """The error over that of the better of EP and FBP."""
    scan = case.scan()
    result, true = _solved(scan), [one.message for one in scan.findings]  # rays without a photon
    said = [one for one in result.settings["findings"] if one not in true]
    uncorrected = _solved(scan, corrections=UNCORRECTED) if said else result
    baseline = min(
        case.error(_solved(scan, method=one, corrections=False).image) for one in ("ep", "fbp")
    )
    filtered = case.error(_solved(scan, method="ep", corrections=UNCORRECTED).image)
    return {
        "ratio": case.error(result.image) / baseline,
        "ratio if EP may filter the noise": case.error(result.image) / min(baseline, filtered),
        "ratio without corrections": case.error(uncorrected.image) / baseline,
        "bias": case.bias(result.image),
        "findings": said,
    }


def twice_the_steps(case: RandomScan) -> Figures:
    """The error after twice the steps, over that at which the default stops."""
    first = _solved(case.scan(), corrections=UNCORRECTED)
    second = _solved(case.scan(), corrections=UNCORRECTED, iterations=2 * first.history.iterations)
    return {"ratio": case.error(second.image) / case.error(first.image)}


def one_view_more(case: RandomScan) -> Figures:
    """The error from all views, over that without the last."""
    case = replace(case, order="golden")  # any first few of these views are evenly spread
    images = [_solved(case.scan(views), corrections=UNCORRECTED).image for views in (-1, None)]
    before, after = map(case.bias, images)
    jump = None if before is None or after is None else after - before
    return {"ratio": case.error(images[1]) / case.error(images[0]), "change of level": jump}


def against_fbp(case: RandomScan) -> Figures:
    """The error over that of FBP, since EP would share a fault of the data term."""
    scan = case.scan()
    result, ep, fbp = (_solved(scan, method=one) for one in ("caol", "ep", "fbp"))
    true = [one.message for one in scan.findings]
    return {
        "ratio": case.error(result.image) / case.error(fbp.image),
        "ratio of EP": case.error(ep.image) / case.error(fbp.image),
        "bias": case.bias(result.image),
        "findings": [one for one in result.settings["findings"] if one not in true],
    }


# How a mode draws its scans, and what it measures.
MODES = {
    "baselines": (RandomScan.drawn, against_baselines),
    "steps": (RandomScan.drawn, twice_the_steps),
    "views": (RandomScan.drawn, one_view_more),
    "starved": (RandomScan.starved, against_fbp),
}


def _figures(mode: str, seed: int, index: int) -> Figures:
    os.environ["ODL_CAOL_THREADS"] = "1"
    draw, measure = MODES[mode]
    return measure(draw(seed, index))


def measured(mode: str, seed: int, count: int) -> list[Figures]:
    """Return the figures of a seed's first scans, with a process for each core."""
    study = f"population.{mode}.{seed}"
    missing = [index for index in range(count) if str(index) not in recalled(study)]
    with ProcessPoolExecutor(odl_caol.thread_count(), get_context("spawn")) as pool:
        results = pool.map(partial(_figures, mode, seed), missing)
        return [remembered(study, str(index), lambda: next(results)) for index in range(count)]


def _summary(name: str, values: list) -> dict[str, str]:
    """Return what the ``values`` of one figure come to over the scans, by measure."""
    if name == "findings":
        return {"Scans with a false finding": f"{sum(map(bool, values))} of {len(values)}"}
    if name.startswith("ratio"):
        ratios = np.array(values)
        behind = ", ".join(f"{np.mean(ratios > one):.1%}" for one in (1.02, 1.05, 1.15))
        return {
            f"Error {name}: mean": f"{ratios.mean():.3f}",
            "Its lowest and highest": f"{ratios.min():.3f}, {ratios.max():.3f}",
            "Scans above 1.02, 1.05 and 1.15": behind,
            "Scans below 0.98": f"{np.mean(ratios < 0.98):.1%}",
        }
    sizes = np.abs(values)
    within = f"within 3% on {np.mean(sizes < 0.03):.1%} of {len(sizes)} scans"
    return {f"{name.capitalize()} of uniform regions": f"{within}, at most {sizes.max():.1%}"}


def report(mode: str, seed: int, figures: list[Figures]) -> None:
    for name in figures[0]:
        if values := [one[name] for one in figures if one[name] is not None]:
            for measure, value in _summary(name, values).items():
                row({"Measure": measure, "Value": value})
    for index in sorted(range(len(figures)), key=lambda one: -figures[one]["ratio"])[:WORST]:
        case, said = MODES[mode][0](seed, index), figures[index].get("findings", [])
        log("\n    ".join([f"{figures[index]['ratio']:.3f} for scan {index}, {case}", *said]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--mode", choices=MODES, default="baselines")
    given = parser.parse_args()
    log(MODES[given.mode][1].__doc__)
    report(given.mode, given.seed, measured(given.mode, given.seed, given.count))
