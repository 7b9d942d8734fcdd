"""What every geometry answers, and the names that a scan was released with."""

from dataclasses import replace

import numpy as np
import pytest
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import relative, small_geometry

import odl_caol
from odl_caol.ct.geometry.grids import Grid, ZGrid

SHIFTED = {"detector_offset": 2.5, "detector_reversed": True}
GEOMETRIES = {
    "flat": small_geometry("flat", 5, **SHIFTED),
    "parallel": small_geometry("parallel", 5, **SHIFTED),
    "cone": cone(16, 5, rows=14, row_pitch=9.0, row_offset=-1.5, **SHIFTED),
}


def rays_of(geometry, rows, shifts=(0.0, 0.0)):
    """Return a point and the direction of each ray (rows, views, cells), from the vectors alone."""
    source, centre, u, v = geometry.vectors().reshape(-1, 1, 4, 3).transpose(2, 0, 1, 3)
    i, j = (
        np.arange(n) - (n - 1) / 2 + s for n, s in zip((geometry.cells, rows), shifts, strict=True)
    )
    points = centre + i[:, None] * u + j[:, None, None, None] * v
    return points, source + 0 * points if geometry.detector == "parallel" else points - source


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_vectors_give_the_rays_of_the_manual(name):
    geometry, body = GEOMETRIES[name], Ellipsoids.random()
    if geometry.is_cone:
        expected, rows, steps = body.sinogram(geometry), geometry.rows, [-1 / 3, 0, 1 / 3]
    else:
        expected, rows, steps = body.sinogram(geometry, [0, -1e-9])[:1], 1, [0]
    found = [
        body.along(*rays_of(geometry, rows, (du, dv))) for du in (-1 / 3, 0, 1 / 3) for dv in steps
    ]
    assert relative(np.mean(found, axis=0), expected) < 1e-6


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("views", [slice(1, None, 2), [4, 0], np.arange(5) > 2, 3])
def test_views_are_taken_as_the_entries_of_an_array_are(name, views):
    geometry = GEOMETRIES[name]
    assert np.array_equal(geometry.take(views).vectors(), np.atleast_2d(geometry.vectors()[views]))


@pytest.mark.parametrize("seed", range(8))
def test_no_other_row_of_a_cone_sees_a_box(seed):
    first, count = np.random.default_rng(seed).integers(1, 8, 2).tolist()
    geometry, box = (
        GEOMETRIES["cone"],
        Grid((10, 10), 5.0, ZGrid(16, 4.0).part(first, first + count)),
    )
    points, ways = rays_of(geometry, geometry.rows)
    along = points[..., None, :] - np.linspace(0, 1, 300)[:, None] * ways[..., None, :]
    inside = (abs(along[..., :2]).max(axis=-1) < 25) & (
        abs(along[..., 2] - box.z_grid.centre) < 2 * count
    )
    seeing, rows = np.flatnonzero(inside.any(axis=(1, 2, 3))), geometry.rows_seeing(box)
    assert set(seeing) <= set(rows)
    assert len(rows) <= len(seeing) + 5
    assert GEOMETRIES["flat"].rows_seeing(box) == range(first, first + count)


def test_the_released_names_of_a_scan_still_work():
    scan = cone_scan(Ellipsoids.random(), geometry := cone(16, 12), 16, image_slices=6)[0]
    assert (scan.layers.count, scan.height) == (6, scan.value_range)
    assert replace(scan, nonnegative=False).layers == scan.layers
    assert odl_caol.Scan(scan.sinogram, geometry, layers=scan.layers).volume_slices == 6
    assert geometry.rows_seeing(low=-1.0, high=1.0, radius=10.0) == range(9, 11)
    with pytest.raises(TypeError, match="no field 'sinograms'"):
        scan.changed(sinograms=None)
