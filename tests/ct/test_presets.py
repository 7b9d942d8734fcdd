"""What the presets must keep: faint lesions, all directions, and a lead over EP at any dose."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
from helpers import relative, small_geometry, small_scan

import odl_caol
from odl_caol import HU, reconstruct


@cache
def phantom_scan(photons, blur=0.0, views=48):
    fine = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(256, 11), blur)
    geometry = small_geometry(views=views, cells=200, detector_pitch=2.4)
    scan = odl_caol.simulate_scan(fine, 1.0, geometry, photons, electronic_noise=0, size=128)
    return scan, odl_caol.match_grid(fine, (128, 128))


@cache
def image_of(photons, blur, **settings):
    return reconstruct(phantom_scan(photons, blur)[0], corrections=False, **settings).image


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize(("pixels", "contrast", "blur"), [(3, 80, 0.0), (7, 8, 2.0), (9, -10, 0.0)])
def test_lesions_unlike_those_of_training_keep_nine_tenths_of_eps_contrast(
    preset, pixels, contrast, blur
):
    scan, discs = odl_caol.add_lesions(*phantom_scan(1e5, blur), contrast * HU, 2.0 * pixels, 3)
    ours, eps = (
        np.vdot(
            reconstruct(scan, corrections=False, **one).image - image_of(1e5, blur, **one), discs
        )
        for one in ({"preset": preset}, {"method": "ep"})
    )
    assert ours / eps > 0.9


@pytest.mark.filterwarnings("ignore:.*rays get no weight")
@pytest.mark.parametrize("blur", [0.0, 2.0])
@pytest.mark.parametrize("photons", [1e6, 1e4, 300])
@pytest.mark.parametrize(("preset", "limit"), [("fast", 1.15), ("balanced", 1), ("best", 1)])
def test_no_dose_puts_the_presets_behind_ep(preset, limit, photons, blur):
    truth = phantom_scan(photons, blur)[1]
    ours = relative(image_of(photons, blur, preset=preset), truth)
    assert ours <= limit * relative(image_of(photons, blur, method="ep"), truth)


@pytest.mark.parametrize("preset", ["balanced", "best"])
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
    scan, shaken = dense_scan()[0], dense_scan(1.0)[0].sinogram
    faulty = shaken - 0.03 * shaken**2 + rng.normal(0, 0.05, 140) + rng.normal(0, 0.05, (480, 1))
    faulty[::16] = scan.sinogram[::16]
    clean, other = (
        odl_caol.held_out_error(one, view_step=16, corrections=False)
        for one in (scan, replace(scan, sinogram=faulty))
    )
    assert other == pytest.approx(clean, rel=0.15)


def test_the_error_needs_views_to_spare():
    with pytest.raises(ValueError, match="leaves 24 views unused"):
        odl_caol.held_out_error(small_scan(), view_step=2)
