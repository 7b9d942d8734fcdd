import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from helpers import (
    TRUTH,
    TRUTH_PIXEL,
    dense,
    falls_short,
    relative,
    require,
    rmse,
    scipy_codes,
    small_counts,
    small_geometry,
    small_scan,
)

import odl_caol
from odl_caol import Scan, ScanWarning, datasets, reconstruct

GRID = {"image_shape": 64, "pixel_size": 4.0}


@pytest.mark.data
@pytest.mark.slow
def test_the_papers_scan_with_no_parameter_given():
    truth = datasets.xcat_test_slice()
    scan = odl_caol.simulate_scan(
        truth.pixels, truth.pixel_size, odl_caol.scanner_geometry(views=123)
    )
    fbp, ep, caol, fast, best = (
        odl_caol.compare(reconstruct(scan, method, preset=preset), truth.pixels).rmse_hu
        for method, preset in [
            ("fbp", "balanced"),
            ("ep", "balanced"),
            ("caol", "balanced"),
            ("caol", "fast"),
            ("caol", "best"),
        ]
    )
    assert fbp <= 84
    assert caol < ep <= 33.2
    assert caol <= 27.2
    assert fast <= 37
    assert best <= 26.3


@pytest.mark.data
@pytest.mark.slow
def test_measured_and_foreign_scans_with_no_parameter_given(data_folder):
    disc = odl_caol.load_scan(data_folder / "htc2022" / "tb.toml")
    theirs = (
        odl_caol.read_array(data_folder / "htc2022" / "htc2022_tb_full_recon_fbp.mat")
        / disc.pixel_size
    )
    assert odl_caol.compare(reconstruct(disc, view_step=12), theirs, 255).relative_error <= 0.0585
    low_dose = reconstruct(odl_caol.load_scan(data_folder / "xcat" / "dose10000" / "scan.toml"))
    assert odl_caol.compare(low_dose, datasets.xcat_test_slice().pixels.T).rmse_hu < 35.0


def test_the_printed_iteration_against_dense_matrices(rng):
    geometry, bank = small_geometry("arc", 6, cells=24), odl_caol.random_bank((3, 3))
    space, truth = odl_caol.image_space(10, 7.0, "float64"), np.pad(0.02 * rng.random((6, 6)), 2)
    operator = odl_caol.ray_transform(space, geometry, "native")
    matrix = dense(operator).reshape(-1, 10, 10).transpose(0, 2, 1)[:, ::-1].reshape(-1, 100)
    weights, data = (
        rng.uniform(1e3, 1e4, 144),
        matrix @ truth.ravel() + 0.003 * rng.standard_normal(144),
    )
    scan = Scan(
        data.reshape(6, 24),
        geometry,
        weights=weights.reshape(6, 24),
        image_shape=10,
        pixel_size=7.0,
    )
    x, gamma, alpha = 0.02 * rng.random((10, 10)), 2e6, 2e-8
    result = reconstruct(
        scan,
        filters=bank,
        gamma=gamma,
        alpha=alpha,
        momentum=False,
        iterations=5,
        initial=x,
        backend="native",
        record_cost=True,
    )
    psi = np.sqrt(weights @ matrix**2 / (matrix**2).sum(axis=0)).reshape(10, 10)
    bound = (matrix.T @ (weights * matrix.sum(axis=1))).reshape(10, 10)
    for _ in range(5):
        codes = scipy_codes(x, bank.kernels)
        codes *= abs(codes) >= np.sqrt(2 * alpha * psi)
        refined = sum(
            scipy_codes(z, [d[::-1, ::-1]])[0] for z, d in zip(codes, bank.kernels, strict=True)
        )
        eta = x - (matrix.T @ (weights * (matrix @ x.ravel() - data))).reshape(10, 10) / bound
        x = ((bound * eta + gamma * refined) / (bound + gamma)).clip(0)
    assert relative(result.image, x) < 1e-5
    penalty = np.minimum(scipy_codes(x, bank.kernels) ** 2 / 2, alpha * psi).sum()
    assert result.history.costs[-1] == pytest.approx(
        weights @ (matrix @ x.ravel() - data) ** 2 / 2 + gamma * penalty, rel=1e-4
    )
    assert (np.diff(result.history.costs) < 0).all()


