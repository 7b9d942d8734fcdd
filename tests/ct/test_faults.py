"""Faults that no image could explain are mended or named, and clean look-alikes are left alone."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from defects import RADIUS, Case
from random_scans import RandomScan

from odl_caol import Corrections, calibrate, reconstruct, scanner_geometry, simulate_scan
from odl_caol.ct.calibration import steps
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.preprocess.stripes import stripes_of

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def kinds(result):
    return {finding.kind for finding in result.findings}


def look_alike(name, seed):
    rng = np.random.default_rng(seed)
    case = Case.random(seed, detector="parallel", offset=0.0)
    turn = np.exp(2j * np.pi * rng.random())
    beside, radius = rng.uniform(0.5, 2) * case.geometry.detector_pitch * turn, rng.uniform(30, 42)
    parts = {
        "can": [(0.09, beside, (radius,) * 2, 0), (-0.075, beside, (radius - 2,) * 2, 0)],
        "cylinder": [(0.04, 0, (radius,) * 2, 0)],
        "faint particle": [(0.001, 25 * turn, (16, 13), 0.3)],
        "plate": [(0.03, 3 * turn, (radius, 1), case.geometry.angles[7])],
    }
    return replace(case, ellipses=parts[name], photons=1e3 if name == "faint particle" else 1e4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["can", "cylinder", "faint particle", "plate"])
def test_a_clean_object_that_looks_like_a_fault_is_left_alone(name, seed):
    scan = look_alike(name, seed).scan()
    result = reconstruct(scan, "fbp")
    assert not result.findings
    assert np.array_equal(result.image, reconstruct(scan, "fbp", corrections=False).image)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
def test_metal_is_reported_and_kept_and_casts_few_streaks(seed):
    body = Case.random(seed)
    rods = [(1.0, centre, (4.5, 4.5), 0) for centre in (-18 - 5j, 17 + 7j)]
    scan = replace(body, ellipses=body.ellipses + rods).scan()
    result, plain = (reconstruct(scan, corrections=Corrections(metal=on)) for on in (True, False))
    axis = (np.arange(len(result.image)) - (len(result.image) - 1) / 2) * result.pixel_size
    reach = np.min([abs(axis - 1j * axis[:, None] - rod[1]) for rod in rods], axis=0)
    wanted, away = reconstruct(body.scan()).image, reach > 8
    error, before = (np.linalg.norm((one.image - wanted)[away]) for one in (result, plain))
    assert "metal" in kinds(result) and result.image[reach < 3].min() > 10 * wanted.max()
    assert error < min(0.5 * before, 0.1 * np.linalg.norm(wanted[away]))


@pytest.mark.parametrize("seed", range(3))
def test_a_dense_pipe_is_the_object_and_no_metal_in_one(seed):
    wall = [(0.3, 1, (35, 35), 0), (-0.3, 1, (33, 33), 0)]
    scan = replace(Case.random(seed), ellipses=wall, photons=1000).scan()
    assert "metal" not in kinds(reconstruct(scan, "fbp"))


@pytest.mark.parametrize("photons", [2e3, 5e3, 7e3, 1e4])
def test_the_noise_in_a_thick_object_is_no_metal(photons):
    disc = 0.02 * (np.hypot(*np.mgrid[-63.5:64, -63.5:64]) < 50)
    scan = simulate_scan(disc, 3.0, scanner_geometry(views=60), photons, size=64)
    assert "metal" not in kinds(reconstruct(scan, "fbp"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["rods", "grains", "foam"])
def test_nor_are_rays_that_sink_into_the_readouts_noise(name, seed):
    case = RandomScan(name, "parallel", 128, 60, "short", 2500, 7.0, 0.0, 3.0, seed)
    assert "metal" not in kinds(reconstruct(replace(case, electronic_noise=20).scan(), "fbp"))


def test_a_region_beside_the_metal_gets_none_of_its_streaks():
    body = Case.random(0)
    rods = [(1.0, centre, (4.5, 4.5), 0) for centre in (-22 - 5j, 20 - 7j)]
    region = {"image_shape": 24, "image_center": (0, 16)}
    wanted = reconstruct(body.scan(**region)).image
    result = reconstruct(replace(body, ellipses=body.ellipses + rods).scan(**region))
    assert np.linalg.norm(result.image - wanted) < 0.1 * np.linalg.norm(wanted)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
def test_gamma_spots_in_the_views_and_the_flat_frames_do_little_harm(seed):
    case, rng = replace(Case.random(seed), photons=1500), np.random.default_rng(seed)
    clean = case.counts(), rng.poisson(case.photons, (10, case.geometry.cells))
    spotted = [
        one + (rng.random(one.shape) < 0.01) * rng.exponential(7500, one.shape) for one in clean
    ]
    best, result = (reconstruct(case.scan(views, flat=flat)) for views, flat in (clean, spotted))
    assert case.error(result) < 1.3 * case.error(best)
    assert kinds(result) - kinds(best) == {"outliers"}


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_clean_flat_frames_give_their_plain_mean(count):
    case = Case.random(0)
    frames = np.random.default_rng(0).poisson(300, (count, case.geometry.cells))
    scans = [case.scan(flat=flat).sinogram for flat in (frames, frames.mean(axis=0))]
    assert np.allclose(*scans, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("density", [2.5, 0.6])
@pytest.mark.sampled
def test_a_detectors_lag_is_undone(density, seed):
    case = Case.random(seed)
    parts = [(v * density / 0.6, 0.5 * c + 18, 0.6 * a, t) for v, c, a, t in case.ellipses]
    case = replace(case, ellipses=parts)
    light, rate = np.exp(-case.sinogram), 0.15
    glow = scipy.signal.lfilter([rate], [1, rate - 1], light - light[0], axis=0) + light[0]
    scan = case.scan(case.counts(0.9 + 0.1 * glow / light))
    result, plain = (reconstruct(scan, corrections=Corrections(lag=on)) for on in (True, False))
    assert "lag" in kinds(result) and case.error(result) < 0.8 * case.error(plain)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
def test_a_beam_that_flickers_where_no_ray_sees_air_is_levelled(seed):
    case = Case.random(seed, size=1.6)
    beam = np.exp(np.random.default_rng(seed).normal(0, 0.1, (case.geometry.views, 1)))
    scan, best = case.scan(case.counts(beam)), reconstruct(case.scan())
    result = reconstruct(scan)
    axis = (np.arange(len(best.image)) - (len(best.image) - 1) / 2) * best.pixel_size
    field = np.hypot(axis, axis[:, None]) < 0.9 * RADIUS
    errors = [
        np.std((one.image - best.image)[field])
        for one in (result, reconstruct(scan, corrections=False))
    ]
    assert "levels" in kinds(result) and errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("seed", range(3))
def test_gaps_that_are_left_out_of_the_file_put_the_geometry_in_doubt(seed):
    case = Case.random(seed, cells=96)
    counts = np.delete(case.counts(), np.r_[30:34, 62:66], axis=1)
    result = reconstruct(
        replace(case, geometry=replace(case.geometry, cells=88)).scan(counts), "fbp"
    )
    assert "geometry" in {finding.severity for finding in result.findings}


def test_half_a_turn_beside_the_detectors_middle_lacks_no_line_of_an_object_that_it_encloses():
    case = Case.random(0, detector="parallel", degrees=180, offset=-25.0, cells=128)
    case = replace(case, geometry=case.geometry.with_angles(np.arange(90) * np.pi / 90))
    assert not reconstruct(replace(case, ellipses=[(0.02, 45j, (9, 9), 0)]).scan(), "fbp").findings


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sampled
def test_sharp_walls_are_not_taken_for_gaps(seed):
    walls = RandomScan("ribs", "flat", 110, 45, "short", 1e4, 5.0, 0.6, 3.0, seed)
    assert not any("cells left out" in one.message for one in calibrate(walls.scan()).findings)


def test_a_batterys_windings_are_not_taken_for_bands():
    for seed in range(40):
        cells, views = (77, 177)[seed % 2], (24, 90)[seed // 2 % 2]
        battery = RandomScan("battery", "parallel", cells, views, "short", 1e5, 3.0, 0.0, 3.0, seed)
        offsets = stripes_of(rays_of(battery.scan()).in_order().row(0))[1]
        assert np.count_nonzero(offsets) <= 3, seed


def test_a_step_that_fails_is_dropped_and_the_others_go_on(monkeypatch):
    def failing(search):
        raise ValueError("this trial has no image")

    monkeypatch.setattr(steps, "STEPS", (failing, *steps.STEPS))
    result = reconstruct(Case.random(1, offset=2.0).scan().with_offset(-1.0), "fbp")
    assert result.findings[0].values["detector_offset"] == pytest.approx(2, abs=0.15)
