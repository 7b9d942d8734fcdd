"""Checkpoints of release c3fd400 end as they did then, though the defaults have changed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import discs_sinogram, relative

import odl_caol
from odl_caol._checkpoint import training_model
from odl_caol._slice_file import begun_with

SAMPLES = Path(__file__).parents[1] / "samples"
STACKS = {
    "default": {},
    "named": {"filters": odl_caol.load_filters("balanced")},
    "auto": {"strength": "auto"},
    "ep": {"method": "ep"},
    "fbp": {"method": "fbp"},
}
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def stack():
    """Return two slices with an error that five cells share. They are exact on any machine."""
    steps = np.arange(2 * 16 * 8).reshape(2, 16, 8) ** 2 % 23 - 11
    sinogram = (np.round(64 * discs_sinogram(16, 40)) + steps.repeat(5, axis=2)) / 64
    angles = np.arange(16) * (np.pi / 16)
    geometry = odl_caol.ScanGeometry("parallel", angles=angles, cells=40, detector_pitch=1.0)
    return odl_caol.Scan(sinogram, geometry, weights=2e3)


def train(**options):
    scan, truth = stack().slices()[0], np.pad(np.ones((24, 24)) / 32, 8)
    return odl_caol.train_on_scans([(scan, truth)], iterations=3, steps=2, **options).losses


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_keeps_its_bank_its_strength_its_noise_and_its_window(name, tmp_path):
    sample = f"defaults_c3fd400.{name.replace('named', 'default')}"
    path, expected = (
        shutil.copy(SAMPLES / f"{sample}.checkpoint", tmp_path),
        np.load(SAMPLES / f"{sample}.npy"),
    )
    resumed = odl_caol.reconstruct(stack(), checkpoint=path, **STACKS[name]).image[1]
    anew = odl_caol.reconstruct(stack(), **STACKS[name]).image[1]
    assert relative(resumed, expected) < 1e-3 < relative(anew, expected)


def test_training_keeps_its_start(tmp_path):
    path = shutil.copy(SAMPLES / "defaults_c3fd400.task.checkpoint", tmp_path)
    expected = np.load(SAMPLES / "defaults_c3fd400.task.npy")
    assert train(checkpoint=path) == pytest.approx(expected, abs=1e-3)


def interrupt(share):
    if share >= 0.5:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("sample", "number"),
    [("stack_v1", 1), ("defaults_c3fd400.fbp", 2), ("calibrated_v3", 4), ("numbered_v3", 4)],
)
def test_a_stored_stack_has_its_model(sample, number):
    assert begun_with(SAMPLES / f"{sample}.checkpoint").model == number


def test_a_numbered_stack_keeps_its_finished_slice(tmp_path):
    path = shutil.copy(SAMPLES / "numbered_v3.checkpoint", tmp_path)
    finished = np.fromfile(path, "<f4", 40 * 40, offset=4096).reshape(40, 40)
    image = odl_caol.reconstruct(stack(), "ep", checkpoint=path).image
    assert finished.any() and image[1].any() and np.array_equal(image[0], finished)


def test_a_stack_of_a_later_model_is_refused_and_kept(tmp_path):
    path = tmp_path / "later"
    with pytest.raises(KeyboardInterrupt):
        odl_caol.reconstruct(stack(), "ep", checkpoint=path, progress=interrupt)
    path.write_bytes(later := path.read_bytes().replace(b'"model": 4', b'"model": 9', 1))
    with pytest.raises(ValueError, match=r"model 9.*Upgrade"):
        odl_caol.reconstruct(stack(), "ep", checkpoint=path)
    assert path.read_bytes() == later


def test_a_training_keeps_the_model_that_it_began_with(tmp_path):
    earlier = Path(shutil.copy(SAMPLES / "defaults_c3fd400.task.checkpoint", tmp_path))
    for path, number in (earlier, 2), (tmp_path / "new", 4):
        train(checkpoint=path)
        assert path.exists() and training_model(path) == number
