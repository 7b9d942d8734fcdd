"""The files of Zeiss microscopes and of the ESRF."""

import gzip
import pickle
import tomllib
import zlib

import numpy as np
import olefile
import pytest
from compound_files import write_compound, write_zeiss
from helpers import as_sinograms, projections, write_stack_file

from odl_caol import ScanWarning, inspect_scan, load_scan, open_scan, read_array
from odl_caol.io.readers.arrays import open_array

COUNTS = projections(rows=48)
DEGREES = np.arange(30) * 6.0 - 90
VERSA = {
    "ImageInfo_Angles": DEGREES,
    "ImageInfo_XrayGeometry": 1,
    "ImageInfo_PixelSize": 2.0,
    "ImageInfo_StoRADistance": [-20.0] * 30,
    "ImageInfo_DtoRADistance": [60.0] * 30,
    "ReferenceData_DataType": 10,
    "ReferenceData_Image": np.full((48, 48), 3e4),
}


def bare_file(folder, detector="parallel"):
    text = f'[data]\nfile = "a.txrm"\n[geometry]\ndetector = "{detector}"'
    (folder / "scan.toml").write_text(text)
    return folder / "scan.toml"


@pytest.mark.parametrize("shape", [(103, 48, 48), (3, 4, 5)])
def test_any_part_of_a_zeiss_file(tmp_path, rng, shape):
    views = rng.integers(0, 60000, shape, np.uint16)
    write_zeiss(tmp_path / "a.txrm", views)
    array = pickle.loads(pickle.dumps(open_array(tmp_path / "a.txrm")))
    assert np.array_equal(array, views)
    assert np.array_equal(array[1:, 2:31, 1:4], views[1:, 2:31, 1:4])
    assert np.array_equal(array[2, -1], views[2, -1])


def test_a_zeiss_file_gives_its_scanner(tmp_path):
    write_zeiss(tmp_path / "a.txrm", COUNTS, **VERSA)
    found = inspect_scan(tmp_path, tmp_path)
    assert "UNKNOWN" not in found.draft
    for geometry in found.scan.outline.geometry, open_scan(bare_file(tmp_path, "cone")).geometry:
        assert (geometry.source_to_center, geometry.source_to_detector) == (20, 80)
        assert geometry.detector_pitch == geometry.row_pitch == pytest.approx(0.008)
    # CIL has the rays along +y, the cells along +x and the rows along +z, and turns the object.
    first, second = geometry.vectors()[:2].reshape(2, 4, 3)
    assert np.linalg.det([first[1] - first[0], *first[2:]]) < 0
    turn = np.cross(first[0], second[0]) / 20**2
    assert turn @ first[3] / 0.008 == pytest.approx(-np.sin(np.radians(6)))


def test_zeiss_views_are_divided_by_their_reference_and_then_shifted(tmp_path, rng):
    gains = rng.uniform(0.5, 1, (48, 48))
    exposures = rng.uniform(1, 2, 30)
    down, across = rng.uniform(-3, 3, (2, 30))
    whole = np.rint([down, across]).astype(int).T
    moved = np.array([np.roll(*pair, (0, 1)) for pair in zip(COUNTS, -whole, strict=True)])
    streams = {"Alignment_X-Shifts": across, "Alignment_Y-Shifts": down}
    streams |= {"ImageInfo_ExpTimes": exposures, "ReferenceData_ExpTime": 2.0}
    streams |= {"ReferenceData_Image": 3e4 * gains}
    stored = np.rint(moved * gains * exposures[:, None, None] / 2)
    write_zeiss(tmp_path / "a.txrm", stored, **VERSA | streams)
    with pytest.warns(ScanWarning, match="exposure changes"):
        scan = load_scan(bare_file(tmp_path), slices=slice(20, 23))
    assert np.allclose(scan.sinogram[..., 3:-3], as_sinograms(COUNTS)[20:23, :, 3:-3], atol=2e-3)


def test_a_zeiss_scan_that_was_stopped_has_the_views_that_were_taken(tmp_path):
    stopped = {"ImageInfo_NoOfImages": 30, "ImageInfo_ImagesTaken": 21}
    write_zeiss(tmp_path / "a.txrm", COUNTS[:21], **VERSA | stopped)
    with pytest.warns(ScanWarning, match="stopped after 21 of its 30"):
        scan = open_scan(bare_file(tmp_path))
    assert np.allclose(np.degrees(scan.geometry.angles), DEGREES[:21])


def test_a_folder_of_xrm_files_has_their_angles_and_reference(tmp_path):
    for index, view in enumerate(COUNTS[:12]):
        streams = VERSA | {"ImageInfo_Angles": DEGREES[index : index + 1]}
        write_zeiss(tmp_path / f"tilt{index}.xrm", view[None], **streams)
    scan = inspect_scan(tmp_path).scan
    geometry = scan.outline.geometry
    assert np.allclose(np.degrees(geometry.angles), DEGREES[:12])
    assert geometry.source_to_detector == 80 and geometry.detector_reversed
    assert np.array_equal(scan.source.flats[0].frames, np.full((48, 1, 48), 3e4))


