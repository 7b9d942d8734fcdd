"""svmbir on one of our scans, with the settings that reach an RMSE soonest."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from cases import STORE, remembered

import odl_caol
from odl_caol import HU, Scan

SIGMAS_IN_HU, EXPONENTS, RELAXATIONS = (3, 5), (1.0, 1.1), (1.0, 1.5)
ITERATIONS = (6, 9, 13, 19, 28)
# As for our own weights, the bright rays are trusted no further than the pixel model holds.
MODEL_ERROR = 0.7 * 0.02


def reconstruct(
    scan: Scan, sigma: float, p: float, relaxation: float, iterations: int
) -> np.ndarray:
    import svmbir

    geometry = scan.geometry
    weights = scan.weights / (1 + scan.weights * (MODEL_ERROR * scan.pixel_size) ** 2)
    image = svmbir.recon(
        scan.sinogram[:, None],
        geometry.angles,
        geometry="fan-curved",
        dist_source_detector=geometry.source_to_detector,
        magnification=geometry.source_to_detector / geometry.source_to_center,
        delta_channel=geometry.detector_pitch,
        center_offset=geometry.detector_offset,
        num_rows=scan.image_shape[0],
        num_cols=scan.image_shape[1],
        delta_pixel=scan.pixel_size,
        weights=weights[:, None],
        sigma_y=1.0,
        sigma_x=sigma * HU,
        p=p,
        relax_factor=relaxation,
        max_iterations=iterations,
        stop_threshold=0.0,
        num_threads=odl_caol.thread_count(),
        svmbir_lib_path=str(STORE / "svmbir"),
        verbose=0,
    )
    return image[0]


def svmbir_contender(scan: Scan, truth: np.ndarray, target: float) -> Callable[[], np.ndarray]:
    """Tune svmbir on the test image itself, which only favours it. Its matrix stays cached."""

    def error(settings: tuple) -> float:
        def measure() -> float:
            return odl_caol.compare(reconstruct(scan, *settings), truth).rmse_hu

        return remembered("svmbir", str(settings), measure)

    for iterations in ITERATIONS:
        best = min(itertools.product(SIGMAS_IN_HU, EXPONENTS, RELAXATIONS, [iterations]), key=error)
        if error(best) <= target:
            break
    print(f"  svmbir gives {error(best):.1f} HU with sigma_x, p, relaxation, iterations = {best}")
    return partial(reconstruct, scan, *best)
