"""With many views, no weight follows its own ray's noise."""

import numpy as np
import pytest

import odl_caol
from odl_caol.ct.methods.steady_weights import noise_slope, steady_weights

VIEWS = np.arange(400)
GEOMETRY = odl_caol.ScanGeometry("parallel", angles=VIEWS * np.pi / 400, cells=96, detector_pitch=3)
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def steadied(sinogram, weights):
    scan = odl_caol.Scan(sinogram, GEOMETRY, weights=weights).stacked()
    return steady_weights(scan, VIEWS, slope := noise_slope(scan))[0], slope


@pytest.mark.parametrize("power", [0, 1, 1.5, 2])
def test_the_weights_lose_their_noise_and_keep_their_level(power, rng):
    noise = rng.normal(0, 0.1, (400, 96))
    weights, slope = steadied(3 + noise, 100 * np.exp(-power * noise))
    assert slope == pytest.approx(power, abs=1e-3)
    assert abs(np.average(noise, weights=weights) - noise.mean()) < 1e-3  # it was power / 100
    assert weights.mean() == pytest.approx(100, rel=0.02)


def test_rays_that_are_distrusted_or_behind_metal_stay_so(rng):
    counts = rng.poisson(400, (400, 96)).astype(float)
    counts[200, 50] = 2
    weights = counts.copy()
    weights[100] /= 1000
    weights[300], weights[:, 7] = 0, 0
    steady = steadied(np.log(1e4 / counts), weights)[0]
    assert steady[100].max() < 0.5 and steady[200, 50] < 2.5
    assert np.array_equal(steady > 0, weights > 0)
    assert np.median(steady[[99, 101, 299, 301]], axis=1) == pytest.approx(400, rel=0.05)


@pytest.mark.parametrize("method", ["caol", "ep"])
def test_a_thick_object_at_a_low_dose_keeps_its_level(method):
    fine = 0.02 * (np.hypot(*np.mgrid[-127.5:128, -127.5:128]) < 100)
    scan = odl_caol.simulate_scan(fine, 1.5, odl_caol.scanner_geometry(views=300), 5e3, size=128)
    image = odl_caol.reconstruct(scan, method).image
    assert image[48:80, 48:80].mean() == pytest.approx(0.02, rel=0.01)
