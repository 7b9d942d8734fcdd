"""What the presets must keep: faint lesions, all directions, and a lead over EP at any dose."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
from helpers import falls_short, relative, require, small_geometry, small_scan

import odl_caol
from odl_caol import HU, reconstruct


@cache
def phantom_scan(photons, blur=0.0, views=48, seed=0):
    fine = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(256, 11), blur)
    geometry = small_geometry(views=views, cells=200, detector_pitch=2.4)
    scan = odl_caol.simulate_scan(fine, 1.0, geometry, photons, 0, seed, size=128)
    return scan, odl_caol.match_grid(fine, (128, 128))


@cache
def image_of(photons, blur, **settings):
    return reconstruct(phantom_scan(photons, blur)[0], corrections=False, **settings).image


@cache
def lesion_over_eps(pixels, contrast, blur, **settings):
    """Return a lesion's contrast, and the noise of its size around it, each over EP's."""
    scan, discs = odl_caol.add_lesions(*phantom_scan(1e5, blur), contrast * HU, 2.0 * pixels, 3)
    around = scipy.ndimage.binary_dilation(discs != 0, iterations=4)

    def contrast_and_noise(**options):
        change, noise = (
            reconstruct(one, corrections=False, **options).image - image_of(1e5, blur, **options)
            for one in (scan, phantom_scan(1e5, blur, seed=1)[0])
        )
        return np.vdot(change, discs), scipy.ndimage.uniform_filter(noise, pixels)[around].std()

    return np.divide(contrast_and_noise(**settings), contrast_and_noise(method="ep"))


LESIONS = [(3, 80, 0.0), (7, 8, 2.0), (9, -10, 0.0)]  # pixels, HU, and the object's blur


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize("lesion", LESIONS)
@pytest.mark.slow
def test_lesions_keep_three_quarters_of_eps_contrast(preset, lesion, request):
    if (preset, lesion) == ("balanced", LESIONS[0]):
        request.applymarker(falls_short("it keeps 0.744"))
    require(lesion_over_eps(*lesion, preset=preset)[0] >= 0.75)


@pytest.mark.xfail(strict=True, reason="the contrast over the noise is up to 14% below EP's")
@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.slow
def test_lesions_stand_out_of_the_noise_as_under_ep(preset):
    ratios = [np.divide(*lesion_over_eps(*lesion, preset=preset)) for lesion in LESIONS]
    assert min(ratios) >= 1


@pytest.mark.filterwarnings("ignore:.*rays get no weight")
@pytest.mark.parametrize("blur", [0.0, 2.0])
@pytest.mark.parametrize("photons", [1e6, 1e4, 300])
@pytest.mark.parametrize(("preset", "limit"), [("fast", 1.15), ("balanced", 1), ("best", 1)])
@pytest.mark.sampled
def test_no_dose_puts_the_presets_behind_ep(preset, limit, photons, blur):
    truth = phantom_scan(photons, blur)[1]
    ours = relative(image_of(photons, blur, preset=preset), truth)
    assert ours <= limit * relative(image_of(photons, blur, method="ep"), truth)


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.slow
def test_noise_takes_no_direction(preset):
    truth, image = phantom_scan(1e4)[1], image_of(1e4, 0.0, preset=preset)
    even = scipy.ndimage.minimum_filter(truth, 7) == scipy.ndimage.maximum_filter(truth, 7)
    slopes = (scipy.ndimage.sobel(image, 0) + 1j * scipy.ndimage.sobel(image, 1))[
        even & (truth > 0)
    ]
    assert abs(np.average(np.cos(4 * np.angle(slopes)), weights=abs(slopes) ** 2)) < 0.15


def test_a_sharp_object_gets_a_larger_model_error_than_a_blurred_one():
    sharp, blurred = (
        reconstruct(phantom_scan(1e5, blur)[0], preset="best", iterations=0).settings["parameters"]
        for blur in (0.0, 2.5)
    )
    assert sharp["model_error"] > 1.5 * blurred["model_error"]


@pytest.mark.parametrize(
    "given",
    [{"penalty": "l0"}, {"gamma": 1e6}, {"alpha": 1e-9}, {"momentum": False, "iterations": 2}],
)
def test_the_papers_parameters_select_the_papers_model(given):
    ours, papers = (
        reconstruct(small_scan(), preset=name, **given) for name in ("balanced", "paper")
    )
    assert ours.settings["penalty"] == "l0" and ours.settings["filters"]["name"] == "phantom"
    assert np.array_equal(ours.image, papers.image)


def test_a_users_own_bank_works_well_in_the_default():
    images = [
        50 * odl_caol.match_grid(odl_caol.random_phantom(256, seed), (128, 128))
        for seed in range(3)
    ]
    bank = odl_caol.learn_filters(images, (5, 5), alpha=2e-4, max_iterations=40).filters
    scan, truth = phantom_scan(1e4)
    assert relative(reconstruct(scan, filters=bank).image, truth) < relative(
        image_of(1e4, 0.0, method="ep"), truth
    )


@pytest.mark.parametrize(("factor", "direction"), [(1 / 8, 1), (8, -1)])
def test_the_scan_corrects_a_bank_of_the_wrong_strength(factor, direction):
    (scan, truth), bank = phantom_scan(1e4), odl_caol.load_filters("balanced")
    options = {"filters": replace(bank, weights=factor * bank.weights), "preset": "fast"}
    chosen, plain = (reconstruct(scan, strength=one, **options) for one in ("auto", 1.0))
    assert direction * np.log2(chosen.settings["strength"]) >= 1
    assert relative(chosen.image, truth) < relative(plain.image, truth)
    assert chosen.settings["held_out_misfit"] < odl_caol.held_out_misfit(scan, **options)


@pytest.mark.parametrize(("photons", "blur"), [(1e5, 0.0), (1e4, 2.0)])
@pytest.mark.sampled
def test_the_scans_own_choice_does_no_harm_where_the_rule_is_right(photons, blur):
    truth = phantom_scan(photons, blur)[1]
    chosen = relative(image_of(photons, blur, strength="auto"), truth)
    assert chosen < 1.05 * relative(image_of(photons, blur, preset="balanced"), truth)


def test_the_misfit_of_unused_views_ranks_methods_as_the_truth_does():
    scan = phantom_scan(1e4)[0]
    fbp, smoothed, default = (
        odl_caol.held_out_misfit(scan, **one)
        for one in ({"method": "fbp"}, {"method": "ep", "strength": 30}, {})
    )
    assert 0.7 < default < min(fbp, smoothed) / 1.2
    with pytest.raises(ValueError, match="needs 12 or more"):
        odl_caol.held_out_misfit(scan, view_step=5)


@cache
def dense_scan(jitter=0.0):
    fine = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(256, 11), 2.0)
    geometry = small_geometry("parallel", 480, np.pi, cells=140, detector_pitch=2.0)
    flaws = odl_caol.ScannerFlaws(jitter=jitter)
    scan = odl_caol.simulate_scan(fine, 1.0, geometry, 1e4, 0, size=128, flaws=flaws)
    return scan, odl_caol.match_grid(fine, (128, 128))


@pytest.mark.parametrize("options", [{}, {"method": "ep", "strength": 30}])
def test_unused_views_tell_the_error_that_the_truth_does(options):
    (scan, truth), options = dense_scan(), {"view_step": 16, "corrections": False, **options}
    # As far as an FBP resolves it: Hann's window and the interpolation have about this width.
    seen = scipy.ndimage.gaussian_filter(reconstruct(scan, **options).image - truth, 0.8)
    exact = np.linalg.norm(seen) / np.linalg.norm(truth)
    assert odl_caol.held_out_error(scan, **options) == pytest.approx(exact, rel=0.2)


def test_faults_of_the_unused_views_do_not_count_as_the_images_error(rng):
    scan = dense_scan()[0]

    def error_with(faulty):
        sinogram = np.where(np.arange(480)[:, None] % 16, faulty, scan.sinogram)
        return odl_caol.held_out_error(
            replace(scan, sinogram=sinogram), view_step=16, corrections=False
        )

    levels, clean = (
        rng.normal(0, 0.05, 140) + rng.normal(0, 0.05, (480, 1)),
        error_with(scan.sinogram),
    )
    assert error_with(scan.sinogram - 0.03 * scan.sinogram**2 + levels) == pytest.approx(
        clean, rel=0.15
    )
    assert 0.6 * clean < error_with(dense_scan(1.0)[0].sinogram) < clean  # jitter blurs the error


def test_the_error_needs_views_to_spare():
    with pytest.raises(ValueError, match="leaves 24 views unused"):
        odl_caol.held_out_error(small_scan(), view_step=2)
