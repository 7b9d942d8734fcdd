"""An image off the axis has the pixels that the whole has there."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ellipsoids import Ellipsoids, cone, cone_scan, stack_scan
from helpers import relative
from paths import helix, parallel

import odl_caol
from odl_caol.ct.run import partition

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def region_of(scan, row, column, shape):
    """Return the scan of a box of the image, and that box."""
    rows, columns = scan.image_shape
    x = (column + (shape[1] - columns) / 2) * scan.pixel_size
    y = ((rows - shape[0]) / 2 - row) * scan.pixel_size
    box = ..., slice(row, row + shape[0]), slice(column, column + shape[1])
    return replace(scan, image_shape=shape, image_center=(x, y)), box


@cache
def slice_scan(detector):
    geometry = parallel(200, 200, 180)
    if detector == "flat":
        geometry = cone(200, 300).mid_plane
    scan, truth = stack_scan(geometry, 2, 200, 0.5, 0.5)
    return scan.slices()[0], truth[0]


def errors(scan, truth, place, method, **options):
    part, box = region_of(scan, *place)
    whole, region = (odl_caol.reconstruct(one, method, **options).image for one in (scan, part))
    return relative(region, truth[box]), relative(whole[box], truth[box])


@pytest.mark.parametrize("backend", ["native", pytest.param("astra_cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("detector", ["parallel", "flat"])
def test_fbp_gives_the_same_pixels(detector, backend):
    scan, _ = slice_scan(detector)
    scan = scan.every_nth_view(3)
    part, box = region_of(scan, 60, 110, (20, 30))
    options = {"backend": backend, "corrections": False}
    whole, region = (odl_caol.reconstruct(one, "fbp", **options).image for one in (scan, part))
    assert relative(region, whole[box]) < 2e-3


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["ep", "caol"])
@pytest.mark.parametrize("detector", ["parallel", "flat"])
def test_a_tenth_of_the_width_is_as_good_as_in_the_whole(detector, method):
    ours, theirs = errors(*slice_scan(detector), (70, 110, (20, 20)), method)
    assert ours < 1.05 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cone", "slabs", "helix", "stack"])
def test_so_is_a_region_of_a_volume(kind, monkeypatch):
    body = Ellipsoids.random(count=20)
    if kind == "stack":
        scan, truth = stack_scan(parallel(96, 96, 180), 8, 96, 100 / 96, 100 / 96)
    elif kind == "helix":
        scan, truth = cone_scan(body, helix(48, 48, 3), 48, image_slices=16)
    else:
        scan, truth = cone_scan(body, cone(96, 96, rows=28), 96, image_slices=20)
    if kind == "slabs":
        monkeypatch.setattr(partition.Partition, "slab_size", lambda _: 10)
    size = scan.image_shape[0]
    ours, theirs = errors(scan, truth, (size // 3, size // 2, (size // 6, size // 5)), "caol")
    assert ours < 1.05 * theirs


@pytest.mark.slow
def test_a_region_on_tensors_is_that_on_arrays(device):
    part, _ = region_of(slice_scan("flat")[0].every_nth_view(4), 70, 110, (20, 20))
    options = {"preset": "fast", "backend": "native", "corrections": False}
    arrays, tensors = (odl_caol.reconstruct(part, device=one, **options) for one in (None, device))
    assert relative(tensors.image, arrays.image) < 5e-3


@pytest.mark.parametrize("method", ["fbp", "ep"])
def test_a_region_of_lone_slices_is_streamed_from_a_file(method, tmp_path):
    scan, truth = stack_scan(parallel(48, 48, 180), 4, 48, 100 / 48, 10.0)
    part, box = region_of(replace(scan, row_pitch=None), 14, 26, (8, 10))
    odl_caol.save_scan(tmp_path / "scan.toml", part)
    options = {"preset": "fast", "corrections": False}
    region = odl_caol.reconstruct(odl_caol.open_scan(tmp_path / "scan.toml"), method, **options)
    whole = odl_caol.reconstruct(replace(scan, row_pitch=None), method, **options)
    assert relative(region.image, truth[box]) < 1.05 * relative(whole.image[box], truth[box])


def test_a_support_lies_in_the_region():
    part, _ = region_of(slice_scan("parallel")[0].every_nth_view(4), 70, 110, (20, 20))
    mask = np.ones((20, 20), bool)
    mask[4:8, 10:17] = False
    image = odl_caol.reconstruct(replace(part, support=mask), "ep", corrections=False).image
    assert np.array_equal(image > 0, mask)


def test_only_a_region_has_a_center_in_its_record_and_its_file(tmp_path):
    scan = cone_scan(Ellipsoids.random(), cone(16, 12), 16)[0]
    assert not {"center", "water"} & odl_caol.reconstruct(scan, "fbp").settings.keys()
    odl_caol.save_scan(tmp_path / "scan.toml", replace(scan, image_center=(5, -6, 7)))
    settings = odl_caol.reconstruct(odl_caol.open_scan(tmp_path / "scan.toml"), "fbp").settings
    assert (settings["center"], settings["centre_z"]) == ([5, -6], 7)


@pytest.mark.parametrize(
    ("center", "cause"),
    [
        ((1, 2, 3), "needs a cone beam"),
        ((1,), r"\[x, y\]"),
        ((500, 0), "outside the scanned field"),
    ],
)
def test_a_bad_center_is_refused(center, cause):
    scan, _ = slice_scan("parallel")
    with pytest.raises(ValueError, match=cause):
        odl_caol.reconstruct(replace(scan, image_shape=20, image_center=center), "fbp")
