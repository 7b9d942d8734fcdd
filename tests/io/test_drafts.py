"""What `inspect` takes from a file, what it guesses, and what it draws."""

import itertools
import ntpath
import os
import tomllib
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from defects import Case
from helpers import discs_sinogram, projections, write_stack_file

from odl_caol import inspect_scan
from odl_caol.io.scans.appearance import are_counts, view_and_cell
from odl_caol.storage.arrays import MemoryArray

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def drafted(path):
    return tomllib.loads(inspect_scan(path).draft)


@pytest.mark.parametrize(
    "lengths",
    [
        {"distanceSourceOrigin": 252, "distanceSourceDetector": 420, "pixelSize": 0.2},
        {"SOD": 252, "SDD": 420, "pixelSize": 0.05, "pixelSizePost": 0.2},
        {"source_to_object_mm": 252, "dist_center_detector": 168, "detector_pitch": 0.2},
    ],
)
def test_the_lengths_and_angles_of_a_struct_are_taken(tmp_path, lengths):
    parameters = lengths | {"angles": np.arange(20) * 18.0, "effectivePixelSize": 0.12}
    scipy.io.savemat(tmp_path / "a.mat", {"sino": discs_sinogram(20, 48).T, "scanner": parameters})
    tables = drafted(tmp_path / "a.mat")
    assert tables["data"]["axes"] == ["detector", "view"]
    keys = "detector", "source_to_center", "source_to_detector", "detector_pitch"
    assert [tables["geometry"][key] for key in keys] == ["flat", 252, 420, 0.2]


@pytest.mark.parametrize(("metres", "detector"), [(-0.1, "cone"), (-145.0, "parallel")])
def test_nxtomos_distances_make_a_cone_unless_the_source_is_far(tmp_path, metres, detector):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/instrument")
        group["detector/data"] = projections()
        group["detector/image_key"] = [1] + [0] * 29
        file["entry/sample/rotation_angle"] = np.arange(30) * 12.0
        for name, value, unit in [
            ("source/distance", metres, "m"),
            ("detector/distance", 30, "cm"),
            ("detector/x_pixel_size", 200, "um"),
        ]:
            group[name] = value
            group[name].attrs["units"] = unit
    geometry = drafted(tmp_path / "a.nxs")["geometry"]
    assert (geometry["detector"], geometry["detector_pitch"]) == (detector, 0.2)
    assert geometry.get("source_to_detector") == (400 if detector == "cone" else None)


@pytest.mark.parametrize("is_reversed", [False, True])
def test_the_order_of_the_cells_is_fitted_to_stated_angles(tmp_path, is_reversed):
    case = Case.random(1, detector="flat", degrees=360)
    case = replace(case, geometry=replace(case.geometry, detector_reversed=is_reversed))
    np.savez(tmp_path / "a.npz", counts=case.counts(), theta=np.degrees(case.geometry.angles))
    geometry = drafted(tmp_path / "a.npz")["geometry"]
    assert (geometry["detector"], geometry.get("detector_reversed", False)) == ("flat", is_reversed)


def looks(seed):
    """Yield sinograms of one object as they may be stored, each with whether it holds counts."""
    case, rng = Case.random(seed), np.random.default_rng(seed)
    views, cells = case.sinogram.shape
    small = np.pad(case.sinogram, [(0, 0), (2 * cells, 2 * cells)])
    fading = 1 - 0.25 * np.linspace(-1, 1, 5 * cells) ** 2
    yield rng.normal(case.sinogram, 0.01), False
    yield rng.normal(small + 0.02, 0.01), False
    yield (6e4 * case.sinogram / case.sinogram.max()).astype("u2"), False
    yield np.minimum(270 * fading * np.exp(-small), 255).astype("u1"), True
    yield rng.normal(np.exp(-case.sinogram), 0.01), True
    yield case.counts() * np.linspace(1, 0.7, views)[:, None], True


@pytest.mark.parametrize("seed", range(100, 106))
def test_the_kind_and_the_order_of_a_sinogram_are_seen(seed):
    for values, has_counts in looks(seed):
        assert are_counts(values.astype(float)) == has_counts
        assert view_and_cell(MemoryArray(values)) is None
        assert view_and_cell(MemoryArray(values.T)) == (1, 0)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_views_of_a_stack_are_found_along_any_axis(order):
    found = view_and_cell(MemoryArray(projections(rows=14).transpose(order)))
    assert found == (None if order[0] == 0 else (order.index(0), order.index(2)))


def test_a_log_of_angles_may_rest_at_its_ends(tmp_path):
    np.save(tmp_path / "a.npy", projections())
    np.savetxt(tmp_path / "log.txt", np.r_[[-87] * 4, np.arange(-87, 87, 6), 86.9999, [87] * 5])
    assert drafted(tmp_path / "a.npy")["geometry"]["angles_deg"] == {"start": -87, "step": 6}


def test_data_on_another_drive_is_named_by_its_whole_path(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", projections())
    monkeypatch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath("D:/a", "C:/b"))
    assert drafted(tmp_path / "a.npy")["data"]["file"] == (tmp_path / "a.npy").resolve().as_posix()


def test_a_centre_that_was_not_found_is_called_assumed(tmp_path):
    np.save(tmp_path / "a.npy", projections()[..., 18:30])  # no air, and no opposite rays
    geometry = 'angles_deg = { stop = 40 }\ndetector_offset = "auto"'
    found = inspect_scan(write_stack_file(tmp_path, "a.npy", geometry=geometry))
    assert "assumed" in found.summary()[0]


@pytest.mark.parametrize("angles", ["{ start = -90, stop = 90 }", "{ stop = -180 }"])
@pytest.mark.slow
def test_the_picture_has_each_view_at_its_own_angle(tmp_path, angles):
    np.save(tmp_path / "a.npy", projections())
    found = inspect_scan(write_stack_file(tmp_path, "a.npy", geometry=f"angles_deg = {angles}"))
    (mesh,) = found.figure().axes[1].collections
    edges = mesh.get_coordinates()[:, 0, 1]
    assert np.ptp(edges) == pytest.approx(180)
    bands = np.searchsorted(edges, np.degrees(found.scan.geometry.angles)) - 1
    assert np.allclose(mesh.get_array()[bands], np.log(3e4 / projections()[:, 3]), atol=1e-5)


@pytest.mark.data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "scan_file"),
    [
        ("quail/QuailChestPhantomALow_ct_project_2d.mat", "quail/low.toml"),
        ("wire", "wire/scan.toml"),
    ],
)
def test_a_measured_scan_is_drafted_as_its_owners_describe_it(data_folder, data, scan_file):
    ours, theirs = (inspect_scan(data_folder / "measured" / one).scan for one in (data, scan_file))
    assert (ours.shape, ours.source.kind) == (theirs.shape, theirs.source.kind)
    for key in ("detector", "source_to_center", "source_to_detector", "detector_pitch", "angles"):
        assert getattr(ours.outline.geometry, key) == pytest.approx(
            getattr(theirs.outline.geometry, key)
        )
