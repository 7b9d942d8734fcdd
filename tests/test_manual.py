"""The commands of the README and the tutorials, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import posix, projections

import odl_caol

ROOT = Path(__file__).parents[1]
INSTALLS = ("git ", "pip ", "make ", "snakemake ")  # .ci/run has these
pytestmark = posix


def follow(page, folder):
    """Run a page's blocks in their order. A scan file that it shows replaces the draft."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "MPLBACKEND": "agg"}, "text": True}
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if kind == "toml":
            (folder / "scan.toml").write_text(text)
            continue
        script = "\n".join(line for line in text.splitlines() if not line.startswith(INSTALLS))
        command = ["bash", "-ec", script] if kind == "sh" else [sys.executable, "-c", text]
        done = subprocess.run(command, capture_output=True, check=False, **options)
        assert done.returncode == 0, f"{text}\n{done.stderr}"


def test_the_readmes_quick_start(tmp_path):
    with h5py.File(tmp_path / "projections.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = projections(rows=2), np.arange(30) * 6.0
        file["exchange/data_white"] = np.full((2, 2, 48), 30_000, "u2")
    (tmp_path / "my_images").mkdir()
    np.save(tmp_path / "my_images" / "a.npy", odl_caol.random_phantom(32))
    follow("README.md", tmp_path)
    assert odl_caol.read_array(tmp_path / "image.tif").max() > 0.02
    assert (tmp_path / "report.html").exists() and (tmp_path / "filters.npz").exists()


@pytest.mark.data
@pytest.mark.slow
def test_the_tutorial_on_a_slice(tmp_path):
    follow("docs/tutorial.md", tmp_path)
    image = odl_caol.read_array(tmp_path / "disc.tif")
    assert np.median(image[image > 0.01]) == pytest.approx(0.032, abs=0.01)


@pytest.mark.data
@pytest.mark.slow
def test_the_tutorial_on_a_cone_beam(tmp_path):
    follow("docs/cone-tutorial.md", tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert odl_caol.read_picture(tmp_path / "volume.ome.zarr").pixels.ndim == 3


@pytest.mark.data
@pytest.mark.slow
def test_the_tutorial_on_several_energies(tmp_path):
    follow("docs/together.md", tmp_path)
    low, high = (odl_caol.read_array(tmp_path / f"{name}.tif") for name in ("low", "high"))
    assert low.sum() > 1.5 * high.sum() > 0 and (tmp_path / "report.html").stat().st_size < 5e6
