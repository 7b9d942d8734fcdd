"""A scan's centre, roll and axis offset survive its methods, in the file's own units."""

from dataclasses import replace

import numpy as np
import pytest
from small_scans import CONE, cone, in_files

import odl_caol
from odl_caol import VectorGeometry, reconstruct

COUNTS = np.random.default_rng(0).poisson(2e4 * np.exp(-np.hanning(56)), (20, 36, 56))
POSES = [{"roll_deg": 5.0}, {"axis_offset": 6.0}, {"axis_tilt": 0.1}]
POSES += [{"roll_deg": -3.0, "axis_offset": 9.0, "row_offset": 2.0, "detector_reversed": True}]


def image(scan):
    return reconstruct(scan, "fbp", corrections=False).image


@pytest.mark.parametrize("pose", POSES, ids=str)
def test_another_offset_gives_what_a_scan_file_with_it_does(tmp_path, pose):
    size = {"size": 40, "pixel_size": 4.0}
    expected = image(in_files(tmp_path, COUNTS, CONE | pose | {"detector_offset": 1.5}, image=size))
    lazy = in_files(tmp_path, COUNTS, CONE | pose | {"detector_offset": -2.0}, image=size)
    for scan in lazy, lazy.load():
        assert np.allclose(image(scan.with_offset(1.5)), expected, atol=1e-6)


@pytest.mark.parametrize("pose", POSES, ids=str)
def test_a_cropped_and_binned_scan_speaks_in_the_files_cells(tmp_path, pose):
    crop = {"crop": {"detector": [5, 54], "row": [4, 20]}}
    lazy = in_files(tmp_path, COUNTS, CONE | pose | {"detector_offset": 4.0}, crop, binning=2)
    assert lazy.header.file_offset == pytest.approx(4.0)
    assert lazy.with_offset(-1.0).header.file_offset == pytest.approx(-1.0)
    assert replace(lazy.load(), nonnegative=False).file_offset == pytest.approx(4.0)


def test_the_files_cells_do_not_outlive_their_geometry(tmp_path):
    scan = in_files(tmp_path, COUNTS, CONE, binning=2).load()
    other = replace(scan, sinogram=np.ones((20, 36, 56)), weights=None, geometry=cone())
    assert other.file_offset == 0


def test_an_automatic_centre_keeps_a_given_roll(tmp_path):
    assert in_files(tmp_path, COUNTS, CONE | POSES[0]).load().with_offset("auto").roll_deg == 5


def test_vectors_have_no_centre_to_find():
    path = VectorGeometry.from_circle(cone(), table_feed=10.0)
    scan = odl_caol.Scan.from_counts(COUNTS, path, photons=2e4)
    for ask in odl_caol.find_detector_offset, lambda one: one.with_offset("auto"):
        with pytest.raises(ValueError, match="centre of rotation in its vectors"):
            ask(scan)
