"""Scans as instruments write them: folders, Data Exchange, NXtomo, and the published ones."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from helpers import as_sinograms, projections, write_stack_file

import odl_caol
from odl_caol import ScanWarning, load_scan

COUNTS = projections()
FLAT = np.full(COUNTS.shape[1:], 30_000, np.uint16)
DEGREES = np.arange(30) * 6.0


def assert_is_the_stack(scan, views=slice(None)):
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS[views]), atol=1e-5)
    assert np.allclose(np.degrees(scan.geometry.angles), DEGREES[views])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw").mkdir()
    for index, view in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / "raw" / f"P_{index}.tif", view + 90)
    for index in range(2):
        tifffile.imwrite(tmp_path / "raw" / f"flat_{index}.tif", FLAT + 80 + 20 * index)
        tifffile.imwrite(tmp_path / "raw" / f"dark_{index}.tif", 0 * FLAT + 90)
    return tmp_path


FIELDS = 'flat = "raw\\flat_*.tif"\ndark = { file = "RAW\\dark_?.TIF" }'


@pytest.mark.parametrize("file", ["raw", "raw\\", "raw/p_*.tif", "raw/*.tif", "raw/P_[0-9]*"])
def test_flats_and_darks_in_the_projections_folder(folder, file):
    assert_is_the_stack(load_scan(write_stack_file(folder, file, FIELDS)))


def test_flats_are_never_taken_for_views(folder):
    with pytest.raises(ValueError, match=r"flat or dark fields.*2 like dark_0\.tif"):
        load_scan(write_stack_file(folder, "raw"))


def test_missing_files_need_their_angles(folder):
    for index in (11, 12, 20):
        (folder / "raw" / f"P_{index}.tif").unlink()
    with pytest.raises(ValueError, match="jump from 10 to 13, from 19 to 21"):
        load_scan(write_stack_file(folder, "raw", FIELDS))
    kept = np.delete(np.arange(30), [11, 12, 20])
    np.savetxt(folder / "a.tlt", DEGREES[kept])
    assert_is_the_stack(
        load_scan(write_stack_file(folder, "raw", FIELDS, 'angles_deg = "a.tlt"')), kept
    )


def test_raw_values_need_their_layout(tmp_path):
    (tmp_path / "a.raw").write_bytes(bytes(16) + COUNTS.astype(">u2").tobytes())
    keys = 'photons = 3e4\nshape = [30, 6, 48]\ndtype = ">u2"\nheader_bytes = 16'
    assert_is_the_stack(load_scan(write_stack_file(tmp_path, "a.raw", keys)))
    for wrong, message in [
        ("photons = 3e4", "shape and dtype"),
        (keys.replace("30", "29"), "576 bytes more"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_scan(write_stack_file(tmp_path, "a.raw", wrong))


@pytest.mark.parametrize(
    "angles",
    [
        "deg = { start = 0, stop = 174, endpoint = true }",
        "rad = { stop = 3.14159265 }",
        "deg = { stop = 180, step = 6 }",
    ],
)
def test_angles_from_start_to_stop(tmp_path, angles):
    np.save(tmp_path / "a.npy", COUNTS)
    assert_is_the_stack(load_scan(write_stack_file(tmp_path, "a.npy", geometry=f"angles_{angles}")))


def bare_scan_file(folder, pitch="detector_pitch = 1.0"):
    (folder / "scan.toml").write_text(
        f'[data]\nfile = "a.h5"\n[geometry]\ndetector = "parallel"\n{pitch}'
    )
    return folder / "scan.toml"


def test_data_exchange_with_its_own_axes_and_without_angles(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = COUNTS.swapaxes(0, 1), [FLAT] * 3
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
        file["exchange/data_white"].attrs["axes"] = "theta_white:y:x"
    with pytest.warns(ScanWarning, match="has no angles"):
        scan = load_scan(bare_scan_file(tmp_path))
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS), atol=1e-5)
    assert np.allclose(scan.geometry.angles, np.linspace(0, np.pi, 30))


def test_nxtomo_with_links_units_and_frames_of_every_kind(tmp_path):
    frames = np.array(
        [0 * FLAT + 7, FLAT + 7, *COUNTS[:9] + 7, FLAT // 9, *COUNTS[9:] + 7, COUNTS[0]]
    )
    keys = np.array([2, 1, *[0] * 9, 3, *[0] * 22])
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = frames
    with h5py.File(tmp_path / "a.h5", "w") as file:
        detector = file.create_group("entry0/instrument/detector")
        detector["data"], detector["image_key"] = h5py.ExternalLink("frames.h5", "frames"), keys
        detector["image_key_control"], detector["x_pixel_size"] = [*keys[:-1], -1], 6.5
        detector["x_pixel_size"].attrs["units"] = "µm"
        file["entry0/sample/rotation_angle"] = np.radians([0, 0, *DEGREES[:9], 0, *DEGREES[9:], 0])
        file["entry0/sample/rotation_angle"].attrs["units"] = "radian"
        file["entry0/data/data"] = h5py.SoftLink("/entry0/instrument/detector/data")
    lazy = odl_caol.open_scan(bare_scan_file(tmp_path, pitch=""))
    assert_is_the_stack(lazy.load())
    assert lazy.geometry.detector_pitch == pytest.approx(0.0065)
    assert tmp_path / "frames.h5" in lazy.inputs


@pytest.mark.data
@pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
@pytest.mark.parametrize(
    ("name", "shape", "span"),
    [
        ("tooth", (2, 181, 640), 179),
        ("rods", (459, 503), 360),
        ("wood", (625, 577), 359.4),
        ("rock", (5, 120, 400), 357),
        ("imat", (187, 512), 179.4),
        ("diad", (22, 3001, 26), 180),
    ],
)
def test_each_published_scan_opens_from_its_original_files(data_folder, name, shape, span):
    scan = load_scan(
        Path(odl_caol.__file__).parent / "scans" / f"{name}.toml", data_folder / "measured" / name
    )
    assert scan.sinogram.shape == shape
    assert np.degrees(np.ptp(scan.geometry.angles)) == pytest.approx(span, abs=0.2)
    assert np.mean(scan.weights > 0) > 0.98
    assert np.quantile(scan.sinogram, 0.99) > max(0.1, -2 * np.quantile(scan.sinogram, 0.05))
