"""Noise that neighbouring cells share is measured, and the data are trusted that much less."""

from dataclasses import replace
from functools import cache

import numpy as np
import odl
import pytest
import scipy.linalg
import scipy.ndimage
from ellipsoids import Ellipsoids, cone
from helpers import dense, plain_rays, random_element, relative, slope, small_geometry, small_scan

import odl_caol
from odl_caol import Corrections, reconstruct
from odl_caol.checkpoints.models import Model
from odl_caol.ct.methods.data_term import DataTerm, FilteredTerm, ViewFilter
from odl_caol.ct.methods.noise_filter import NoiseSpectrum
from odl_caol.ct.run.presets import Preset

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
FALLING = NoiseSpectrum(np.array([0, 0.3]), np.array([50, 0.5]), np.zeros(2))


@cache
def blurred_scan(seed, slices=None):
    """Return a scan without weights behind a detector that blurs, and the object as it is seen."""
    geometry, pitch = small_geometry("parallel", 60, np.pi, detector_pitch=1.4), slices and 1.4
    truth = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(192, seed), 2.4)
    truth = truth if slices is None else np.array([truth] * slices)
    rays = odl_caol.line_integrals(truth, 0.7, geometry)
    # Blurred noise, of which the fine differences that estimate the weights show little.
    noise = np.random.default_rng(seed).standard_normal(rays.shape) / 1e3**0.5
    rays += scipy.ndimage.gaussian_filter1d(noise, 1.2) * np.exp(rays / 2)
    grid = {"image_shape": 96, "pixel_size": 1.4, "row_pitch": pitch}
    return odl_caol.Scan(rays, geometry, **grid), odl_caol.match_grid(
        truth, (*rays.shape[:-2], 96, 96)
    )


def small_term(rng, variances=None):
    space = odl_caol.image_space(6, 12.0, "float64")
    data, weights = rng.random((2, 1, 2, 10))
    weights[0, 0, :3] = 0
    return DataTerm(plain_rays(space, small_geometry(views=2, cells=10)), data, weights, variances)


def test_the_filtered_term_against_dense_matrices(rng):
    plain = small_term(rng)
    term, x = (
        FilteredTerm(plain, ViewFilter(plain.data, FALLING)),
        random_element(plain.domain, rng),
    )
    excess = np.interp(abs(np.fft.fftfreq(12)), [0, 0.3], [50, 0.5]).clip(1)
    along_cells = scipy.linalg.circulant(np.fft.ifft(1 / excess).real)[:10, :10]
    scores = (
        dense(plain.operator) @ x.data.ravel() - plain.data.ravel()
    ) * plain.weights.ravel() ** 0.5
    assert term(x) == pytest.approx(scores @ np.kron(np.eye(2), along_cells) @ scores / 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_keeps_any_term_convex_and_only_lowers_its_curvature(seed):
    rng = np.random.default_rng(seed)
    inner = small_term(rng, rng.random((1, 10)))
    term = FilteredTerm(inner, ViewFilter(inner.data, FALLING, 0.1 * seed))
    before, after = (
        np.array([one.slopes(one.data + ray).ravel() for ray in np.eye(20).reshape(-1, 1, 2, 10)])
        for one in (inner, term)
    )
    assert np.allclose(after, after.T)
    assert min(np.linalg.eigvalsh(after).min(), np.linalg.eigvalsh(before - after).min()) > -1e-12
    x, direction = (random_element(term.domain, rng) for _ in range(2))
    assert term.gradient(x).inner(direction) == pytest.approx(slope(term, x, direction), rel=1e-6)


def test_the_cross_spectrum_is_that_of_what_two_residuals_share(rng):
    white, *own = rng.standard_normal((3, 2000, 201))
    shared = white[:, 1:] + 0.5 * white[:, :-1]
    found = NoiseSpectrum.between(shared + own[0][:, 1:], shared + own[1][:, 1:], 1.0)
    middle = found.frequencies < 0.2
    exact = 1.25 + np.cos(2 * np.pi * found.frequencies)
    assert found.variances[middle] == pytest.approx(exact[middle], rel=0.06)


@pytest.mark.parametrize("seed", range(20))
def test_white_noise_does_not_exceed_its_weights_but_a_blur_of_it_does(seed):
    rng = np.random.default_rng(seed)
    white = rng.standard_normal(rng.integers([12, 32], [200, 600]))
    shared = 2 * scipy.ndimage.gaussian_filter1d(white, 1.0)
    assert not NoiseSpectrum.between(white, white, 1.0).exceeds_the_weights
    assert NoiseSpectrum.between(shared, shared, 1.0).exceeds_the_weights


@pytest.mark.parametrize(("method", "share"), [("caol", 0.85), ("ep", 0.95)])
@pytest.mark.parametrize(("seed", "slices"), [(0, None), (1, None), (2, 4)])
@pytest.mark.slow
def test_a_blurring_detector_gains_from_the_filter(method, share, seed, slices):
    scan, truth = blurred_scan(seed, slices)
    filtered, white = (reconstruct(scan, method, noise_filter=one) for one in (None, False))
    assert relative(filtered, truth) < share * relative(white, truth)


@pytest.mark.parametrize("method", ["caol", "ep"])
def test_white_noise_gives_the_very_same_image(method):
    filtered, white = (reconstruct(small_scan(), method, noise_filter=one) for one in (None, False))
    assert filtered.settings["parameters"]["noise_excess"] == 1
    assert np.array_equal(filtered.image, white.image)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper"},
        {"preset": "fast"},
        {"method": "ep", "beta": 1e4},
        {"alpha": 1e-9},
        {"corrections": Corrections(weights=False)},
    ],
)
@pytest.mark.sampled
def test_the_papers_model_and_given_weights_stay_unfiltered_unless_asked(options):
    scan, options = blurred_scan(0)[0], {"iterations": 1, **options}
    assert "noise_excess" not in reconstruct(scan, **options).settings["parameters"]
    asked = reconstruct(scan, noise_filter=True, **options)
    assert asked.settings["parameters"]["noise_excess"] > 2


