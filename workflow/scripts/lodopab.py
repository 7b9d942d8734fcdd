"""Scans under LoDoPaB-CT's protocol (Leuschner et al. 2021, doi:10.1038/s41597-021-00893-z)."""

import math

import h5py
import numpy as np
import scipy.ndimage

import odl_caol

SIZE, SIMULATED_SIZE, WIDTH = 362, 1000, 260.0  # the last is in mm
VIEWS, CELLS, PHOTONS = 1000, 513, 4096
LARGEST_ATTENUATION = 0.08135858  # 1/mm, which is 3071 HU and reads 1 in the data set's files
SAMPLES_PER_FILE, LEAST_COUNT = 128, 0.1
GEOMETRY = odl_caol.ScanGeometry(
    "parallel",
    angles=(np.arange(VIEWS) + 0.5) * math.pi / VIEWS,
    cells=CELLS,
    detector_pitch=math.sqrt(2) * WIDTH / CELLS,
)


def _scan(counts: np.ndarray) -> odl_caol.Scan:
    grid = {"image_shape": SIZE, "pixel_size": WIDTH / SIZE}
    return odl_caol.Scan.from_counts(counts, GEOMETRY, photons=PHOTONS, **grid)


def simulated(picture: np.ndarray, seed: int) -> tuple[odl_caol.Scan, np.ndarray]:
    """Return the scan of a clinical slice's middle, and that as its true image."""
    margin = (len(picture) - SIZE) // 2
    truth = picture[margin : margin + SIZE, margin : margin + SIZE].clip(0, LARGEST_ATTENUATION)
    zoom = SIMULATED_SIZE / SIZE
    fine = scipy.ndimage.zoom(truth, zoom, order=1, mode="nearest", grid_mode=True)
    rays = odl_caol.line_integrals(fine, WIDTH / SIMULATED_SIZE, GEOMETRY)
    return _scan(odl_caol.noisy_counts(rays, PHOTONS, seed=seed)), truth


def published(observations: str, truths: str, sample: int) -> tuple[odl_caol.Scan, np.ndarray]:
    """Return a sample of two of the data set's files. They have ODL's axes, and metres."""
    arrays = []
    for path, shape in (observations, (VIEWS, CELLS)), (truths, (SIZE, SIZE)):
        with h5py.File(path) as file:
            stored = file.get("data")
            if getattr(stored, "shape", ())[1:] != shape or sample % SAMPLES_PER_FILE >= len(
                stored
            ):
                raise SystemExit(f"error: {path} has no sample {sample} of the shape {shape}")
            arrays.append(LARGEST_ATTENUATION * stored[sample % SAMPLES_PER_FILE].astype(float))
    counts = PHOTONS * np.exp(-1000 * arrays[0])
    counts[counts < 2 * LEAST_COUNT] = 0  # that stands for no photon
    return _scan(counts), np.rot90(arrays[1]).astype(np.float32)
