from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from helpers import SCAN_FILE, relative, small_counts, small_geometry, small_scan, write_scan

import odl_caol
from odl_caol import load_scan

ANGLES = "angles_deg = { start = 0.0, step = 9.0 }"
LINE_INTEGRALS = [('"counts"', '"line-integrals"'), ("photons = 1e5", "")]


def assert_is_the_small_scan(scan, counts=None):
    scan, counts = scan.in_order(), small_counts() if counts is None else counts
    assert np.allclose(scan.sinogram, np.log(1e5 / counts), atol=1e-5)
    assert np.allclose(scan.weights, counts, rtol=1e-6)
    assert np.allclose(scan.geometry.angles, small_geometry().angles, atol=1e-6)
    assert (scan.image_shape, scan.pixel_size, scan.geometry.detector_pitch) == ((64, 64), 4, 5)


def save_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scan/counts"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["scan/counts"], file["other"] = array, np.ones((2, 2))


def save_views(path, array):
    path.mkdir()
    for index, view in enumerate(array):
        tifffile.imwrite(path / f"view{index}.tif", view[None])


@pytest.mark.parametrize(
    ("name", "key", "save"),
    [
        ("a.npy", None, np.save),
        (
            "a.npz",
            "counts",
            lambda path, array: np.savez(path, counts=array, other=np.ones((2, 2))),
        ),
        (
            "a.mat",
            "scan.counts",
            lambda path, array: scipy.io.savemat(path, {"scan": {"counts": array, "by": "x"}}),
        ),
        ("v73.mat", "scan.counts", save_v73),
        ("a.h5", "/scan/counts", save_hdf5),
        ("a.tif", None, tifffile.imwrite),
        ("views", None, save_views),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "transposed"), [("<f8", False), (">f4", True), (">u4", False), ("<i4", True)]
)
def test_every_container_type_and_axis_order(tmp_path, name, key, save, dtype, transposed):
    counts = small_counts().astype(dtype)
    save(tmp_path / name, counts.T if transposed else counts)
    axes = '"detector", "view"' if transposed else '"view", "detector"'
    source = f'"{name}"' + (f'\nkey = "{key}"' if key else "")
    assert_is_the_small_scan(
        load_scan(write_scan(tmp_path, ('"counts.npy"', source), ('"view", "detector"', axes)))
    )


@pytest.mark.parametrize(
    "raw",
    [
        SCAN_FILE.encode("utf-8-sig"),
        SCAN_FILE.replace("\n", "\r\n").encode("utf-16"),
        SCAN_FILE.encode("utf-16-be"),
        SCAN_FILE.replace("\n", "\r").encode(),
        SCAN_FILE.upper().encode(),
        SCAN_FILE.replace("small", "90° größer").encode("cp1252"),
        SCAN_FILE.replace(" = ", "\u00a0=\t").replace('"counts.npy"', '".\\counts.npy"').encode(),
    ],
    ids=["bom", "utf16", "no mark", "cr", "upper", "code page", "spaces and backslash"],
)
def test_scan_files_as_editors_save_them(tmp_path, raw):
    write_scan(tmp_path).write_bytes(raw)
    assert_is_the_small_scan(load_scan(tmp_path / "scan.toml"))


def test_angles_as_a_list_in_a_file_or_decreasing(tmp_path, rng):
    order = rng.permutation(40)
    np.save(tmp_path / "angles.npy", np.radians(9.0 * order).astype("f4")[:, None])
    expected = load_scan(write_scan(tmp_path)).every_nth_view(3).sinogram
    for angles, views in [
        (f"angles_deg = {(9 * order).tolist()}", order),
        ('angles_rad = { file = "angles.npy" }', order),
        ("angles_deg = { start = 351, step = -9 }", np.arange(40)[::-1]),
    ]:
        scan = load_scan(write_scan(tmp_path, (ANGLES, angles), counts=small_counts()[views]))
        assert_is_the_small_scan(scan)
        assert np.array_equal(scan.every_nth_view(3).sinogram, expected)


def test_golden_angles_in_radians_are_not_taken_for_degrees(tmp_path):
    scan = small_scan(small_geometry(angles=np.arange(80) * 2.39996))
    path = write_scan(
        tmp_path, (ANGLES, "angles_rad = { step = 2.39996 }"), *LINE_INTEGRALS, counts=scan.sinogram
    )
    assert load_scan(path).geometry.angles[-1] == pytest.approx(79 * 2.39996)


def test_data_exchange_with_flat_and_dark_fields_and_any_gain(tmp_path, rng):
    gain, dark = rng.uniform(0.2, 0.3, (2, 112)), rng.uniform(90, 110, (2, 112))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = small_counts()[:, None] * gain + dark
        file["exchange/data_white"] = np.array([0.99e5, 1.01e5])[:, None, None] * gain + dark
        file["exchange/data_dark"], file["exchange/theta"] = [dark] * 3, np.arange(40) * 9.0
    dropped = ['axes = ["view", "detector"]', 'kind = "counts"', "photons = 1e5", ANGLES]
    scan = load_scan(
        write_scan(tmp_path, ("counts.npy", "a.h5"), *((line, "") for line in dropped))
    )
    assert scan.sinogram.shape == (2, 40, 112)
    assert np.allclose(scan.sinogram, np.log(1e5 / small_counts()), atol=1e-4)
    assert np.allclose(scan.geometry.angles, small_geometry().angles)


