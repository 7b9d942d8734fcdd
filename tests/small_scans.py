"""Tiny scans of every kind, whose results are stored. Run this file to store them anew.

Do that only for a change that is meant to alter results, and say in its commit which moved.
"""

import json
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.ndimage
import scipy.stats
import tomli_w

import odl_caol
from odl_caol import ConeGeometry, ScanGeometry, ScannerFlaws, VectorGeometry
from odl_caol.ct.run import partition

STORED = Path(__file__).parent / "stored"
PHOTONS = 2e4
SLICE = odl_caol.random_phantom(96, seed=3)
FAN = {"source_to_center": 400.0, "source_to_detector": 800.0, "detector_pitch": 8.0}
PARALLEL = {"detector": "parallel", "detector_pitch": 4.0}
CONE = {"detector": "cone", "row_pitch": 8.0, **FAN}


def turn(views, degrees=360):
    return np.radians(np.arange(views) * degrees / views)


def volume(slices):
    """Return a body that tapers, and whose inner parts move along the axis."""
    heights = np.linspace(-1, 1, slices)
    pictures = [
        scipy.ndimage.shift(odl_caol.random_phantom(48, seed=index // 4), (2 * z, -3 * z), order=1)
        for index, z in enumerate(heights)
    ]
    return np.array(pictures) * (1.1 - heights[:, None, None] ** 2)


class SteadyPoisson(np.random.Generator):
    """NumPy's own draws reject samples, so the last digit of one mean can alter hundreds."""

    def poisson(self, means):
        return scipy.stats.poisson.ppf(self.random(np.shape(means)), means)


def counts_of(geometry, image=SLICE, **flaws):
    pixel, thickness = (2.0, None) if image.ndim == 2 else (4.0, 4.0)
    options = {"slice_thickness": thickness, "flaws": ScannerFlaws(**flaws)}
    with mock.patch("numpy.random.default_rng", lambda seed: SteadyPoisson(np.random.PCG64(seed))):
        return odl_caol.simulate_counts(image, pixel, geometry, PHOTONS, 0.0, **options)


def in_memory(counts, geometry, **options):
    return odl_caol.Scan.from_counts(counts, geometry, **{"photons": PHOTONS} | options)


def in_files(folder, counts, geometry, data=None, image=None, **selection):
    np.save(folder / "counts.npy", counts)
    level = {} if "flat" in (data or {}) else {"photons": PHOTONS}
    axes = ["row", "view", "detector"][-counts.ndim :]
    tables = {
        "data": {"file": "counts.npy", "axes": axes, "kind": "counts", **level, **(data or {})},
        "geometry": {"angles_deg": {"stop": 360}, **geometry},
        "image": image or {},
    }
    (folder / "scan.toml").write_text(tomli_w.dumps(tables))
    return odl_caol.open_scan(folder / "scan.toml", **selection)


def parallel(views=60, degrees=180, **more):
    return ScanGeometry(angles=turn(views, degrees), cells=56, **PARALLEL, **more)


def fan(detector="flat", **more):
    return ScanGeometry(detector, angles=turn(60), cells=56, **FAN, **more)


def cone(rows=20, angles=None, **more):
    return ConeGeometry(
        angles=turn(36) if angles is None else angles, cells=56, rows=rows, **CONE, **more
    )


def rings_zingers_and_drift(_):
    counts = counts_of(parallel()) * (1 + 0.1 * np.sin(np.arange(60) / 9))[:, None]
    counts[:, 24] *= 0.7
    counts[:, 40] = 0
    counts[[7, 33], [30, 22]] *= 5
    return in_memory(counts, parallel()), {}


def jitter(_):
    return in_memory(counts_of(fan(), jitter=0.6), fan()), {"method": "fbp"}


def reversed_arc_with_an_unknown_centre(_):
    true, given = (fan("arc", detector_reversed=True, detector_offset=one) for one in (1.7, "auto"))
    return in_memory(counts_of(true), given), {"method": "ep"}


def wrong_sense(_):
    given = fan().with_angles(-fan().angles)
    return in_memory(counts_of(fan()), given), {"method": "fbp"}


def hardening(_):
    scan = in_memory(counts_of(parallel(), spectrum=0.45), parallel(), beam_hardening="auto")
    return scan, {"strength": "auto", "preset": "fast"}


def blur_and_no_flat_field(_):
    beam = 1 - 0.25 * np.linspace(-1, 1, 56) ** 2
    return in_memory(counts_of(parallel(), blur=0.9) * beam, parallel()), {}


def bounds_under_the_papers_model(_):
    bounds = {"support": odl_caol.circle_mask((48, 48)), "maximum": 0.03}
    scan = in_memory(counts_of(fan()), fan(), image_shape=48, pixel_size=4.0, **bounds)
    return scan, {"preset": "paper", "view_step": 2}


def adapted_bank(_):
    return in_memory(counts_of(parallel(30)), parallel(30)), {"preset": "best"}


def leaning_stack(folder):
    offsets = 1 + 0.15 * (np.arange(10) - 4.5)
    rows = zip(offsets, volume(10), strict=True)
    counts = [counts_of(parallel(48, 360, detector_offset=at), one[None])[0] for at, one in rows]
    geometry = {**PARALLEL, "row_pitch": 4.0, "detector_offset": "auto"}
    return in_files(folder, np.array(counts), geometry), {}


def cropped_and_binned_stack(folder):
    np.save(folder / "flat.npy", np.full((11, 56), PHOTONS + 50))
    np.save(folder / "dark.npy", np.full((11, 56), 50.0))
    data = {"flat": "flat.npy", "dark": "dark.npy", "crop": {"detector": [1, 54], "row": [1, 11]}}
    counts = counts_of(parallel(48, 360), volume(11)) + 50
    scan = in_files(folder, counts, PARALLEL, data, slices=slice(0, 10, 2), binning=2)
    return scan, {"method": "ep"}


def phase_and_unknown_air(folder):
    phase = {"energy_kev": 20.0, "distance": 1e5, "delta_over_beta": 1e7}
    counts = counts_of(parallel(48, 360), volume(6))
    data = {"photons": "auto", "phase": phase}
    return in_files(folder, counts, {**PARALLEL, "row_pitch": 4.0}, data), {"method": "fbp"}


def rolled_cone_beside_the_axis(folder):
    pose = {"roll_deg": 3.0, "axis_offset": 6.0}
    counts = counts_of(VectorGeometry.from_circle(cone(), **pose), volume(14))
    return in_files(folder, counts, CONE | pose), {"preset": "fast"}


def cone_with_an_unknown_pose(folder):
    true = VectorGeometry.from_circle(cone(detector_offset=1.5), roll_deg=2.0)
    geometry = CONE | {"detector_offset": "auto", "roll_deg": "auto"}
    return in_files(folder, counts_of(true, volume(14)), geometry), {"method": "fbp"}


def binned_slices_of_a_cone(folder):
    counts = counts_of(cone(row_offset=2.0), volume(14))
    scan = in_files(folder, counts, CONE | {"row_offset": 2.0}, slices=slice(4, 16), binning=2)
    return scan, {"method": "ep"}


def cone_in_slabs(_):
    return in_memory(counts_of(cone(), volume(14)), cone()), {"thin_slabs": True}


def helix_in_slabs(_):
    path = VectorGeometry.from_circle(cone(10, turn(96, 1080)), table_feed=30.0)
    return in_memory(counts_of(path, volume(16)), path), {"preset": "fast", "thin_slabs": True}


def helix_by_fbp(folder):
    path = VectorGeometry.from_circle(cone(10, turn(96, 1080)), table_feed=30.0)
    geometry = CONE | {"table_feed": 30.0, "angles_deg": {"stop": 1080}}
    return in_files(folder, counts_of(path, volume(16)), geometry), {"method": "fbp"}


def plate(_):
    path = VectorGeometry.from_circle(cone(36), lean_deg=30.0)
    return in_memory(counts_of(path, volume(5)), path, image_slices=5), {"method": "ep"}


CASES = [
    rings_zingers_and_drift,
    jitter,
    reversed_arc_with_an_unknown_centre,
    wrong_sense,
    hardening,
    blur_and_no_flat_field,
    bounds_under_the_papers_model,
    adapted_bank,
    leaning_stack,
    cropped_and_binned_stack,
    phase_and_unknown_air,
    rolled_cone_beside_the_axis,
    cone_with_an_unknown_pose,
    binned_slices_of_a_cone,
    cone_in_slabs,
    helix_in_slabs,
    helix_by_fbp,
    plate,
]


def result_of(case):
    """Return a case's image, and its record without the version."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        scan, settings = case(Path(folder))
        memory = 0 if settings.pop("thin_slabs", False) else partition.SLAB_MEMORY
        with mock.patch.object(partition, "SLAB_MEMORY", memory):
            result = odl_caol.reconstruct(scan, backend="native", **settings)
    return result.image, {key: one for key, one in result.settings.items() if key != "software"}


if __name__ == "__main__":
    results = {case.__name__: result_of(case) for case in CASES}
    # Every third pixel tells as much, and keeps the file small.
    images = {name: image[..., ::3, ::3] for name, (image, _) in results.items()}
    np.savez_compressed(STORED / "images.npz", **images)
    lines = (json.dumps([name, record]) + "\n" for name, (_, record) in results.items())
    (STORED / "records.jsonl").write_text("".join(lines))
