"""Which files of a set are views, their order, and the times of flat fields among them."""

import numpy as np
import pytest
import tifffile
from helpers import as_sinograms, projections, write_stack_file

from odl_caol import ScanWarning, inspect_scan, load_scan, open_scan, read_array

COUNTS = projections()
GOLDEN = np.arange(30) * 111.2461 % 180


def write(folder, names, frames):
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(folder / f"{name}.tif", frame, photometric="minisblack")


def assert_has_the_views(scan_file, counts=COUNTS):
    assert np.allclose(load_scan(scan_file).sinogram, as_sinograms(counts), atol=1e-5)


@pytest.mark.parametrize("cuts", [[12, 24], [10, 20], [29]])
def test_views_and_flats_may_be_split_over_stacks(tmp_path, cuts):
    parts = [part.squeeze() for part in np.split(COUNTS, cuts)]
    write(tmp_path, [f"part{index}" for index in range(len(parts))], parts)
    write(tmp_path, ["flat0", "flat1"], np.full((2, 5, 6, 48), 30_000, "u2"))
    assert_has_the_views(write_stack_file(tmp_path, "part*.tif", 'flat = "flat*.tif"'))
    assert inspect_scan(tmp_path).scan.shape == (6, 30, 48)


def test_a_stack_of_other_pictures_is_named(tmp_path):
    write(tmp_path, ["p0", "p1", "p2"], [COUNTS[:12], COUNTS[12:24, :5], COUNTS[24:]])
    with pytest.raises(ValueError, match=r"p1\.tif: has pictures of the shape \(5, 48\)"):
        open_scan(write_stack_file(tmp_path, "p*.tif"))


@pytest.mark.parametrize("form", ["a_{0:.3f}_{1:03}", "a_{0:.0f}deg_{1}", "a_{1}_{0:.2f}"])
def test_a_counter_beside_an_angle_gives_the_order(tmp_path, form):
    write(tmp_path, [form.format(angle, index) for index, angle in enumerate(GOLDEN)], COUNTS)
    assert np.array_equal(read_array(tmp_path), COUNTS)
    angles = inspect_scan(tmp_path).scan.outline.geometry.angles
    assert np.allclose(np.degrees(angles), GOLDEN, atol=0.5)
    for listed in (GOLDEN.tolist(), "{ step = 111.2461 }"):
        assert_has_the_views(write_stack_file(tmp_path, ".", geometry=f"angles_deg = {listed}"))


def test_rising_angles_take_the_files_by_the_angle_in_their_names(tmp_path, rng):
    counters = rng.permutation(30)
    write(tmp_path, [f"a_{6 * view}_{counters[view]:03}" for view in range(30)], COUNTS)
    assert_has_the_views(write_stack_file(tmp_path, "."))
    with pytest.warns(ScanWarning, match="in the order of the counter"):
        open_scan(write_stack_file(tmp_path, ".", geometry=f"angles_deg = {GOLDEN.tolist()}"))


def test_seconds_after_minutes_are_no_counter(tmp_path):
    write(tmp_path, [f"a_{time // 30}_{time % 30:02}" for time in range(20, 50)], COUNTS)
    assert np.array_equal(read_array(tmp_path), COUNTS)


@pytest.mark.parametrize("extras", [["090deg", "180deg"], ["align_1"], ["post1", "pre1"]])
def test_alignment_frames_are_left_out_unless_they_have_angles(tmp_path, extras):
    write(tmp_path, [f"pot_{view:03}" for view in range(30)], COUNTS)
    write(tmp_path, [f"pot_{name}" for name in extras], COUNTS[: len(extras)])
    with pytest.warns(ScanWarning, match=f"left out {len(extras)} alignment.*{extras[0]}"):
        assert_has_the_views(write_stack_file(tmp_path, "pot_*.tif"))
    found = inspect_scan(tmp_path)
    assert found.scan.shape == (6, 30, 48) and "left out" in found.draft
    angles = f"angles_deg = {list(range(0, 6 * (30 + len(extras)), 6))}"
    with pytest.warns(ScanWarning, match="several names"):
        assert open_scan(write_stack_file(tmp_path, "pot_*.tif", geometry=angles)).shape[1] > 30


AMONG_VIEWS = [0, 1, 14, 15, 34, 35]


@pytest.mark.parametrize(
    ("numbers", "flats", "times"),
    [
        (range(30), [f"ref{i:02}_{t:02}" for t in (0, 12, 30) for i in (0, 1)], [0, 12, 30]),
        (range(1, 31), [f"ref_{t}_{i}" for t in (1, 13, 31) for i in (0, 1)], [0, 12, 30]),
        (np.delete(range(36), AMONG_VIEWS), [f"ref_{n}" for n in AMONG_VIEWS], [0, 12, 30]),
        (range(30), ["ref_before_0", "ref_before_1", "ref_after_0", "ref_after_1"], [0, 30]),
    ],
)
def test_flat_fields_are_placed_in_time_by_their_names(tmp_path, rng, numbers, flats, times):
    gains = rng.uniform(0.8, 1.2, (len(times), 48))
    beam = np.transpose([np.interp(range(30), np.subtract(times, 0.5), cell) for cell in gains.T])
    write(tmp_path, [f"view{number:04}" for number in numbers], COUNTS * beam[:, None])
    write(tmp_path, flats, 3e4 * gains.repeat(2, axis=0)[:, None].repeat(6, axis=1))
    assert_has_the_views(write_stack_file(tmp_path, "view*.tif", 'flat = "ref*.tif"'))
    drafted = inspect_scan(tmp_path).scan.source.flats
    assert [field.view + 0.5 for field in drafted] == times


def test_a_lone_flat_fields_number_hides_no_missing_view(tmp_path):
    write(tmp_path, [f"view{number}" for number in range(31) if number != 1], COUNTS)
    write(tmp_path, ["flat1"], COUNTS[:1])
    with pytest.raises(ValueError, match="jump from 0 to 2"):
        open_scan(write_stack_file(tmp_path, "view*.tif", 'flat = "flat1.tif"'))


@pytest.mark.parametrize("count", [2, 20, 29])
def test_flat_fields_that_are_only_counted_are_averaged(tmp_path, count):
    write(tmp_path, [f"view{number}" for number in range(30)], COUNTS)
    levels = 3e4 + np.linspace(-900, 900, count)
    write(tmp_path, [f"ref{n}" for n in range(count)], levels[:, None, None] * np.ones((6, 48)))
    assert_has_the_views(write_stack_file(tmp_path, "view*.tif", 'flat = "ref*.tif"'))