def test_two_usable_views_are_too_few_to_leave_any_out():
    scan = blurred_scan(0)[0]
    scan = replace(scan, weights=1e6 * (np.arange(60) % 30 == 0)[:, None] * np.ones(112))
    result = reconstruct(scan, corrections=False, noise_filter=True, iterations=1)
    assert result.settings["parameters"]["noise_excess"] == 1


def test_an_initial_image_is_not_taken_for_noise():
    result = reconstruct(small_scan(), "ep", initial=np.zeros((64, 64)), iterations=1)
    assert result.settings["parameters"]["noise_excess"] == 1


def test_a_stack_that_was_begun_without_the_filter_ends_without_it(tmp_path, monkeypatch):
    scan, path = blurred_scan(2, 2)[0], tmp_path / "begun"

    def interrupt(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr("odl_caol.ct.run.run.Run.calibrated", lambda run, known: run)
    later = "motion", "alignment", "flat", "metal", "lag"
    then = {"corrections": odl_caol.Corrections().without(*later)}
    with monkeypatch.context() as earlier_release, pytest.raises(KeyboardInterrupt):
        earlier_release.setattr("odl_caol.checkpoints.slices.NEWEST", Model.CORRECTED)
        earlier_release.setattr(Preset, "filters_noise", property(lambda _: False))
        reconstruct(scan, checkpoint=path, progress=interrupt, refinement=1.0, **then)
    resumed = reconstruct(scan, checkpoint=path)
    assert np.array_equal(resumed.image, reconstruct(scan, noise_filter=False, **then).image)


def test_rows_that_share_noise_against_dense_matrices(rng):
    space = odl.rn((3, 2, 10))
    weights, residual = rng.random((2, *space.shape))
    plain = DataTerm(odl.IdentityOperator(space), 0 * weights, weights)
    term = FilteredTerm(plain, ViewFilter(weights, replace(FALLING, row_likeness=0.5)))
    lags = np.fft.fftfreq(8, 1 / 8)
    across_rows = np.fft.fft(0.5**lags**2).real
    excess = np.outer(across_rows, np.interp(abs(np.fft.fftfreq(12)), [0, 0.3], [50, 0.5])).clip(1)
    kernel, scores = np.fft.ifft2(1 / excess).real, (residual * weights**0.5).swapaxes(0, 1)
    rows, cells = np.subtract.outer(range(3), range(3)), np.subtract.outer(range(10), range(10))
    matrix = kernel[rows[:, None, :, None], cells[None, :, None]]
    exact = np.einsum("vrc,rcsd,vsd->", scores, matrix, scores) / 2
    assert term(space.element(residual)) == pytest.approx(exact, rel=1e-3)


def test_a_panel_that_blurs_across_its_rows_gains_more(monkeypatch):
    body, geometry = Ellipsoids.random(1, count=12), cone(40, 36)
    counts = odl_caol.ScannerFlaws(blur=0.6).counts(body.sinogram(geometry), 300, row_pitch=1.0)
    scan = odl_caol.Scan(
        np.log(300 / counts),
        geometry,
        weights=12 * counts,
        image_shape=40,
        pixel_size=2.5,
        image_slices=40,
    )
    truth = scipy.ndimage.gaussian_filter(body.volume((40, 40, 40), 2.5), 0.6)
    options = {"corrections": False, "noise_filter": True}  # as fine differences have the weights
    both_ways = relative(reconstruct(scan, **options), truth)
    monkeypatch.setattr("odl_caol.ct.methods.method.row_likeness", lambda _: 0.0)
    assert both_ways < 0.95 * relative(reconstruct(scan, **options), truth)
