"""An imperfect scan gives a good image or a warning, and a clean one is left as it is."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from defects import DEFECTS, Case, reconstructed
from helpers import dense, plain_rays, random_element, relative, slope, small_geometry

import odl_caol
from odl_caol import Corrections, Scan, ScanWarning, reconstruct
from odl_caol.ct.calibration.instrument import Instrument
from odl_caol.ct.calibration.survey import SUSPICIOUS, Survey
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.data.findings import Finding
from odl_caol.ct.methods.data_term import DataTerm

CORRECTION_OF = {
    "weak_cells": "rings",
    "zingers": "outliers",
    "wrong_air": "air",
    "camera_gain": "weights",
}


@cache
def clean(seed, method="caol"):
    case = Case.random(seed)
    result, said = reconstructed(case.scan, method=method)
    return case, result, said


def with_defect(name, seed=1, **settings):
    case, (defect,) = Case.random(seed), (one for one in DEFECTS if one.__name__ == name)
    return reconstructed(lambda: defect(case, np.random.default_rng(seed)), **settings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("defect", DEFECTS)
@pytest.mark.sampled
def test_a_defect_is_corrected(defect, seed):
    seed += 3 * (DEFECTS.index(defect) % 4)
    case, best, _ = clean(seed)
    result, said = with_defect(defect.__name__, seed)
    assert case.error(result) <= 1.3 * case.error(best)
    assert all(line in said for line in result.settings["findings"])
    assert result.settings["findings"] or defect.__name__ == "unknown_air"


@pytest.mark.parametrize("method", ["caol", "fbp"])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sampled
def test_a_clean_scan_is_left_alone(seed, method):
    case, result, said = clean(seed, method)
    assert not said
    assert np.array_equal(result.image, reconstruct(case.scan(), method, corrections=False).image)


@pytest.mark.parametrize(("defect", "correction"), CORRECTION_OF.items())
def test_each_correction_can_be_turned_off(defect, correction):
    off = Corrections(**{name: name != correction for name in CORRECTION_OF.values()})
    only = Corrections(**{name: name == correction for name in CORRECTION_OF.values()})
    (fixed, line), (_, others) = (
        with_defect(defect, method="fbp", corrections=one) for one in (only, off)
    )
    untouched, nothing = with_defect(defect, method="fbp", corrections=False)
    assert line.split(" | ")[0] not in others
    assert not nothing
    assert correction not in untouched.settings["corrections"]
    assert correction in fixed.settings["corrections"]


@pytest.mark.parametrize("defect", ["weak_cells", "uneven_gain", "zingers", "wrong_air"])
def test_fbp_is_corrected_too(defect):
    case, best, _ = clean(1, "fbp")
    assert case.error(with_defect(defect, method="fbp")[0]) < 1.3 * case.error(best)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "parts",
    [
        [(0.06, 0, (30, 30), 0), (-0.06, 0, (27, 27), 0)],
        [(0.01, 2, (38, 33), 1), (0.05, 0, (20, 20), 0), (-0.05, 0, (18.5, 18.5), 0)],
        [(0.01, 2, (38, 33), 1), (0.3, 0, (0.7, 0.7), 0)],
        [(0.01, 2, (38, 33), 1), (0.5, 15 + 9j, (0.5, 0.5), 0)],
    ],
    ids=["pipe", "pipe in a body", "centred wire", "wire"],
)
@pytest.mark.sampled
def test_pipes_and_wires_are_no_defects(parts, seed):
    case = replace(Case.random(seed), ellipses=parts)
    result, said = reconstructed(case.scan)
    assert "ring" not in said and "outlying" not in said
    assert case.error(result) < 1.01 * case.error(reconstruct(case.scan(), corrections=False))


def test_the_offsets_are_minimised_out_exactly(rng):
    space = odl_caol.image_space((5, 4), 30.0, "float64")
    operator = plain_rays(space, small_geometry(views=3, cells=7))
    data, weights, variances = (
        rng.random((1, 3, 7)),
        rng.random((1, 3, 7)),
        rng.random(7) * (rng.random(7) > 0.3),
    )
    term = DataTerm(operator, data, weights, variances[None])
    x, direction = random_element(space, rng), random_element(space, rng)
    residual = dense(operator) @ x.data.ravel() - data.ravel()
    covariance = np.diag(1 / weights.ravel())
    covariance += np.kron(np.ones((3, 3)), np.diag(variances))
    assert term(x) == pytest.approx(residual @ np.linalg.solve(covariance, residual) / 2)
    assert term.gradient(x).inner(direction) == pytest.approx(slope(term, x, direction), rel=1e-6)


def test_a_masked_array_keeps_its_mask_without_a_word(rng):
    case, best, _ = clean(0)
    mask = rng.random(case.sinogram.shape) < 0.05
    counts = np.ma.masked_array(np.where(mask, 7.0, case.counts()), mask)
    assert np.array_equal(case.scan(counts).weights == 0, mask)
    result, said = reconstructed(lambda: case.scan(counts))
    assert not said
    assert case.error(result) < 1.3 * case.error(best)


@pytest.mark.parametrize("ceiling", [4095, 5000])
def test_saturated_rays_are_noticed(ceiling):
    case = replace(Case.random(0), photons=7000)
    with pytest.warns(ScanWarning, match="saturated"):
        case.scan(case.counts().clip(max=ceiling))


def test_flats_from_before_and_after_are_interpolated(rng):
    case = Case.random(0)
    views, cells = case.sinogram.shape
    before, after = rng.uniform(5e3, 9e3, (2, cells))
    beam = before + (after - before) * (np.arange(views)[:, None] + 0.5) / views
    scan = case.scan(beam * np.exp(-case.sinogram), flat=before, flat_after=after)
    assert np.allclose(scan.sinogram, case.sinogram, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_refuted_centre_silences_only_the_check_that_rests_on_it(seed):
    case = Case.random(seed, degrees=120)
    row = rays_of(case.scan(case.counts(gain=1.3))).row(0)

    def kinds(*findings):
        (found,) = Instrument(findings=findings).corrected([row], Corrections(air=False))
        return {finding.kind for finding in found.findings}

    assert kinds() >= {"negative", "unmeasured"}
    assert kinds(Finding("misfit", "", {"detector_offset": 3.0})) == kinds() - {"unmeasured"}


def test_held_out_views_get_the_flat_field_that_the_image_gets(tmp_path):
    case = Case.random(0)
    views, cells = case.sinogram.shape
    np.save(tmp_path / "counts.npy", case.counts(np.linspace(0.8, 1.2, views)[:, None]))
    for name, gain in {"before": 0.8, "after": 1.2, "mean": 1.0}.items():
        np.save(tmp_path / f"{name}.npy", np.full(cells, gain * case.photons))

    def misfit(flats):
        (path := tmp_path / "scan.toml").write_text(
            f'[data]\nfile = "counts.npy"\nkind = "counts"\n{flats}\n'
            'axes = ["view", "detector"]\n[geometry]\n'
            'detector = "parallel"\ndetector_pitch = 1\nangles_deg = {start = 0, stop = 360}\n'
        )
        return odl_caol.held_out_misfit(odl_caol.open_scan(path), "fbp", corrections=False)

    both = misfit('flat = "before.npy"\nflat_after = "after.npy"')
    assert both == pytest.approx(misfit('flat = "mean.npy"'), rel=1e-3)


def test_a_polynomial_undoes_beam_hardening():
    case, best, _ = clean(0)
    hardened = (np.sqrt(1 + 0.8 * case.sinogram) - 1) / 0.4  # the inverse of p + 0.2 p^2
    counts = case.counts(np.exp(case.sinogram - hardened))
    fixed, plain = (
        case.error(reconstructed(lambda c=curve: case.scan(counts, beam_hardening=c))[0])
        for curve in ([1, 0.2], [])
    )
    assert fixed < 1.3 * case.error(best) < plain / 2
    with pytest.raises(ValueError, match="must rise"):
        reconstruct(case.scan(counts, beam_hardening=[0, -1]))


@pytest.mark.slow
def test_negative_values_warn_and_can_be_allowed():
    case = Case.random(0)
    case = replace(case, ellipses=[(0.02, 20, (12, 15), 0), (-0.02, -20, (12, 15), 0)])
    assert "nonnegative = false" in reconstructed(case.scan)[1]
    result, said = reconstructed(lambda: case.scan(nonnegative=False))
    assert not said
    assert case.error(result) < 0.1


@pytest.mark.parametrize("method", ["caol", "fbp"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda one: one.with_angles(-one.angles), "other sense of rotation"),
        (lambda one: one.with_angles(one.angles / 2), "whole turn"),
        (lambda one: replace(one, detector_offset=4.0), "detector_offset = 1.0|= 0.9"),
    ],
)
@pytest.mark.sampled
def test_the_last_check_names_a_mistake_in_the_geometry(change, cause, method):
    case = Case.random(1, offset=1.0)
    scan = replace(case, geometry=change(case.geometry)).scan(case.counts())
    with pytest.warns(ScanWarning) as caught:
        reconstruct(scan, method)
    assert any(word in str(one.message) for one in caught for word in cause.split("|"))


@pytest.mark.parametrize("method", ["caol", "fbp"])
@pytest.mark.sampled
def test_a_half_turn_that_ends_early_is_named_with_its_span(method):
    case = Case.random(1, detector="parallel", degrees=150, offset=0.0)
    stretched = replace(case, geometry=case.geometry.with_angles(case.geometry.angles * 180 / 150))
    with pytest.warns(ScanWarning, match="views missing") as caught:
        reconstruct(stretched.scan(case.counts()), method)
    said = " ".join(str(one.message) for one in caught)
    assert float(re.search(r"span about (\d+) degrees, not 180", said)[1]) == pytest.approx(
        150, 0.04
    )


@pytest.mark.parametrize("seed", [1, 2])  # the first has no views at all that match
@pytest.mark.slow
def test_a_narrow_scan_that_fits_no_image_is_not_told_other_angles(seed):
    angles = np.radians(np.arange(40) * 70 / 40)
    geometry = odl_caol.ScanGeometry("parallel", angles=angles, cells=96, detector_pitch=2.0)
    phantom = odl_caol.random_phantom(128, seed=seed)
    before, swollen = (odl_caol.line_integrals(phantom, size, geometry) for size in (1.0, 1.07))
    counts = odl_caol.noisy_counts(np.vstack([before[:20], swollen[20:]]), 1e5)
    said = reconstructed(lambda: Scan.from_counts(counts, geometry, photons=1e5))[1]
    assert "unexplained" in said and "better with angles" not in said


def test_a_fine_survey_of_a_clean_scan_is_not_suspicious():
    case = Case.random(1, cells=512, offset=0.0)
    assert not Survey(rays_of(case.scan()).in_order()).misses_by(SUSPICIOUS)


@pytest.mark.slow
def test_the_last_check_names_swapped_axes_and_warns_of_the_unforeseen():
    case = Case.random(0)
    geometry = case.geometry.with_angles(
        np.arange(case.geometry.cells) * 2 * np.pi / case.geometry.cells
    )
    case = replace(case, geometry=geometry)
    assert "data.axes" in reconstructed(lambda: case.scan(case.counts().T))[1]
    swollen = replace(case, ellipses=[(v, c, 1.1 * axes, t) for v, c, axes, t in case.ellipses])
    counts = np.where(np.arange(geometry.views)[:, None] // 20 % 2, swollen.counts(), case.counts())
    assert "times the noise unexplained" in reconstructed(lambda: case.scan(counts))[1]


def test_python_gets_the_guards_of_files():
    case = Case.random(0)
    with pytest.raises(ValueError, match="look like degrees"):
        Scan(case.sinogram, case.geometry.with_angles(np.degrees(case.geometry.angles)))
    with pytest.raises(ValueError, match="looks like counts"):
        Scan(case.counts(), case.geometry)


def test_golden_angles_in_radians_are_accepted():
    case = Case.random(0)
    case = replace(case, geometry=case.geometry.with_angles(np.arange(70) * 1.9416110387))
    result, said = reconstructed(case.scan)
    assert not said
    assert case.error(result) < 0.05


def test_a_slab_in_a_tilt_series_keeps_its_thickness():
    case = Case.random(0, offset=0.0, cells=100)
    pins = [(0.03, place, (3, 3), 0) for place in (-20 + 2j, 5 - 3j, 25)]
    geometry = replace(case.geometry, detector_reversed=False)
    geometry = geometry.with_angles(np.radians(np.arange(-60, 61, 2)))
    case = replace(case, geometry=geometry, ellipses=[(0.02, 0, (400, 10), 0), *pins])
    image = reconstructed(lambda: case.scan(image_shape=(20, 100), pixel_size=1.0))[0].image
    assert image.shape == (20, 100)
    assert relative(image.sum(axis=0), case.sinogram[30]) < 0.05
