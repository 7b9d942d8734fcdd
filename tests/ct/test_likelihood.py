"""Weights come from the predicted counts, so a low dose biases no level."""

import numpy as np
import pytest
import scipy.stats

import odl_caol
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.methods.likelihood import Likelihood, noise_law

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def geometry(views):
    angles = np.arange(views) * np.pi * (np.sqrt(5) - 1) / 2 % np.pi
    return odl_caol.ScanGeometry("parallel", angles=angles, cells=96, detector_pitch=1.0)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_slope_tells_how_weights_follow_their_noise(power, rng):
    noise = rng.normal(0, 0.1, (40, 96))
    scan = odl_caol.Scan(3 + noise, geometry(40), weights=100 * np.exp(-power * noise))
    assert noise_law(rays_of(scan)) == pytest.approx((power, 0), abs=1e-3)


@pytest.mark.parametrize("spread", [1.0, 5.0, 20.0])
def test_the_electronic_noise_is_found_from_the_weights(spread, rng):
    counts = odl_caol.noisy_counts(rng.uniform(0, 4, (40, 96)), 1e3, spread)
    scan = odl_caol.Scan.from_counts(counts, geometry(40), photons=1e3, electronic_noise=spread)
    assert noise_law(rays_of(scan)) == pytest.approx((1, spread**2), rel=0.01)


@pytest.mark.parametrize("mean", [1.0, 2.5, 8.0, 300.0])
def test_the_true_ray_has_no_expected_slope_though_dark_rays_are_lost(mean):
    counts = np.arange(1.0, 1000)
    likelihood = Likelihood(0.0, 1.0, photon_weights=np.ones(1))
    residual, weights = likelihood.linearised(np.log(counts / mean), counts)
    chances = scipy.stats.poisson.pmf(counts, mean)
    assert np.average(residual, weights=chances) == pytest.approx(0, abs=1e-3)
    assert np.average(weights, weights=chances) == pytest.approx(mean, rel=1e-2)


@pytest.mark.parametrize("spread", [2.0, 5.0, 20.0])
@pytest.mark.parametrize("deviations", [0.05, 0.3, 1.0, 3.0])
def test_nor_has_it_if_the_readout_takes_rays_below_zero(spread, deviations):
    mean, photons = deviations * spread, np.arange(200)[:, None]
    readings = (np.arange(4000) + 0.5) * spread / 400
    chances = scipy.stats.poisson.pmf(photons, mean) * scipy.stats.norm.pdf(
        readings, photons, spread
    )
    likelihood = Likelihood(0.0, 1.0, spread**2, is_cut_at_zero=True)
    given = odl_caol.poisson_gaussian_weights(readings, spread)
    residual, weights = likelihood.linearised(np.log(readings / mean), given)
    scores = residual * weights**0.5
    assert np.average(scores, weights=chances.sum(0)) == pytest.approx(0, abs=0.03)
    assert np.average(weights, weights=chances.sum(0)) == pytest.approx(
        mean**2 / (mean + spread**2), rel=0.02
    )


@pytest.mark.parametrize(("spread", "is_cut"), [(0.0, False), (1.0, True), (5.0, True)])
def test_the_weights_tell_what_lost_the_dark_rays(spread, is_cut, rng):
    counts = odl_caol.noisy_counts(rng.uniform(0, 7, (40, 96)), 1e3, spread)
    scan = odl_caol.Scan.from_counts(counts, geometry(40), photons=1e3, electronic_noise=spread)
    likelihood = Likelihood.of(rays_of(scan), 0.0)
    assert (likelihood.is_cut_at_zero, likelihood.photon_weights is None) == (is_cut, is_cut)


def test_tensors_give_what_arrays_give_for_rays_in_the_readouts_noise(rng):
    torch = pytest.importorskip("torch")
    rays = np.float32([rng.normal(0, 3, 500), rng.normal(0, 2, 500).clip(0) ** 2])
    likelihood = Likelihood(0.01, 1.0, 25.0, is_cut_at_zero=True)
    found = likelihood.linearised(*torch.from_numpy(rays))
    np.testing.assert_allclose(torch.stack(found), likelihood.linearised(*rays), 1e-4, 1e-3)


@pytest.mark.parametrize("method", ["caol", "ep"])
@pytest.mark.parametrize("photons", [500, 2000])
def test_an_object_whose_middle_is_lost_in_the_readouts_noise_keeps_its_level(method, photons):
    paths = 2 * np.sqrt((40**2 - (np.arange(96) - 47.5) ** 2).clip(0))
    counts = odl_caol.noisy_counts(np.tile(0.075 * paths, (120, 1)), photons, electronic_noise=5)
    scan = odl_caol.Scan.from_counts(counts, geometry(120), photons=photons, electronic_noise=5)
    result = odl_caol.reconstruct(scan, method)
    assert result.image[28:68, 28:68].mean() == pytest.approx(0.075, rel=0.05)
    assert [one.kind for one in result.findings] == ["lost rays"]


def test_weights_that_do_not_follow_the_noise_are_kept(rng):
    misfit, weights = rng.random((2, 50))
    assert np.array_equal(Likelihood(0.0).linearised(misfit, weights), [misfit, weights])


@pytest.mark.parametrize("method", ["caol", "ep"])
@pytest.mark.slow
def test_a_thick_object_at_a_low_dose_keeps_its_level(method):
    fine = 0.02 * (np.hypot(*np.mgrid[-127.5:128, -127.5:128]) < 100)
    scan = odl_caol.simulate_scan(fine, 1.5, odl_caol.scanner_geometry(views=300), 5e3, size=128)
    image = odl_caol.reconstruct(scan, method).image
    assert image[48:80, 48:80].mean() == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize("method", ["caol", "ep"])
@pytest.mark.slow
def test_one_view_more_does_not_move_the_level(method, rng):
    paths = 2 * np.sqrt((40**2 - (np.arange(96) - 47.5) ** 2).clip(0))
    counts, levels = rng.poisson(40 * np.exp(-0.025 * paths), (300, 96)), []
    for views in (299, 300):
        scan = odl_caol.Scan.from_counts(counts[:views], geometry(views), photons=40)
        levels.append(odl_caol.reconstruct(scan, method).image[28:68, 28:68].mean() / 0.025)
    assert levels[0] == pytest.approx(levels[1], abs=3e-3) and abs(levels[0] - 1) < 0.02
