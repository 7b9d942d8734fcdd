"""Cone beams, and stacks of neighbouring slices."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
from defects import reconstructed
from ellipsoids import Ellipsoids, cone, cone_scan, stack_scan
from helpers import falls_short, relative, require, small_geometry

import odl_caol
from odl_caol import ScanWarning, load_scan, open_scan, reconstruct
from odl_caol.ct.methods import model
from odl_caol.ct.methods.method import IterativeMethod
from odl_caol.ct.run import dispatch, partition
from odl_caol.machine import memory

BODY = Ellipsoids.random()


@cache
def usual(**settings):
    scan, truth = cone_scan(BODY, cone())
    result, said = reconstructed(lambda: scan, **settings)
    assert not said
    return scan, truth, result.image


@cache
def stack(slices=12, thickness=2.5):
    geometry = small_geometry("flat", 16, cells=56, detector_pitch=3.6)
    return stack_scan(geometry, slices, 40, 2.5, thickness)


@pytest.mark.parametrize(
    ("degrees", "changes"),
    [
        (360, {}),
        (-220, {}),
        (360, {"detector_offset": 2.5, "detector_reversed": True}),
        (360, {"row_offset": -3.5}),
        (360, {"rows": 96, "row_pitch": 2.0}),
    ],
)
@pytest.mark.sampled
def test_fdk_gives_the_volume_the_right_way_up(degrees, changes):
    scan, truth = cone_scan(BODY, cone(views=120, degrees=degrees, **changes), photons=1e7)
    image = reconstruct(scan, "fbp", cutoff=2.0, corrections=False).image
    inside = scipy.ndimage.minimum_filter(truth, 5) > 0
    error = relative(image[inside], truth[inside])
    assert error < 0.039
    assert all(
        relative(np.flip(image, axis)[inside], truth[inside]) > 2 * error for axis in range(3)
    )


@pytest.mark.slow
def test_the_methods_rank_as_they_should_on_a_cone_beam():
    fdk, ep, fast, balanced, paper = (
        relative(*usual(**settings)[:0:-1])
        for settings in (
            {"method": "fbp", "preset": "paper"},
            {"method": "ep"},
            {"preset": "fast"},
            {},
            {"preset": "paper"},
        )
    )
    assert balanced < ep < 0.6 * fdk
    assert max(fast, paper) < 1.3 * ep


def test_the_default_stops_once_a_volume_has_settled():
    scan, truth = cone_scan(BODY, cone(views=60))  # on two subsets, whose steps go to and fro
    settled, longer = (reconstruct(scan, iterations=count) for count in (None, 152))
    assert settled.history.iterations < 0.7 * 152
    assert relative(settled, truth) < 1.005 * relative(longer, truth)


def test_an_object_longer_than_the_field_keeps_its_end_slices():
    scan, truth = cone_scan(Ellipsoids.random(height=5), cone(rows=20), image_slices=16)
    result, said = reconstructed(lambda: scan)
    errors = [relative(*pair) for pair in zip(result.image, truth, strict=True)]
    assert not said
    assert max(errors[0], errors[-1]) < 1.5 * np.median(errors) < 0.08


@pytest.mark.parametrize("cells", [(13, 18), (10, 17)])
@pytest.mark.slow
def test_a_cone_beam_is_centred_and_corrected(cells, rng):
    gain = np.ones((40, 1, 40))
    gain[rng.integers(12, 28, 6), 0, rng.integers(*cells, 6)] = 0.7
    scan, truth = cone_scan(BODY, cone(detector_offset=1.7), gain=1.1 * gain)
    scan = scan.with_offset(0.0).with_offset("auto")
    assert scan.geometry.detector_offset == pytest.approx(1.7, abs=0.15)
    result, said = reconstructed(lambda: scan)
    assert "rings are corrected" in said and "air reads" in said
    assert relative(result.image, truth) < 1.3 * relative(usual()[2], truth)


@pytest.mark.parametrize("slices", [1, 2])
@pytest.mark.slow
def test_a_cone_beam_thinner_than_the_filters_is_reconstructed(slices):
    geometry = cone(rows=2, row_pitch=100 / 32 * slices)
    scan, truth = cone_scan(Ellipsoids.random(height=5), geometry, image_slices=slices)
    fdk = reconstruct(scan, "fbp", preset="paper")
    assert relative(reconstruct(scan), truth) < 0.34 * relative(fdk, truth)


def test_a_dead_row_of_a_cone_beam_is_bridged():
    with pytest.warns(ScanWarning, match="row 14: no usable ray.*left out"):
        scan, truth = cone_scan(BODY, cone(), gain=(np.arange(40) != 14)[:, None, None])
    assert relative(reconstruct(scan).image, truth) < 1.3 * relative(usual()[2], truth)


def test_the_wrong_sense_of_a_cone_beam_is_named():
    scan = cone_scan(BODY, cone(64, 40, rows=9), 64, 1e5, image_slices=6)[0]
    wrong = replace(scan, geometry=scan.geometry.with_angles(-scan.geometry.angles))
    assert "other sense of rotation" in reconstructed(lambda: wrong, preset="fast")[1]


@pytest.mark.parametrize("method", ["fbp", "caol"])
@pytest.mark.slow
def test_a_cone_beam_streams_in_slabs_and_gives_any_slices(method, tmp_path, monkeypatch):
    scan, truth, whole = usual(method="fbp") if method == "fbp" else usual()
    odl_caol.save_scan(path := tmp_path / "scan.toml", scan)
    limit = 1e-5 if method == "fbp" else 0.4 * relative(whole, truth)
    for opener in (open_scan, load_scan):
        assert (
            relative(reconstruct(opener(path, slices=slice(8, 14)), method).image, whole[8:14])
            < 2 * limit
        )
    assert load_scan(path, slices=slice(8, 14)).slice_count < 20
    monkeypatch.setattr(partition, "SLAB_MEMORY", 0)
    shares = []
    result = reconstruct(open_scan(path), method, out=tmp_path / "a.h5", progress=shares.append)
    assert relative(result.image, whole) < limit
    assert result.settings["slice_spacing"] == 100 / 32
    assert shares == sorted(shares) and shares[-1] == 1


@pytest.mark.slow
def test_binning_a_cone_beam_keeps_its_place(tmp_path):
    scan, truth = cone_scan(BODY, cone(64, 60, rows=77, row_offset=2.0), 64, 1e6)
    odl_caol.save_scan(tmp_path / "scan.toml", scan)
    result = reconstruct(open_scan(tmp_path / "scan.toml", binning=2), "fbp", cutoff=2.0)
    assert relative(result.image, odl_caol.match_grid(truth, (32, 32, 32))) < 0.092


def test_a_volume_too_large_is_refused_with_the_binning_that_fits(tmp_path, monkeypatch):
    odl_caol.save_scan(
        path := tmp_path / "scan.toml", replace(usual()[0], image_shape=600, pixel_size=0.16)
    )
    monkeypatch.setattr(memory, "_limits", lambda: [(3e8, "")])
    with pytest.raises(MemoryError, match=r"32 x 600 x 600.*would fit with --bin 2"):
        reconstruct(open_scan(path))


@pytest.mark.parametrize("settings", [{}, {"method": "ep"}])
def test_neighbouring_slices_help_each_other(settings, request):
    if not settings:
        request.applymarker(pytest.mark.xfail(strict=True, reason="the 3-D bank reaches 0.88"))
    scan, truth = stack(thickness=1.25)
    together, alone = (
        relative(reconstruct(one, **settings).image, truth)
        for one in (scan, replace(scan, row_pitch=None))
    )
    assert together < 0.87 * alone


@falls_short("EP gains 0.1% from neighbours so far apart, and not 1%")
def test_thick_slices_help_each_other_under_ep_and_are_solved_alone_by_the_filters():
    scan, truth = stack(thickness=5.0)
    apart, shapes = replace(scan, row_pitch=None), set()
    together, alone = (relative(reconstruct(one, "ep").image, truth) for one in (scan, apart))
    assert together < alone
    reconstruct(scan, preset="fast", callback=lambda x: shapes.add(x.ndim))
    assert shapes == {2}
    require(together < 0.99 * alone)


@pytest.mark.slow
def test_slabs_leave_no_seam_and_resume_and_spread(tmp_path, monkeypatch, cluster):
    scan, truth = stack(26)
    whole = reconstruct(scan).image
    monkeypatch.setattr(partition, "STACK_SLABS", (16,))

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, out=tmp_path / "a.npy", progress=interrupt)
    shares = []
    image = reconstruct(scan, out=tmp_path / "a.npy", progress=shares.append).image
    assert min(shares) > 8 / 26
    differences = np.linalg.norm(image - whole, axis=(1, 2))
    assert differences.max() < 0.15 * np.linalg.norm(whole - truth, axis=(1, 2)).mean()
    assert relative(reconstruct(scan, scheduler=cluster).image, image) < 1e-5


def test_the_empty_slabs_of_a_cone_beam_take_no_more_steps_than_the_object(monkeypatch):
    scan, truth = cone_scan(Ellipsoids.random(1, height=0.5), cone(40, 20), 40)
    whole, steps, solved = reconstruct(scan, corrections=False), [], IterativeMethod.solution

    def counted(*arguments):
        solution = solved(*arguments)
        steps.append(solution.history.iterations)
        return solution

    monkeypatch.setattr(IterativeMethod, "solution", counted)
    monkeypatch.setattr(partition.Partition, "_sizes", lambda *_: [12])
    image = reconstruct(scan, corrections=False).image
    assert not truth[-8:].any() and len(steps) >= 4
    assert max(steps) < 2 * whole.history.iterations
    assert relative(image, truth) < 1.01 * relative(whole, truth)


def test_slabs_survey_their_typical_row_once(monkeypatch):
    monkeypatch.setattr(partition, "STACK_SLABS", (16,))
    surveyed, survey = [], model.typical_attenuation
    for module in model, dispatch:
        monkeypatch.setattr(
            module, "typical_attenuation", lambda row: surveyed.append(row) or survey(row)
        )
    reconstruct(stack(26)[0], "ep", corrections=False, iterations=1)
    assert len(surveyed) == 1


@pytest.mark.parametrize("detector", ["flat", "arc", "parallel"])
def test_fbp_of_a_stack_equals_that_of_its_slices(detector, rng):
    geometry = small_geometry(detector, 20, detector_offset=1.5, detector_reversed=True)
    scan = odl_caol.simulate_scan(0.02 * rng.random((19, 16, 12)), 10.0, geometry)
    expected = [reconstruct(one, "fbp", corrections=False).image for one in scan.slices()]
    assert relative(reconstruct(scan, "fbp", corrections=False).image, np.array(expected)) < 2e-5


def test_a_users_own_filters_work_in_a_volume():
    scan, truth = stack()
    volume = 50 * Ellipsoids.random(5).volume((16, 40, 40), 2.5).astype("f")
    bank = odl_caol.learn_filters([volume], (3, 3, 3), alpha=2e-4, max_iterations=30).filters
    ours, ep = (
        relative(reconstruct(scan, **one).image, truth)
        for one in ({"filters": bank}, {"method": "ep"})
    )
    assert ours < ep


def test_a_simulated_cone_beam_matches_the_exact_one():
    geometry = cone(views=5, row_offset=2.0, detector_offset=-1.0, detector_reversed=True)
    geometry = geometry.with_angles(geometry.angles[::-1])
    simulated = odl_caol.line_integrals(
        BODY.volume((24, 32, 32), 100 / 32, 4.0), 100 / 32, geometry, True, 4.0
    )
    assert relative(simulated, BODY.sinogram(geometry)) < 0.025