@pytest.mark.data
def test_the_real_zeiss_files_are_read_as_olefile_reads_them(data_folder):
    folder = data_folder / "measured" / "zeiss"
    for name, key, stream, index in [
        ("txrm_test_chip_tomo.txrm", None, "ImageData1/Image7", 6),
        ("test_chip00.xrm", None, "ImageData1/Image1", ...),
        ("test_chip00.xrm", "reference", "ReferenceData/Image", ...),
    ]:
        with olefile.OleFileIO(folder / name) as ole:
            assert read_array(folder / name, key)[index].tobytes() == ole.openstream(stream).read()
    geometry = inspect_scan(folder).scan.outline.geometry
    assert np.allclose(np.degrees(geometry.angles), np.arange(-45, 46, 15), atol=0.02)


def edf_frame(values, order="Low", compression=None, **keys):
    pytest.importorskip("fabio")
    content = values.astype("<u2" if order == "Low" else ">u2").tobytes()
    if compression:
        content = zlib.compress(content)
        keys["Compression"] = compression
    keys |= {"ByteOrder": f"{order}ByteFirst", "DataType": "UnsignedShort", "Size": len(content)}
    keys |= {"Dim_1": values.shape[1], "Dim_2": len(values)}
    lines = "".join(f"{key} = {value} ;\n" for key, value in keys.items())
    return ("{\n" + lines).ljust(510).encode() + b"}\n" + content


@pytest.mark.parametrize("name", ["a.edf", "a.edf.gz"])
@pytest.mark.parametrize("options", [{}, {"order": "High"}, {"compression": "Z"}])
@pytest.mark.parametrize("count", [1, 3])
def test_any_part_of_an_edf_file(tmp_path, name, options, count):
    content = b"".join(edf_frame(view, **options) for view in COUNTS[:count])
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    array = pickle.loads(pickle.dumps(open_array(tmp_path / name)))
    assert np.array_equal(array[1:, 5:9], COUNTS[:count].squeeze()[1:, 5:9])


def test_an_esrf_folder_is_drafted_without_its_alignment_frames(tmp_path):
    flat = np.full((2, 48), 30_000)
    for index, view in enumerate([*COUNTS[:, :2], *COUNTS[[15, 0], :2]]):
        (tmp_path / f"rock_{index:04}.edf").write_bytes(edf_frame(view))
    for name, frame in {"refHST0000": flat, "refHST0030": flat, "dark": 0 * flat}.items():
        (tmp_path / f"{name}.edf").write_bytes(edf_frame(frame))
    (tmp_path / "rock_.info").write_text("TOMO_N=  30\nScanRange=  180\nPixelSize=  0.7\n")
    found = inspect_scan(tmp_path)
    assert "TOMO_N states 30 views, but there are 32 files" in found.draft
    scan = found.scan.with_offset(0).load()
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS[:, :2]), atol=1e-5)
    assert np.allclose(np.degrees(scan.geometry.angles), np.arange(30) * 6)
    assert scan.geometry.detector_pitch == 0.0007


def test_the_motor_in_edf_headers_gives_the_angles(tmp_path):
    for index, angle in enumerate(DEGREES[:9] ** 2 / 50):
        frame = edf_frame(COUNTS[index], motor_mne="mrot sx srot", motor_pos=f"3 {index} {angle}")
        (tmp_path / f"p{index}.edf").write_bytes(frame)
    found = inspect_scan(tmp_path)
    assert tomllib.loads(found.draft)["geometry"]["angles_deg"]["key"] == "motors.srot"
    assert np.allclose(np.degrees(found.scan.outline.geometry.angles), DEGREES[:9] ** 2 / 50)


@pytest.mark.parametrize("name", ["a.txrm", "a.edf"])
@pytest.mark.parametrize("share", [0, 0.002, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_refused_by_its_name(tmp_path, name, share):
    path = tmp_path / name
    write_zeiss(path, COUNTS)
    if name == "a.edf":
        path.write_bytes(b"".join(map(edf_frame, COUNTS[:29])))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        open_scan(write_stack_file(tmp_path, name))


def test_a_foreign_file_is_refused_by_its_name(tmp_path):
    pytest.importorskip("fabio")
    write_compound(tmp_path / "sheet.txrm", {"Book/Sheet": b"1234"})
    with pytest.raises(ValueError, match=r"sheet\.txrm: lacks the stream ImageInfo"):
        read_array(tmp_path / "sheet.txrm")
    for name in ("sleep.edf", "notes.xrm"):
        (tmp_path / name).write_text("0       a patient's EEG".ljust(3000))
        with pytest.raises(ValueError, match=f"{name}: cannot be read as"):
            read_array(tmp_path / name)