@pytest.mark.parametrize(
    ("detector", "degrees", "offset"),
    [
        ("flat", 360, 0),
        ("arc", 360, 0),
        ("parallel", 180, 0),
        ("flat", 230, 0),
        ("arc", -230, 2),
        ("parallel", 270, 0),
        ("flat", 360, 38),
    ],
)
def test_fbp_of_full_short_and_half_fan_scans(detector, degrees, offset):
    cells = 150 if offset > 10 else 224
    pitch = 1.4 if detector == "parallel" else 2.5
    angles = 4 + np.radians(np.arange(0, degrees, np.sign(degrees)))
    geometry = small_geometry(detector, cells=cells, detector_pitch=pitch, detector_offset=offset)
    smooth = scipy.ndimage.gaussian_filter(TRUTH, 2)
    sinogram = odl_caol.line_integrals(smooth, TRUTH_PIXEL, geometry.with_angles(angles))
    scan = Scan(sinogram, geometry.with_angles(angles), **GRID)
    assert odl_caol.compare(reconstruct(scan, "fbp", cutoff=2.0), smooth).relative_error < 0.0045


@pytest.mark.parametrize("method", ["fbp", "ep", "caol"])
def test_the_order_of_views_and_cells_does_not_matter(rng, method):
    scan, order = small_scan(), rng.permutation(40)
    turns = 2 * np.pi * rng.integers(-1, 2, 40)
    geometry = replace(
        scan.geometry, angles=scan.geometry.angles[order] + turns, detector_reversed=True
    )
    other = Scan(scan.sinogram[order, ::-1], geometry, weights=scan.weights[order, ::-1], **GRID)
    assert relative(reconstruct(other, method), reconstruct(scan, method).image) < 1e-4


def test_repeated_views_add_their_weights():
    scan = small_scan()
    geometry = scan.geometry.with_angles(np.tile(scan.geometry.angles, 2))
    twice = Scan(
        np.vstack([scan.sinogram + 0.01, scan.sinogram - 0.01]),
        geometry,
        weights=np.tile(scan.weights / 2, (2, 1)),
        **GRID,
    )
    assert relative(reconstruct(twice, "ep"), reconstruct(scan, "ep").image) < 1e-3


@pytest.mark.parametrize("preset", ["balanced", "best"])
@pytest.mark.parametrize(("length", "value"), [(2.0**-10, 1.0), (1.0, 2.0**16)])
@pytest.mark.slow
def test_results_do_not_depend_on_units(preset, length, value):
    sinogram = small_scan().sinogram
    geometry = small_geometry(
        source_to_center=400 * length, source_to_detector=700 * length, detector_pitch=5 * length
    )
    scaled = reconstruct(
        Scan(sinogram * value, geometry, image_shape=64, pixel_size=4 * length), preset=preset
    )
    expected = reconstruct(Scan(sinogram, small_geometry(), **GRID), preset=preset)
    assert relative(scaled.image * length / value, expected.image) < 2e-3


def test_noise_is_estimated_without_photon_counts():
    geometry = small_geometry(views=60, cells=560, detector_pitch=1.0)
    scan = small_scan(geometry, photons=1e4)
    blind = Scan(scan.sinogram, geometry, **GRID)
    assert np.quantile(blind.weights / scan.weights, [0.1, 0.9]) == pytest.approx([1, 1], abs=0.35)
    assert rmse(reconstruct(blind)) < 1.1 * rmse(reconstruct(scan))