def test_scale_weights_and_automatic_offset(tmp_path):
    shifted = small_scan(small_geometry(detector_offset=3.4))
    np.save(tmp_path / "w.npy", shifted.weights)
    changes = [
        LINE_INTEGRALS[0],
        ("photons = 1e5", 'scale = 2e-5\nweights = { file = "w.npy" }'),
        ("detector_reversed = false", 'detector_offset = "Auto"'),
    ]
    scan = load_scan(write_scan(tmp_path, *changes, counts=shifted.sinogram / 2e-5))
    assert relative(scan.sinogram, shifted.sinogram) < 1e-6
    assert np.array_equal(scan.weights, shifted.weights)
    assert scan.geometry.detector_offset == pytest.approx(3.4, abs=0.1)


@pytest.mark.parametrize(
    "name",
    ['it\'s "a" #scan ü', 'a", TRUE', " b\\tab\\", "s*[1]?", "line\nbreak\t", "\\u0041\u00a0"],
)
def test_a_saved_scan_loads_again_whatever_its_name(tmp_path, name):
    path = tmp_path / f"{name}.toml"
    odl_caol.save_scan(path, load_scan(write_scan(tmp_path)))
    assert_is_the_small_scan(load_scan(path))


def test_the_version_1_sample_opens_whole():
    scan = load_scan(Path(__file__).parents[1] / "samples" / "scan_v1.toml")
    counts = np.array([[900, 500, 800], [700, 400, 950]])
    assert np.allclose(scan.sinogram, np.log(1000 / counts), atol=1e-6)
    assert np.allclose(scan.weights, counts**2 / (counts + 4))
    assert np.allclose(np.degrees(scan.geometry.angles), [10, 100])
    assert np.allclose(scan.geometry.fan_angles, np.array([1.25, 0.25, -0.75]) * 2 / 90)
    assert (scan.geometry.source_to_center, scan.image_shape, scan.pixel_size) == (50, (4, 5), 0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            [("detector_pitch", "detector_pich")],
            "unknown key geometry.detector_pich. Did you mean 'detector_pitch'",
        ),
        ([("photons", "pixel_size")], r"belongs under \[image\]"),
        ([("[image]", "[imag]")], "Did you mean 'image'"),
        ([("step", "stepp")], "geometry.angles_deg.stepp. Did you mean 'step'"),
        ([("detector_pitch = 5.0", "")], "geometry.detector_pitch is missing"),
        ([("5.0", "-5.0")], "geometry.detector_pitch = -5.0"),
        ([("5.0", "nan")], "geometry.detector_pitch = nan"),
        ([("5.0", "5,0")], "line 12.*detector_pitch = 5,0"),
        ([("size = 64", "size = true")], "image.size = True"),
        ([("700.0", "300.0")], "source_to_detector = 300.0 is less than source_to_center"),
        ([("5.0", "500.0")], "fan of 17. degrees"),
        ([("source_to_center = 400.0", "")], "needs source_to_center"),
        ([("counts.npy", "gone.npy")], "data.file: .*gone.npy: no such file"),
        ([(ANGLES, "angles_deg = [0, 90]")], "angles_deg has 2 angles, but the data has 40 views"),
        ([("angles_deg", "angles_rad")], "look like degrees"),
        ([("step = 9.0", "step = 0.157")], "look like radians"),
        (LINE_INTEGRALS, "looks like counts"),
        ([("photons = 1e5", "")], "data.photons or data.flat"),
        ([('"view", ', '"slice", "view", ')], r"shape \(40, 112\)"),
        ([("# A small scan", "version = 2")], "format version 2"),
        ([("# A small scan", 'version = "1"')], "must be a whole number from 1, got '1'"),
        ([("# A small scan", "version = 0")], "must be a whole number from 1, got 0"),
    ],
)
def test_mistakes_name_the_file_and_the_key(tmp_path, changes, message):
    with pytest.raises((ValueError, FileNotFoundError), match=f"scan.toml: .*{message}"):
        load_scan(write_scan(tmp_path, *changes))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (np.full((40, 112), np.nan), "no usable ray"),
        (np.full((40, 112), 2.5), "look like line integrals"),
        (np.ones((40, 112), complex), "real numbers"),
    ],
)
def test_unusable_data_is_named(tmp_path, counts, message):
    with pytest.raises(ValueError, match=message):
        load_scan(write_scan(tmp_path, counts=counts))


def test_counts_are_noticed_behind_a_small_object_and_as_transmissions(tmp_path):
    counts = np.full((40, 112), 1e4)
    counts[:, 54:58] = 9e3
    with pytest.raises(ValueError, match="looks like counts"):
        load_scan(write_scan(tmp_path, *LINE_INTEGRALS, counts=counts))
    with pytest.warns(odl_caol.ScanWarning, match="transmissions"):
        load_scan(write_scan(tmp_path, *LINE_INTEGRALS, counts=small_counts() / 1e5))
