"""The centre of rotation, from the data."""

from dataclasses import replace

import numpy as np
import pytest
from defects import Case

import odl_caol
from odl_caol import Scan, ScanWarning, datasets, find_detector_offset

KINDS = {
    "whole turn": {"degrees": 360},
    "half turn": {"detector": "parallel", "degrees": 180},
    "short fan": {"detector": "flat", "degrees": 215},
    "truncated turn": {"degrees": 360, "size": 1.3},
    "truncated half turn": {"detector": "parallel", "degrees": 180, "size": 1.3},
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:the centre of rotation")
def test_the_centre_is_found_within_a_third_of_a_cell(kind, seed):
    offset = np.random.default_rng(seed).uniform(-7, 7)
    case = Case.random(seed, offset=offset, **KINDS[kind])
    uneven_air = np.linspace(1, 1.05, case.geometry.cells)
    assert find_detector_offset(case.scan(case.counts(uneven_air))) == pytest.approx(
        offset, abs=0.3
    )


@pytest.mark.parametrize("seed", range(6))
def test_an_offset_detector_is_centred_and_gets_its_wider_field(seed):
    offset = (-1) ** seed * (44 + seed * 1.3)
    case = Case.random(seed, size=1.2, degrees=360, offset=offset, cells=128)
    scan = replace(case, geometry=replace(case.geometry, detector_offset="auto")).scan(
        case.counts()
    )
    assert scan.geometry.detector_offset == pytest.approx(offset, abs=0.3)
    assert scan.image_shape[0] > 200


def test_each_slice_of_a_leaning_axis_gets_its_centre():
    cases = [Case.random(1, offset=offset) for offset in np.linspace(-1, 3, 9)]
    with pytest.warns(ScanWarning, match="leans"):
        scan = cases[0].scan(np.array([one.counts() for one in cases])).with_offset("auto")
    found = [one.geometry.detector_offset for one in scan.slices()]
    assert found == pytest.approx(np.linspace(-1, 3, 9), abs=0.1)


def test_data_without_a_centre_is_refused(rng):
    geometry = replace(Case.random(0).geometry, detector_offset="auto")
    with pytest.raises(ValueError, match="no centre"):
        Scan(rng.random((geometry.views, geometry.cells)), geometry)


@pytest.mark.data
def test_both_halves_of_a_measured_turn_agree_with_the_whole():
    whole = datasets.measured_scan("wood")
    assert whole.geometry.detector_offset == pytest.approx(-4.27, abs=0.1)
    for half in (slice(313), slice(312, None)):
        geometry = whole.geometry.with_angles(whole.geometry.angles[half])
        found = odl_caol.find_detector_offset(Scan(whole.sinogram[half], geometry))
        assert found == pytest.approx(-4.27, abs=0.5)


@pytest.mark.data
def test_heavy_rings_do_not_pass_for_a_leaning_axis():
    assert datasets.measured_scan("rock").axis_tilt == 0
