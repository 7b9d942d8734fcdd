"""An upper bound and a support mask."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import relative, small_geometry, write_scan
from PIL import Image

import odl_caol
from odl_caol import reconstruct

Y, X = np.mgrid[-1:1:128j, -1:1:128j]
DISC = np.hypot(X - 0.1, Y + 0.05) < 0.75
PART = 0.02 * (DISC & (np.hypot(X + 0.2, Y) > 0.2) & (np.hypot(X - 0.4, Y - 0.2) > 0.15))
MASK = odl_caol.match_grid(1.0 * DISC, (64, 64)) > 0
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ep"}, {"method": "fbp"}, {"refinement": 1.5, "preset": "fast"}],
    ids=str,
)
def test_bounds_hold_and_help_where_directions_are_missing(options):
    scan = odl_caol.simulate_scan(PART, 2.0, small_geometry("parallel", 30, np.pi / 3), size=64)
    truth = odl_caol.match_grid(PART, (64, 64))
    free, held = (
        reconstruct(one, **options) for one in (scan, replace(scan, maximum=0.02, support=MASK))
    )
    assert held.image.max() <= 0.020001 and held.settings["maximum"] == 0.02
    assert not held.image[~scipy.ndimage.binary_dilation(MASK, np.ones((3, 3)))].any()
    assert relative(held.image, truth) < (1 if options == {"method": "fbp"} else 0.6) * relative(
        free.image, truth
    )


def test_a_volumes_mask_follows_its_slices_and_binning_through_a_file(tmp_path):
    mask = np.zeros((32, 32, 32), bool)
    mask[10:14, 8:16, 16:24] = True
    scan = cone_scan(Ellipsoids.random(), cone(), support=mask, maximum=0.5)[0]
    odl_caol.save_scan(tmp_path / "a.toml", scan)
    part = odl_caol.open_scan(tmp_path / "a.toml", slices=slice(8, 20), binning=2)
    assert np.array_equal(reconstruct(part, "fbp").image > 0, mask[8:20:2, ::2, ::2])


def test_a_mask_may_be_a_picture_and_must_fit_the_image(tmp_path):
    path = write_scan(tmp_path, ("size = 64", 'size = 64\nsupport = "mask.png"'))
    Image.fromarray(MASK).save(tmp_path / "mask.png")
    image = reconstruct(odl_caol.load_scan(path), "fbp").image
    assert image[MASK].any() and not image[~MASK].any()
    for mask, message in (MASK[1:], r"shape \(63, 64\)"), (MASK & False, "zero everywhere"):
        Image.fromarray(mask).save(tmp_path / "mask.png")
        with pytest.raises(ValueError, match=message):
            odl_caol.open_scan(path)
