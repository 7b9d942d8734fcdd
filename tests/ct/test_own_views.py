"""The preset best, and the strength, adapt to views of the scan that are left out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import falls_short, relative, require, small_geometry

import odl_caol
from odl_caol import load_filters, reconstruct
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.methods.left_out import as_pixels_see

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


@cache
def blurred(slices=None):
    """Return few views behind a blurring detector, which wants a stronger penalty."""
    geometry = small_geometry("parallel", 36, np.pi, detector_pitch=1.4)
    truth = np.squeeze([odl_caol.random_phantom(192, seed) for seed in range(slices or 1)])
    counts = odl_caol.ScannerFlaws(blur=1.5).counts(
        odl_caol.line_integrals(truth, 0.7, geometry), 2e3
    )
    scan = odl_caol.Scan(np.log(2e3 / counts), geometry, image_shape=96, pixel_size=1.4)
    truth = scipy.ndimage.gaussian_filter(truth, 3.0, axes=(-2, -1))
    return scan, odl_caol.match_grid(truth, (*truth.shape[:-2], 96, 96))


@falls_short("adapting gains 1.4 to 2%, and not 3%")
@pytest.mark.parametrize("slices", [None, 2])
@pytest.mark.slow
def test_best_gains_from_the_scan_and_a_stack_moves_its_filters(slices):
    (scan, truth), shipped = blurred(slices), load_filters("best")
    adapted, fixed = (reconstruct(scan, preset="best", filters=one) for one in (None, shipped))
    assert fixed.filters is None and relative(adapted, truth) < relative(fixed, truth)
    assert np.array_equal(adapted.filters.kernels, shipped.kernels) == (slices is None)
    again = reconstruct(scan, preset="best", filters=adapted.filters)
    assert np.array_equal(again.image, adapted.image)
    require(relative(adapted, truth) < 0.97 * relative(fixed, truth))


@pytest.mark.slow
def test_a_checkpoint_keeps_the_adapted_bank(tmp_path, monkeypatch):
    scan, options = blurred(2)[0], {"preset": "best", "checkpoint": tmp_path / "kept"}
    own = replace(load_filters("best"), weights=3 * load_filters("best").weights)

    def interrupt(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr("odl_caol.training.own_views.adapted_bank", lambda *_: own)
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, progress=interrupt, **options)
    monkeypatch.setattr("odl_caol.training.own_views.adapted_bank", None)
    expected = reconstruct(scan, preset="best", filters=own).image
    assert np.array_equal(reconstruct(scan, **options).image, expected)


@pytest.mark.slow
def test_the_scan_corrects_3d_filters_of_the_wrong_strength():
    (scan, truth), bank = (
        cone_scan(Ellipsoids.random(), cone(), photons=1e3),
        load_filters("volume"),
    )
    options = {"filters": replace(bank, weights=bank.weights / 8), "preset": "fast"}
    chosen, plain = (reconstruct(scan, strength=one, **options) for one in ("auto", 1.0))
    assert chosen.settings["strength"] >= 2
    assert relative(chosen, truth) < 0.9 * relative(plain, truth)


@pytest.mark.parametrize("pitch", [1.0, 2.0])
def test_the_judge_prefers_the_true_pixels_to_sharper_ones(pitch):
    geometry = small_geometry("parallel", 30, np.pi, cells=round(140 / pitch), detector_pitch=pitch)
    fine = scipy.ndimage.gaussian_filter(odl_caol.random_phantom(256, 3), 1.0)
    rays, truth = odl_caol.line_integrals(fine, 0.5, geometry), odl_caol.match_grid(fine, (64, 64))
    scan = odl_caol.Scan(rays, geometry, image_shape=64, pixel_size=2.0)
    operator = odl_caol.ray_transform(space := odl_caol.image_space(64, 2.0), geometry, "native")
    plain, sharper = (
        operator(odl_caol.to_element(space, one)).data
        for one in (truth, -scipy.ndimage.laplace(truth))
    )
    as_is, as_seen = (
        np.vdot(one.values[0] - plain, sharper) / np.vdot(sharper, sharper)
        for one in (rays_of(scan), as_pixels_see(rays_of(scan)))
    )
    assert as_is > 0.05 and abs(as_seen) < as_is / 3
