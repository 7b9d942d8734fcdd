"""FBP's windows, and the cutoff that a scan chooses."""

import numpy as np
import pytest
import scipy.ndimage
from helpers import relative, small_geometry, small_scan

import odl_caol
from odl_caol import reconstruct


def fbp(scan, **options):
    return reconstruct(scan, "fbp", corrections=False, **options)


@pytest.mark.parametrize(
    ("window", "cutoff", "gain"),
    [
        ("ramp", None, 1),
        ("ramp", 0.4, 0),
        ("shepp-logan", None, np.sin(np.pi / 4) / (np.pi / 4)),
        ("hann", 1.0, 0.5),
        ("hann", 1.5, 0.75),
    ],
)
def test_a_wave_at_half_of_nyquist_passes_with_its_windows_gain(window, cutoff, gain):
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(8) * np.pi / 8, cells=129, detector_pitch=1.0
    )
    places = np.arange(129) - 64
    wave = np.cos(np.pi / 2 * places) * np.exp(-((places / 20) ** 2))
    scan = odl_caol.Scan(
        np.tile(wave, (8, 1)),
        geometry,
        weights=1.0,
        nonnegative=False,
        image_shape=1,
        pixel_size=1.0,
    )
    # All views add the ramp's value at that frequency, over half a turn.
    assert fbp(scan, window=window, cutoff=cutoff).image.item() == pytest.approx(
        gain * np.pi / 4, abs=0.02
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_chosen_cutoff_is_nearly_the_best(seed):
    rng = np.random.default_rng(seed)
    views, photons = np.exp(rng.uniform(np.log([20, 300]), np.log([300, 1e6])))
    detector = rng.choice(["parallel", "flat", "arc"])
    geometry = small_geometry(detector, int(views), np.pi * (1 + (detector != "parallel")))
    fine = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(192, seed), rng.choice([0, 2]))
    size = int(rng.choice([48, 96]))
    scan = odl_caol.simulate_scan(fine, 1.4, geometry, photons, 0, seed, size)

    def error(**options):
        return odl_caol.compare(fbp(scan, **options), fine).relative_error

    assert error() < 1.15 * min(error(cutoff=one) for one in np.geomspace(0.15, 4, 12))


def test_a_slice_of_a_stack_is_filtered_as_it_is_alone():
    scans = [small_scan(photons=photons) for photons in (1e3, 1e4, 1e5, 1e6)]
    grid = {"image_shape": 64, "pixel_size": scans[0].pixel_size}
    stack = odl_caol.Scan([one.sinogram for one in scans], scans[0].geometry, **grid)
    for together, scan in zip(fbp(stack).image, scans, strict=True):
        assert relative(together, fbp(scan).image) < 1e-5


def test_the_paper_keeps_its_window():
    scan = small_scan()
    cutoff = 0.669 * scan.geometry.resolution / scan.pixel_size
    assert np.array_equal(fbp(scan, preset="paper").image, fbp(scan, cutoff=cutoff).image)


def test_options_that_do_not_apply_are_named():
    with pytest.raises(ValueError, match="window does not apply to the method 'ep'"):
        reconstruct(small_scan(), "ep", window="ramp")
    with pytest.raises(ValueError, match="noise_filter does not apply to the method 'fbp'"):
        fbp(small_scan(), noise_filter=False)
    with pytest.raises(ValueError, match="'hann'"):
        fbp(small_scan(), window="hanning")
    with pytest.warns(UserWarning, match="strength does not apply to the method 'fbp'"):
        fbp(small_scan(), strength=2)
