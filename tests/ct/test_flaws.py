"""The simulated scanner's flaws, each against a model of its own."""

import numpy as np
import pytest
import scipy.stats
from helpers import TRUTH, discs_sinogram, small_geometry

import odl_caol
from odl_caol import ScannerFlaws

BRIGHT = 1e13  # photons, whose noise is negligible


def test_no_flaw_gives_the_ideal_scanners_counts():
    rays = discs_sinogram()
    assert np.array_equal(
        ScannerFlaws().counts(rays, 1e4, 5, 3), odl_caol.noisy_counts(rays, 1e4, 5, 3)
    )


@pytest.mark.parametrize(
    ("row_pitch", "across_rows"), [(None, 0), (1.0, np.exp(-1 / 9)), (1.5, np.exp(-1 / 4))]
)
def test_blur_correlates_the_photons_noise_as_a_gaussian_does(row_pitch, across_rows):
    noise = ScannerFlaws(blur=1.5).counts(np.zeros((60, 40, 200)), 1e4, row_pitch=row_pitch) - 1e4
    rows, views, cells = (
        np.mean(noise * np.roll(noise, 1, axis)) / noise.var() for axis in range(3)
    )
    assert (rows, views, cells) == pytest.approx((across_rows, 0, np.exp(-1 / 9)), abs=0.04)


def test_the_readouts_noise_stays_white():
    noise = ScannerFlaws(blur=2).counts(np.zeros((200, 200)), 1, 100)
    assert noise.std() == pytest.approx(100, rel=0.02)
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1])) < 0.02 * noise.var()


def test_a_spectrum_is_a_sum_over_energies():
    rays, energies = np.array([[0, 0.5, 2, 6]]), scipy.stats.gamma(1 / 0.3**2, scale=0.3**2)
    expected = [energies.expect(lambda factor, ray=ray: np.exp(-factor * ray)) for ray in rays[0]]
    assert ScannerFlaws(spectrum=0.3).counts(rays, BRIGHT)[0] / BRIGHT == pytest.approx(
        expected, rel=1e-4
    )


def test_scatter_keeps_the_photons_and_lights_a_small_shadow():
    rays = np.zeros((1, 400))
    rays[0, 200] = 20
    shares = ScannerFlaws(scatter=0.05).counts(rays, BRIGHT)[0] / BRIGHT
    assert (shares.sum(), shares[200]) == pytest.approx((399, 0.05), abs=5e-4)


def test_jitter_moves_all_rows_of_a_view_together():
    places = np.arange(64) - 32
    rays = np.tile(np.exp(-((places / 5) ** 2)), (2, 500, 1))
    seen = np.log(BRIGHT / ScannerFlaws(jitter=1.5).counts(rays, BRIGHT))
    shifts = seen @ places / seen.sum(axis=-1)
    assert np.allclose(*shifts, atol=1e-3)
    assert shifts.std() == pytest.approx(1.5, rel=0.1)


def test_a_simulated_scan_has_its_flaws():
    hard, plain = (
        odl_caol.simulate_scan(TRUTH, 2.0, small_geometry(), BRIGHT, flaws=one).sinogram
        for one in (ScannerFlaws(spectrum=0.5), None)
    )
    assert np.allclose(hard, 4 * np.log1p(plain / 4), atol=1e-4)


@pytest.mark.parametrize("options", [{"blur": -1}, {"jitter": np.nan}, {"scatter": 1}])
def test_an_impossible_flaw_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ScannerFlaws(**options)
