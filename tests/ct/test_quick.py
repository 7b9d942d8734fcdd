from dataclasses import replace

import numpy as np
import pytest
from helpers import dense, plain_rays, random_element, relative, slope, small_geometry

import odl_caol
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.methods.data_term import DataTerm, DiscountedTerm
from odl_caol.ct.methods.problem import Problem
from odl_caol.ct.projectors.subsets import Projectors


def test_the_discounted_term_against_dense_matrices(rng):
    space = odl_caol.image_space(6, 12.0, "float64")
    operator = plain_rays(space, small_geometry(views=2, cells=9))
    data, weights = rng.random((2, 1, 2, 9))
    weights[0, 0, :5] = 0
    term = DiscountedTerm(DataTerm(operator, data, weights), 3, 0.9)
    x, direction = random_element(space, rng), random_element(space, rng)

    hats = np.kron(np.eye(2), [np.interp(range(9), [0, 4, 8], knot) for knot in np.eye(3)]).T
    weighted = weights.reshape(-1, 1) * hats
    matrix = np.diag(weights.ravel())
    matrix -= 0.9 * weighted @ np.linalg.pinv(np.diag(weighted.sum(axis=0))) @ weighted.T
    residual = dense(operator) @ x.data.ravel() - data.ravel()
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    assert term(x) == pytest.approx(residual @ matrix @ residual / 2)
    assert term.gradient(x).inner(direction) == pytest.approx(slope(term, x, direction), rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_long_steps_stay_stable_on_any_scan(seed):
    rng = np.random.default_rng(seed)
    views, span = rng.choice([9, 48, 100, 260]), rng.choice([0.8, np.pi, 2 * np.pi])
    angles = span * (rng.random(views) if seed % 4 == 0 else np.arange(views) / views)
    geometry = small_geometry(
        ("flat", "arc", "parallel")[seed % 3], angles=angles, detector_offset=rng.choice([0, 8])
    )
    truth = odl_caol.random_phantom(256, seed)
    scan = odl_caol.simulate_scan(truth, 1.0, geometry, 10 ** rng.uniform(4, 7), seed=seed)
    if seed % 2:
        scan = replace(scan, weights=scan.weights * (rng.random(scan.weights.shape) > 0.4))
    truth = odl_caol.match_grid(truth, scan.image_shape)
    fast, fbp, converged = (
        relative(odl_caol.reconstruct(scan, **settings).image, truth)
        for settings in ({"preset": "fast"}, {"method": "fbp"}, {"method": "ep"})
    )
    assert fast < fbp
    assert fast < 1.4 * converged


def test_maps_from_the_small_grid_match_those_from_the_full_one():
    geometry = small_geometry("arc", 60, cells=560, detector_pitch=1.0, detector_offset=7.0)
    scan = odl_caol.simulate_scan(odl_caol.random_phantom(448), 0.5, geometry).in_order()
    projectors = Projectors(scan.geometry, 1, Grid((224, 200), 1.0))
    quick, full = (Problem(scan.stacked(), 0.0, projectors, is_quick) for is_quick in (True, False))
    assert relative(quick.kappa(), full.kappa()) < 0.02
    # A 4-norm mean is at least the plain mean.
    assert 1 < np.median(quick.peak_curvature() / full.curvature) < 3


@pytest.mark.parametrize(
    ("angles", "size"),
    [([0.3], 64), ([0, 1e-5, 2e-5, 1], 64), (np.arange(30) / 5, 1), (np.arange(30) / 5, (3, 200))],
)
def test_degenerate_scans_give_a_bounded_image(angles, size):
    truth = odl_caol.random_phantom(128)
    scan = odl_caol.simulate_scan(truth, 2.0, small_geometry(angles=angles))
    scan = replace(scan, image_shape=size, pixel_size=2.0)
    image = odl_caol.reconstruct(scan, preset="fast").image
    assert 0 < image.max() < 3 * truth.max()


def test_units_do_not_matter():
    geometry = small_geometry("parallel")
    scan = odl_caol.simulate_scan(odl_caol.random_phantom(128), 2.0, geometry)
    tiny = replace(scan, geometry=replace(geometry, detector_pitch=2.8e-4), pixel_size=4e-4)
    images = [odl_caol.reconstruct(one, preset="fast").image for one in (tiny, scan)]
    assert relative(1e-4 * images[0], images[1]) < 1e-2
