"""Release 0.1 as a peer. It is taken from the repository's history, and runs in its own process."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from timing import seconds

import odl_caol

COMMIT, ROOT = "c3fd400", Path(__file__).parents[1]


def unpacked(folder: str, commit: str = COMMIT) -> dict[str, str]:
    """Put a release into a folder, and return an environment in which Python imports it."""
    archive = subprocess.check_output(["git", "archive", commit, "odl_caol"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": folder}


def reconstructed(scan: odl_caol.Scan) -> tuple[np.ndarray, float]:
    """Return its default image of a parallel scan, and its seconds once the kernels are loaded."""
    with tempfile.TemporaryDirectory() as folder:
        path, geometry = Path(folder, "scan.npz"), scan.geometry
        rays = {"sinogram": scan.sinogram, "weights": scan.weights}
        np.savez(path, **rays, angles=geometry.angles, pitch=geometry.detector_pitch)
        subprocess.run([sys.executable, __file__, path], env=unpacked(folder), check=True)
        with np.load(path) as result:
            return result["image"], float(result["seconds"])


def _run(path: str) -> None:
    stored, results = dict(np.load(path)), []
    rays, pitch = stored["sinogram"], float(stored["pitch"])
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=stored["angles"], cells=rays.shape[1], detector_pitch=pitch
    )
    scan = odl_caol.Scan(rays, geometry, weights=stored["weights"])
    odl_caol.reconstruct(scan, view_step=len(rays) // 20)
    time = seconds(lambda: results.append(odl_caol.reconstruct(scan)))
    np.savez(path, image=results[0].image, seconds=time)


if __name__ == "__main__":
    _run(sys.argv[1])
