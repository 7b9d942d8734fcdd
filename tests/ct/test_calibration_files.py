"""A calibration is kept in a file, and serves its own scan and the next one of its scanner."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from defects import Case, reconstructed
from instruments import Panel, placed_error

from odl_caol import Calibration, Corrections, calibrate, open_scan, reconstruct, save_scan

SAMPLE = Path(__file__).parents[1] / "samples" / "calibration_v1.json"
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def jittered(seed=1):
    case = Case.random(seed, cells=96)
    shifts = np.random.default_rng(seed).integers(-2, 3, case.geometry.views)
    return case, case.scan(np.array(list(map(np.roll, case.counts(), shifts))))


def with_open_centre(path, scan):
    save_scan(path, scan)
    lines = [one for one in path.read_text().splitlines() if not one.startswith("detector_offset")]
    path.write_text("\n".join(lines).replace("[geometry]", '[geometry]\ndetector_offset = "auto"'))
    return path


def test_a_saved_calibration_gives_the_same_image_without_a_trial(tmp_path, caplog):
    _, scan = jittered()
    calibrate(scan).save(path := tmp_path / "calibration.json")
    searched = reconstruct(scan, "fbp")
    with caplog.at_level(logging.INFO, "odl_caol"):
        known = reconstruct(scan, "fbp", calibration=path)
    assert "trial of" not in caplog.text
    assert np.allclose(known.image, searched.image, atol=1e-7)
    assert known.findings == searched.findings and known.findings[0].kind == "motion"


def test_it_shows_the_evidence_for_what_it_found():
    calibration = calibrate(jittered()[1])
    trials = calibration.evidence["geometry"]["trials"]
    assert min(trials.values()) < 0.9 * trials["no further fault"]
    assert all(name in str(calibration) for name in [*trials, *calibration.evidence, "jitter"])
    (finding,) = calibration.findings
    assert finding.severity == "routine"
    assert finding.values["cells"] == pytest.approx(np.sqrt(2), rel=0.2)


@pytest.mark.parametrize(("seed", "binning"), [(0, 1), (1, 2), (2, 1)])
def test_the_next_sample_takes_the_centre_and_none_of_the_first_ones_faults(
    seed, binning, tmp_path
):
    first = Case.random(seed, offset=3.3, cells=128)
    calibration = calibrate(open_scan(with_open_centre(tmp_path / "a.toml", first.scan())))
    assert calibration.pose["detector_offset"] == pytest.approx(3.3, abs=0.3)
    second = replace(first, ellipses=Case.random(seed + 3).ellipses)
    scan = open_scan(with_open_centre(tmp_path / "b.toml", second.scan()), binning=binning)
    result = reconstruct(scan, "fbp", calibration=calibration)
    given = reconstruct(scan.with_offset(calibration.pose["detector_offset"]), "fbp")
    assert np.array_equal(result.image, given.image)
    assert [one.kind for one in result.findings] == ["calibration"]


def test_one_samples_shifts_are_not_given_to_another():
    case, scan = jittered()
    result = reconstruct(case.scan(), "fbp", calibration=calibrate(scan))
    assert np.array_equal(result.image, reconstruct(case.scan(), "fbp").image)


def test_a_given_centre_is_kept_and_a_doubted_one_is_not_handed_on():
    case = Case.random(1, offset=2.0)
    wrong = case.scan().with_offset(-1.0)
    assert calibrate(case.scan()).applied(wrong).geometry.detector_offset == -1
    doubted = calibrate(wrong)
    assert not doubted.pose and doubted.findings[0].severity == "geometry"
    assert doubted.findings[0].values["detector_offset"] == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_roll_is_handed_on_and_the_samples_part_holds_for_some_slices(tmp_path):
    panel = Panel(0)
    path = with_open_centre(tmp_path / "scan.toml", panel.scan(panel.rays(4.0)))
    calibration = calibrate(open_scan(path))
    assert calibration.pose["roll_deg"] == pytest.approx(4, abs=0.3)
    part = reconstruct(open_scan(path, slices=slice(12, 18)), "fbp", calibration=calibration)
    assert "calibration" not in [one.kind for one in part.findings]
    whole = reconstruct(open_scan(path), "fbp").image
    assert np.abs(part.image - whole[12:18]).max() < 0.02 * whole.max()


def test_another_scanner_is_refused_by_name():
    case = Case.random(1)
    other = replace(case, geometry=replace(case.geometry, source_to_center=250))
    with pytest.raises(ValueError, match=r"another scanner: source_to_center was 200, and is 250"):
        reconstruct(other.scan(), calibration=calibrate(case.scan()))


def test_a_kind_that_is_turned_off_stays_off_under_a_calibration():
    _, scan = jittered()
    wanted = Corrections().without("motion")
    result = reconstruct(scan, "fbp", corrections=wanted, calibration=calibrate(scan))
    assert "calibration" not in result.settings
    with pytest.raises(ValueError, match=r"unknown correction 'ring'.*rings"):
        wanted.without("ring")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "format version 2"),
        ({"format": "other"}, "did not write it"),
        ({"pose": {"detector_offset": "left"}}, "detector_offset"),
        ({"sample": {}}, "cannot be read as a calibration"),
    ],
)
def test_a_bad_file_is_refused_by_name(change, words, tmp_path):
    (path := tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=rf"bad\.json.*{words}"):
        Calibration.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_stored_sample_opens_as_an_editor_saves_it(encoding, tmp_path):
    (path := tmp_path / "c.json").write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    calibration, (case, scan) = Calibration.load(path), jittered()
    assert calibration.pose["detector_offset"] == pytest.approx(case.geometry.detector_offset)
    assert [one.kind for one in calibration.findings] == ["motion"]
    result, _ = reconstructed(lambda: scan, method="fbp", calibration=calibration)
    assert placed_error(case, result) < 1.3 * case.error(reconstruct(case.scan(), "fbp"))
