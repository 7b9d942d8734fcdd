"""The first scans of a seed of ``benchmarks/population.py``, held to its limits."""

from dataclasses import replace

import numpy as np
import pytest
from population import against_baselines, against_fbp, one_view_more, twice_the_steps
from random_objects import SOLIDS
from random_scans import OBJECTS, RandomScan

import odl_caol
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.preprocess.air import level_air, rims_read_zero

SEED = 0


def first(count, quick):
    """Return the numbers of so many scans, of which some are in the quick tier."""
    return [
        pytest.param(
            index,
            marks=[pytest.mark.slow] * (index >= quick)
            + [pytest.mark.data] * (OBJECTS[index] not in SOLIDS),
        )
        for index in range(count)
    ]


@pytest.mark.parametrize("index", first(len(OBJECTS), 2))
def test_the_default_is_never_far_behind_and_keeps_the_level(index):
    figures = against_baselines(RandomScan.drawn(SEED, index))
    assert figures["ratio"] < 1.15
    assert abs(figures["bias"] or 0) < 0.1


@pytest.mark.parametrize("index", first(6, 1))
def test_a_scan_that_sinks_into_the_readouts_noise_is_no_worse_than_by_fbp(index):
    figures = against_fbp(RandomScan.starved(SEED, index))
    assert figures["ratio"] < 1.05 and abs(figures["bias"] or 0) < 0.1


@pytest.mark.parametrize("index", first(6, 1))
def test_twice_the_steps_hardly_change_the_error(index):
    assert twice_the_steps(RandomScan.drawn(SEED, index))["ratio"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("index", first(6, 1))
def test_one_view_more_makes_no_jump(index):
    figures = one_view_more(RandomScan.drawn(SEED, index))
    assert figures["ratio"] == pytest.approx(1, abs=0.1)
    assert abs(figures["change of level"] or 0) < 0.01


@pytest.mark.parametrize("name", SOLIDS)
def test_an_objects_exact_rays_are_those_of_its_picture(name):
    case = RandomScan(name, "flat", 160, 6, "turn", 0, 1.0, 0.0, 2.0, SEED)
    exact, traced = case.scan().sinogram, odl_caol.line_integrals(case.truth, 1.0, case.geometry)
    assert np.linalg.norm(traced - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("index", first(len(OBJECTS), 4))
def test_the_air_of_a_clean_scan_is_left_alone_and_a_wrong_level_is_not(index):
    case = replace(RandomScan.drawn(SEED, index), beam="parallel", photons=100, peak=0.5)
    row = rays_of(case.scan()).row(0).in_order()
    assert level_air(row) is row
    assert not rims_read_zero(replace(row, values=row.values + 0.1))