@pytest.mark.parametrize("blur", [0.0, 0.08])
def test_estimated_weights_hold_for_noise_that_neighbouring_cells_share(rng, blur):
    white = 0.01 * rng.standard_normal((100, 402))
    noise = blur * (white[:, 2:] + white[:, :-2]) + (1 - 2 * blur) * white[:, 1:-1]
    disc = np.sqrt((1 - np.linspace(-1.4, 1.4, 400) ** 2).clip(0))
    geometry = replace(odl_caol.scanner_geometry("parallel", 100), cells=400)
    weights = odl_caol.Scan(disc + noise, geometry).weights
    # The blur keeps the power at low frequencies. Fourth differences alone would see 55% of it.
    assert np.median(1 / weights) == pytest.approx(1e-4, rel=0.15)


def test_the_noise_model_has_the_variance_that_the_weights_claim():
    counts = odl_caol.noisy_counts(np.full(200_000, 2.0), 1e4, electronic_noise=30)
    assert np.var(np.log(counts)) * odl_caol.poisson_gaussian_weights(
        counts, 30
    ).mean() == pytest.approx(1, abs=0.02)


def test_data_without_noise_and_an_empty_scan():
    clean = odl_caol.line_integrals(TRUTH, TRUTH_PIXEL, small_geometry())
    assert rmse(reconstruct(Scan(clean, small_geometry(), **GRID))) < 1.2 * rmse(
        reconstruct(small_scan())
    )
    assert not reconstruct(Scan(0 * clean, small_geometry(), **GRID)).image.any()


def test_strength_smooths():
    weak, strong = (reconstruct(small_scan(photons=3e3), strength=s).image for s in (0.2, 5))
    assert abs(np.diff(strong)).sum() < 0.9 * abs(np.diff(weak)).sum()


def test_an_image_smaller_than_the_object_is_a_crop():
    whole = small_scan()
    part = reconstruct(replace(whole, image_shape=(20, 34))).image
    assert relative(part, reconstruct(whole).image[22:42, 15:49]) < 0.03


def test_an_object_wider_than_the_field():
    scan = replace(small_scan(small_geometry(views=60, cells=60)), image_shape=40)
    truth = odl_caol.match_grid(TRUTH, (64, 64))[12:52, 12:52]
    caol, fbp = (
        odl_caol.compare(reconstruct(scan, method), truth).relative_error
        for method in ("caol", "fbp")
    )
    assert caol < min(fbp, 0.12)


@pytest.mark.parametrize(
    "kind",
    [
        "counts",
        pytest.param("line integrals", marks=falls_short("1.22 times, 1.17 of it by the weights")),
    ],
)
def test_defects_get_no_weight_and_one_warning(kind, rng):
    values = small_counts().copy() if kind == "counts" else np.log(1e5 / small_counts())
    values[:, 40], values[:, 60:62] = (
        0,
        30 if kind == "line integrals" else rng.normal(0, 3, (40, 2)),
    )
    values[[3, 9, 20], [50, 70, 30]] = np.nan, np.inf, -np.inf
    with pytest.warns(ScanWarning, match=r"123 of 4480 rays.*\(40, 60, 61\)") as caught:
        if kind == "counts":
            scan = Scan.from_counts(values, small_geometry(), photons=1e5, **GRID)
        else:
            scan = Scan(values, small_geometry(), **GRID)
        image = reconstruct(scan.every_nth_view(1))
    assert len(caught) == 1
    assert np.count_nonzero(scan.weights == 0) == 123
    require(rmse(image) < 1.2 * rmse(reconstruct(small_scan())))


@pytest.mark.parametrize(
    ("detector", "degrees"), [("flat", 360), ("arc", 230), ("parallel", 180), ("parallel", 360)]
)
@pytest.mark.parametrize(("offset", "reverse"), [(4.3, False), (-7.75, True)])
def test_the_centre_of_rotation_is_found(detector, degrees, offset, reverse):
    geometry = small_geometry(
        detector, 60, np.radians(degrees), detector_offset=offset, detector_reversed=reverse
    )
    assert odl_caol.find_detector_offset(small_scan(geometry).with_offset(0)) == pytest.approx(
        offset, abs=0.1
    )


