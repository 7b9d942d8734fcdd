"""What cannot be corrected is rightly named, in the scan file's units, and nothing else is."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from defects import Case, reconstructed
from ellipsoids import Ellipsoids
from instruments import Panel, placed_error, read_as, scattered, two_energies

import odl_caol
from odl_caol import Corrections, inspect_scan, open_scan, reconstruct, save_scan
from odl_caol.ct.geometry.coverage import measured_share

UNCALIBRATED = Corrections(motion=False, alignment=False, flat=False)
BODY = (0.01, 2, (38, 33), 1)


def said_of(scan, **settings):
    return reconstructed(lambda: scan, **{"method": "fbp"} | settings)[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "parts",
    [
        [(0.06, 0, (30, 30), 0), (-0.06, 0, (27, 27), 0)],
        [(0.03, 3, (38, 33), 1), (-0.012, 3, (34, 29), 1)],
        [(0.002, 3, (38 - step, 33 - step), 1) for step in range(0, 30, 3)],
        [BODY, (0.3, 15 + 9j, (2, 2), 0), (0.3, -12, (2, 2), 0)],
    ],
    ids=["pipe", "dense shell", "soft outline", "metal"],
)
def test_clean_objects_get_no_calibration_and_no_word(parts, seed):
    result, said = reconstructed(replace(Case.random(seed), ellipses=parts).scan, method="fbp")
    assert not said and "calibration" not in result.settings


@pytest.mark.parametrize("seed", range(6))
def test_clean_volumes_get_none_either(seed):
    panel = Panel(seed, seed % 2 == 0, photons=10 ** (3 + seed / 2))
    geometry = {"detector_offset": "auto"} if seed > 2 else {}
    result, said = reconstructed(lambda: panel.scan(panel.rays(), geometry), method="fbp")
    assert not said and "calibration" not in result.settings and "roll_deg" not in result.settings


@pytest.mark.parametrize("seed", [0, 1, 6])
@pytest.mark.parametrize("curve", [lambda p: two_energies(p, 0.5), lambda p: scattered(p, 0.08)])
def test_cupping_is_named_but_left_alone(curve, seed):
    case = Case.random(seed)
    scan = read_as(case, curve(case.sinogram))
    result, said = reconstructed(lambda: scan, method="fbp")
    assert 'beam_hardening = "auto"' in said and "calibration" not in result.settings


def test_an_object_that_grows_denser_toward_its_rim_is_left_alone():
    shells = [(-0.0004, 3, (38 - step, 28 - step), 1) for step in range(2, 26, 2)]
    scan = replace(Case.random(1), ellipses=[(0.02, 3, (38, 28), 1), *shells]).scan()
    assert np.array_equal(
        reconstructed(lambda: scan)[0].image, reconstruct(scan, corrections=False).image
    )


@pytest.mark.parametrize("seed", [1, 3, 7])
def test_missing_frames_are_named_and_repeated_ones_dropped(seed):
    case = Case.random(seed)
    counts, geometry, lost = case.counts(), case.geometry, range(20, 24)
    step = (geometry.angles[1] - geometry.angles[0]) * geometry.views / (geometry.views - 4)
    fewer = geometry.with_angles(geometry.angles[0] + step * np.arange(geometry.views - 4))
    said = said_of(replace(case, geometry=fewer).scan(np.delete(counts, lost, axis=0)))
    assert f"jump after the view at {np.degrees(fewer.angles[19]) % 360:.4g} degrees" in said
    counts[lost] = counts[19]
    result, said = reconstructed(lambda: case.scan(counts))
    assert "one repeated frame" in said
    assert case.error(result) < 1.3 * case.error(reconstruct(case.scan()))


def test_an_object_that_jumps_to_and_fro_is_followed():
    case = Case.random(0)
    moved = replace(case, ellipses=[(v, c + 4, axes, t) for v, c, axes, t in case.ellipses])
    is_moved = np.arange(case.geometry.views)[:, None] // 20 % 2
    result, _ = reconstructed(lambda: case.scan(np.where(is_moved, moved.counts(), case.counts())))
    assert placed_error(case, result) < 1.3 * case.error(reconstruct(case.scan()))


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize(("crop", "binning"), [("", 1), ("crop = { detector = [7, 150] }\n", 2)])
def test_an_advised_centre_can_be_typed_back(crop, binning, is_reversed, tmp_path):
    case = Case.random(1, offset=2.6, cells=160)
    case = replace(case, geometry=replace(case.geometry, detector_reversed=is_reversed))
    save_scan(path := tmp_path / "scan.toml", case.scan().with_offset(-1.0))
    path.write_text(path.read_text().replace("[data]\n", f"[data]\n{crop}"))
    said = said_of(open_scan(path, binning=binning))
    assert float(re.search(r"detector_offset = (\S+)", said)[1]) == pytest.approx(2.6, abs=0.15)


@pytest.mark.parametrize("is_cone", [True, False])
@pytest.mark.slow
def test_an_unstated_roll_is_named_and_a_tilt_is_taken_for_one(is_cone):
    panel = Panel(0, is_cone)
    rays = panel.rays(-6.0)
    said = said_of(panel.scan(rays))
    assert float(re.search(r"roll_deg = (\S+)", said)[1]) == pytest.approx(-6, abs=0.3)
    assert "detector_offset" not in said
    assert "as a roll" in said_of(panel.scan(rays, axis_tilt=np.tan(np.radians(6))))


@pytest.mark.slow
def test_a_cones_other_mistakes_are_named():
    panel = Panel(0)
    assert "row_offset" in said_of(panel.scan(panel.rays(row_offset=6.0)))
    assert "exchange rows and cells" in said_of(panel.scan(panel.rays().transpose(2, 1, 0)))
    assert "no row sees the slices 0:11 and 21:32" in said_of(
        panel.scan(panel.rays(rows=10), {"rows": 10})
    )


def test_the_sense_of_rotation_shows_where_the_middle_row_is_round(monkeypatch):
    beads = [(0.1, np.array(place), np.eye(3) / 4) for place in [(30, 0, 20), (-10, 28, -22)]]
    monkeypatch.setattr(Panel, "body", Ellipsoids([(0.005, np.zeros(3), np.eye(3) / 45), *beads]))
    panel = Panel(0)
    assert "other sense" in said_of(panel.scan(panel.rays()[:, ::-1]))


@pytest.mark.parametrize(
    ("layout", "share"),
    [
        ({"degrees": 120, "detector": "parallel"}, "33%"),
        ({"degrees": 170, "detector": "flat"}, "%"),
    ],
)
def test_lines_that_were_never_measured_are_counted(layout, share):
    assert f"{share} of the lines" in said_of(Case.random(1, **layout).scan())


def test_half_a_turn_of_an_offset_detector_lacks_the_lines_on_one_side():
    geometry = Case.random(1, detector="parallel", degrees=180, offset=25, cells=100).geometry
    assert measured_share(geometry, 50.0) == pytest.approx(0.75, abs=0.02)
    assert measured_share(geometry.with_angles(2 * geometry.angles), 50.0) == 1


@pytest.mark.parametrize("seed", range(12))
def test_inspect_finds_the_span_and_the_sense(seed, tmp_path):
    degrees = (180, 360, 220, 360, 270, 200)[seed % 6]
    case = Case.random(seed, degrees=degrees)
    np.save(tmp_path / "counts.npy", case.counts())
    found = tomllib.loads(inspect_scan(tmp_path / "counts.npy").draft)["geometry"]
    is_fan = case.geometry.detector != "parallel"
    way = -1 if is_fan and case.geometry.detector_reversed else 1
    assert found["angles_deg"] == {"start": 0, "stop": way * degrees}
    assert found["detector"] == ("flat" if is_fan else "parallel")


@pytest.mark.parametrize("degrees", [180, 360])
def test_inspect_sees_a_last_view_that_repeats_the_first(degrees, tmp_path):
    case = Case.random(0)
    case = replace(
        case, geometry=case.geometry.with_angles(np.radians(np.linspace(0, degrees, 61)))
    )
    np.save(tmp_path / "counts.npy", case.counts())
    found = tomllib.loads(inspect_scan(tmp_path / "counts.npy").draft)["geometry"]
    assert found["angles_deg"] == {"start": 0, "stop": degrees, "endpoint": True}


@pytest.mark.parametrize("axes", [["view", "slice", "detector"], ["view", "detector", "slice"]])
def test_inspect_finds_the_axis(axes, tmp_path):
    panel = Panel(0)
    order = [["slice", "view", "detector"].index(one) for one in axes]
    np.save(tmp_path / "counts.npy", panel.counts(panel.rays()).transpose(order))
    found = tomllib.loads(inspect_scan(tmp_path / "counts.npy").draft)
    assert found["data"]["axes"] == axes and found["geometry"]["detector"] == "cone"


@pytest.mark.data
@pytest.mark.parametrize(
    ("name", "last_axis", "stop", "cells_to_source"),
    [("cylinder/360", "slice", -360, 457.7 / 0.37026), ("bone/tulang", "detector", 240, 487)],
)
@pytest.mark.slow
def test_inspect_drafts_the_measured_cones(name, last_axis, stop, cells_to_source, data_folder):
    found = tomllib.loads(odl_caol.inspect_scan(data_folder / "measured" / name).draft)
    geometry = found["geometry"]
    assert found["data"]["axes"][-1] == last_axis and geometry["angles_deg"]["stop"] == stop
    assert geometry["source_to_detector"] == pytest.approx(cells_to_source, rel=0.1)
