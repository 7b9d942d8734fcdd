"""Scans that are solved together, against the same scans solved apart.

The constants of the method were tuned on seeds from 100 on, so these are others.
"""

import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
from random_objects import body, rod
from series import MIXED, Series, energies, growing_foam
from tables import row
from timing import run_parts, spread, take_turns

import odl_caol

sys.path.append(str(Path(__file__).parents[1] / "workflow" / "scripts"))
from joint_baselines import Baselines, errors, tuned

FIRST_SEED, EVALUATIONS = 0, 20
PEAK_MEMORY = """
import sys, odl_caol, timing
scan = odl_caol.open_scan(sys.argv[1])
odl_caol.reconstruct_together(scan, frames=int(sys.argv[2]), out=sys.argv[3], preset="fast")
print(timing.peak_bytes() // 10**6)
"""


def _apart(scans: list[odl_caol.Scan]) -> list[np.ndarray]:
    return [odl_caol.reconstruct(one).image for one in scans]


def _together(scans: list[odl_caol.Scan]) -> list[np.ndarray]:
    return [one.image for one in odl_caol.reconstruct_together(scans)]


def _report(label: str, apart: str, together: str, ratio: str = "") -> None:
    row({"Scans": label, "Error apart": apart, "Error together": together, "Ratio": ratio})


def _compared(label: str, scans: list[odl_caol.Scan], truths: np.ndarray) -> float:
    apart, together = (errors(solve(scans), truths).mean() for solve in (_apart, _together))
    _report(label, f"{apart:.2%}", f"{together:.2%}", f"{together / apart:.3f}")
    return together / apart


def _summary(ratios: list[float]) -> None:
    _report("**mean, and worst**", "", "", f"{np.mean(ratios):.3f}, {max(ratios):.3f}")


def simulated_energies() -> None:
    """Three energies of 128 cells, from 16 to 24 interleaved views each, at 1e3 to 1e5 photons."""
    ratios = []
    for seed, name in enumerate(MIXED * 2, FIRST_SEED):
        views, photons = (16, 20, 24)[seed % 3], (1e3, 1e4, 1e5)[seed // 3 % 3]
        series = Series.of(partial(energies, name=name), seed, views, photons)
        ratios.append(_compared(f"{name}, {views} views, {photons:g} photons", *series.scanned()))
    _summary(ratios)


def foam() -> None:
    """A foam that grows, in 8 frames of 20 views. EP in time is tuned on each foam's truth."""
    ratios = []
    for seed in range(FIRST_SEED, FIRST_SEED + 3):
        scans, truths = Series.of(growing_foam, seed, 20).scanned()
        ratios.append(_compared(f"seed {seed}", scans, truths))
        images = tuned(Baselines(scans).ep_in_time, 4, truths, EVALUATIONS, log=None)
        _report("the same by EP with a term along time", "", f"{errors(images, truths).mean():.2%}")
    _summary(ratios)


def _with_feature(rng: np.random.Generator, count: int, contrast: float) -> list:
    channels = energies(rng, "body") if count == 3 else [body(rng)] * count
    middle = channels[count // 2]
    channels[count // 2] = [*middle, rod(contrast * middle[0].value, 0.02, 0.03, 0.08)]
    return channels


def lone_feature() -> None:
    """A disc of 10 pixels in the middle scan alone, from 20 views: what it keeps, and leaks."""
    for count, contrast in (3, 0.1), (3, 0.3), (3, 1.0), (8, 0.1), (8, 0.3), (8, 1.0):
        (plain, before), (marked, after) = (
            Series.of(partial(_with_feature, count=count, contrast=one), FIRST_SEED, 20).scanned()
            for one in (0.0, contrast)
        )
        disc = (after - before)[count // 2]
        core = scipy.ndimage.binary_erosion(disc > 0.9 * disc.max())
        changes = np.subtract(_together(marked), _together(plain))
        shares = changes[:, core].mean(axis=1) / disc[core].mean()
        alone = np.subtract(*_apart([marked[count // 2], plain[count // 2]]))
        row(
            {
                "Scans": count,
                "Contrast": f"{contrast:.0%}",
                "Kept together": f"{shares[count // 2]:.0%}",
                "Kept apart": f"{alone[core].mean() / disc[core].mean():.0%}",
                "Most in another scan": f"{abs(np.delete(shares, count // 2)).max():.0%}",
            }
        )


def little_to_gain() -> None:
    """Where the scans share their views, have many, are two, or share only an outline."""
    make = partial(energies, name="grains")
    series = Series.of(make, FIRST_SEED, 20)
    _compared("the same 20 views", *replace(series, alike=True).scanned())
    _compared("200 views", *Series.of(make, FIRST_SEED, 200).scanned())
    _compared("two energies", *Series.of(partial(make, count=2), FIRST_SEED, 20).scanned())

    def other_insides(rng: np.random.Generator) -> list:
        outline = body(rng)[0]
        return [[outline, *body(rng)[1:]] for _ in range(3)]

    _compared("other insides", *Series.of(other_insides, FIRST_SEED, 20).scanned())


def time() -> None:
    """The time together over that apart."""
    quail = [odl_caol.datasets.open_measured_scan(name) for name in odl_caol.datasets.QUAIL]
    cases = {
        "quail": [
            scan.select(binning=2).load().take(np.arange(8 * index, 720, 24))
            for index, scan in enumerate(quail)
        ],
        "8 frames": Series.of(growing_foam, FIRST_SEED, 20).scanned()[0],
        "20 frames": Series.of(partial(growing_foam, count=20), FIRST_SEED, 20).scanned()[0],
        "3 cones": Series.of(
            partial(energies, name="body"), 0, 20, cells=64, beam="cone"
        ).scanned()[0],
    }
    for name, scans in cases.items():
        apart, together = take_turns(
            {solve.__name__: partial(solve, scans) for solve in (_apart, _together)}, 2
        ).values()
        ratio = spread(together / apart)
        row({"Scans": name, "Seconds apart": f"{np.median(apart):.1f}", "Time ratio": ratio})


def memory() -> None:
    """The peak memory of a series in a file, of 256 x 256 pixels."""
    for frames in (14, 140):
        angles = np.arange(20 * frames) * np.pi * (np.sqrt(5) - 1) / 2
        geometry = odl_caol.ScanGeometry("parallel", angles=angles, cells=256, detector_pitch=1.0)
        scan = odl_caol.simulate_scan(odl_caol.random_phantom(256), 1.0, geometry, size=256)
        with tempfile.TemporaryDirectory() as folder:
            odl_caol.save_scan(path := Path(folder, "scan.toml"), scan)
            arguments = [path, str(frames), Path(folder, "series.ome.zarr")]
            command = [sys.executable, "-W", "ignore", "-c", PEAK_MEMORY, *arguments]
            peak = subprocess.check_output(command, text=True, cwd=Path(__file__).parent).strip()
            row({"Frames": frames, "Peak (MB)": peak})


if __name__ == "__main__":
    warnings.simplefilter("ignore", odl_caol.ScanWarning)
    run_parts(__doc__, simulated_energies, foam, lone_feature, little_to_gain, time, memory)