def test_a_stack_resumes_to_the_same_images(tmp_path):
    one, shares = small_scan(), []
    scan = Scan([one.sinogram, 0 * one.sinogram, one.sinogram[::-1]], one.geometry, **GRID)

    def interrupt(share):
        if share > 0.7:
            raise KeyboardInterrupt

    options = {"preset": "fast", "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, progress=interrupt, **options)
    resumed, expected = (
        reconstruct(scan, progress=shares.append, **options),
        reconstruct(scan, preset="fast"),
    )
    assert min(shares) > 2 / 3
    assert np.array_equal(resumed.image, expected.image)
    assert resumed.settings == expected.settings


def test_the_version_1_checkpoint_of_a_stack_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "samples" / "stack_v1.checkpoint", tmp_path)
    sinogram = np.tile(np.float32([0, 1, 2, 2, 1, 0]), (2, 4, 1))
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(4) * 0.75, cells=6, detector_pitch=1.0
    )
    scan, shares = Scan(sinogram, geometry, weights=1.0), []
    resumed = reconstruct(scan, "fbp", backend="native", checkpoint=path, progress=shares.append)
    assert shares == [1.0]
    assert np.allclose(resumed.image, reconstruct(scan, "fbp", preset="paper").image, atol=1e-6)


@pytest.mark.slow
def test_best_converges_and_more_iterations_do_no_harm():
    scan = small_scan()
    default, longer = (
        reconstruct(scan, preset="best", iterations=n, record_cost=True) for n in (None, 800)
    )
    assert rmse(longer) < 1.02 * rmse(default)
    assert longer.history.costs[-1] <= default.history.costs[-1]
    assert rmse(default) < rmse(reconstruct(scan, "fbp")) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "coal"}, "Did you mean 'caol'"),
        ({"strength": 0}, "strength must be a positive number, got 0"),
        ({"method": "ep", "filters": "phantom"}, "filters does not apply to the method 'ep'"),
        ({"strenght": 2}, "Did you mean 'strength'"),
        ({"view_step": 0}, "view step"),
        ({"filters": np.ones((1, 3))}, "real 2-D or 3-D"),
        ({"filters": "volume"}, "3-D filters need a cone beam"),
        ({"strength": "atuo"}, "Did you mean 'auto'"),
        ({"filters": "mine.npz"}, "read a file with load_filters"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reconstruct(small_scan(), **options)


def test_a_job_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"900000 x 900000.*needs about [\d,.]+ GB"):
        reconstruct(replace(small_scan(), image_shape=900_000))


def test_an_image_that_reaches_the_source_is_refused():
    with pytest.raises(ValueError, match=r"reach 640 mm.*source_to_center = 400"):
        reconstruct(replace(small_scan(), pixel_size=20.0))


def test_a_threshold_a_filter_is_the_banks_own_factor():
    bank, factors = odl_caol.dct_bank((3, 3)), np.linspace(0.5, 3, 9)
    options = {"scan": small_scan(), "gamma": 1e7, "preset": "fast"}
    given = reconstruct(filters=bank, alpha=1e-9 * factors**2, **options).image
    assert (
        relative(
            reconstruct(filters=replace(bank, thresholds=factors), alpha=1e-9, **options), given
        )
        < 1e-5
    )
    assert relative(reconstruct(filters=bank, alpha=1e-9, **options), given) > 1e-4


@pytest.mark.parametrize("contrast", [6e-4, -6e-4])
def test_lesions_change_a_scan_by_their_own_shadow(contrast):
    scan = small_scan(small_geometry(views=120))
    other, discs = odl_caol.add_lesions(
        scan, odl_caol.match_grid(TRUTH, (64, 64)), contrast, 16.0, 2
    )
    assert discs.sum() * 4**2 == pytest.approx(2 * contrast * np.pi * 8**2, rel=0.06)
    change = reconstruct(other, "fbp", cutoff=2).image - reconstruct(scan, "fbp", cutoff=2).image
    assert np.vdot(change, discs) / np.vdot(discs, discs) == pytest.approx(1, abs=0.12)
