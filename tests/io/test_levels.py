"""Whole numbers, folders of slices and the Hounsfield scale, as other libraries read them."""

import json

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from helpers import discs_sinogram
from PIL import Image

import odl_caol
from odl_caol.io.writers import matlab
from odl_caol.solvers.bpegm import History

VALUES = np.random.default_rng(0).uniform(-0.01, 0.05, (3, 5, 7)).astype("f4")
RANGE = -0.01, 0.05
READERS = {
    "npy": np.load,
    "tif": tifffile.imread,
    "h5": lambda path: h5py.File(path)["image"][...],
    "mat": lambda path: np.moveaxis(scipy.io.loadmat(path)["image"], -1, 0),
    "zarr": lambda path: zarr.open(path)[...],
    "ome.zarr": lambda path: zarr.open(path)["0"][...],
    "mrc": mrcfile.read,
    "nii.gz": lambda path: nibabel.load(path).dataobj.get_unscaled().T,
}


def result(values=VALUES, **settings):
    return odl_caol.Reconstruction(values, 0.5, settings, History())


def expected(dtype):
    return np.rint((VALUES.astype(float) + 0.01) / 0.06 * np.iinfo(dtype).max)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", ["uint8", np.uint16])
@pytest.mark.parametrize("suffix", READERS)
def test_every_format_holds_the_levels(suffix, dtype, tmp_path):
    path = tmp_path / f"v.{suffix}"
    *_, settings = odl_caol.save_reconstruction(path, result(), dtype=dtype, value_range=RANGE)
    stored = READERS[suffix](path)
    assert stored.dtype == ("uint16" if suffix == "mrc" else dtype)
    assert np.array_equal(stored, expected(dtype))
    assert json.loads(settings.read_text()) == {"dtype": np.dtype(dtype).name, "range": [*RANGE]}


def test_a_large_matlab_file_holds_them_too(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "LARGEST_VERSION_5", 10)
    odl_caol.save_reconstruction(tmp_path / "v.mat", result(), dtype="uint16", value_range=RANGE)
    image = h5py.File(tmp_path / "v.mat")["image"]
    assert image.attrs["MATLAB_class"] == b"uint16"
    assert np.array_equal(image[...].swapaxes(1, 2), expected("uint16"))


def test_formats_with_a_scale_give_the_values_back(tmp_path):
    for name in ("v.nii", "v.tif", "v.dcm"):
        odl_caol.save_reconstruction(tmp_path / name, result(), dtype="uint16", value_range=RANGE)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        by_imagej = file.imagej_metadata["c0"] + file.imagej_metadata["c1"] * file.asarray()
    dicom = pydicom.dcmread(tmp_path / "v_0001.dcm")
    hounsfield = pydicom.pixels.apply_modality_lut(dicom.pixel_array, dicom)
    assert by_imagej == pytest.approx(VALUES, abs=5e-7)
    assert pytest.approx(VALUES, abs=5e-7) == nibabel.load(tmp_path / "v.nii").get_fdata().T
    assert 0.02 * (1 + hounsfield / 1000) == pytest.approx(VALUES[1], abs=5e-7)


def test_clipping_warns_of_its_share_and_does_not_wrap(tmp_path):
    values = np.array([[-1, 0, 0.5, 1, 3]], "f4")
    with pytest.warns(UserWarning, match="clips 40% of the values, which run from -1 to 3 /mm"):
        odl_caol.save_reconstruction(
            tmp_path / "v.npy", result(values), dtype="uint8", value_range=(0, 1)
        )
    assert np.load(tmp_path / "v.npy").tolist() == [[0, 0, 128, 255, 255]]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("v.tif", {"dtype": "int16", "value_range": RANGE}, "uint16"),
        ("v.tif", {"value_range": RANGE}, "needs the dtype"),
        ("v.tif", {"dtype": "uint8", "value_range": (1, 1)}, "a low and a higher"),
        ("{index}/v.tif", {}, "not a folder's"),
        ("{index}.zarr", {}, "no file a slice"),
    ],
)
def test_bad_requests_are_refused(name, options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        odl_caol.save_reconstruction(tmp_path / name, result(), **options)


@pytest.mark.parametrize("suffix", ["tif", "png", "dcm"])
def test_a_folder_of_slices_loses_only_its_own_stale_files(suffix, tmp_path):
    path = tmp_path / f"s{{index}}.{suffix}"
    read = (lambda one: pydicom.dcmread(one).pixel_array) if suffix == "dcm" else Image.open
    *files, _ = odl_caol.save_reconstruction(path, result(), dtype="uint16", value_range=RANGE)
    assert [one.name for one in files] == [f"s000{one}.{suffix}" for one in range(3)]
    assert np.array_equal([np.asarray(read(one)) for one in files], expected("uint16"))
    (tmp_path / f"s0007.{suffix}").write_text("a user's")
    with pytest.warns(UserWarning, match="s0007.* another series"):
        odl_caol.save_reconstruction(path, result(VALUES[:2]))
    assert sorted(one.stem for one in tmp_path.glob(f"*.{suffix}")) == ["s0000", "s0001", "s0007"]


def test_each_slice_knows_its_height(tmp_path):
    volume = result(slice_spacing=2.0, centre_z=10.0)
    *files, _ = odl_caol.save_reconstruction(tmp_path / "{index}.nii", volume)
    assert [nibabel.load(one).affine[2, 3] for one in files] == [-12, -10, -8]


def test_slices_do_not_replace_the_projections(tmp_path):
    tifffile.imwrite(tmp_path / "0004.tif", discs_sinogram().astype("f4"))
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(30) * np.pi / 30, cells=48, detector_pitch=1.0
    )
    scan = odl_caol.Scan(discs_sinogram(), geometry, inputs=(tmp_path / "0004.tif",))
    with pytest.raises(ValueError, match="one of the inputs"):
        odl_caol.reconstruct(scan, "fbp", out=tmp_path / "{index}.tif")


def test_water_is_zero_on_the_scale_that_a_scan_file_gives(tmp_path):
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(90) * np.pi / 90, cells=48, detector_pitch=1.0
    )
    disc = 2 * 0.05 * np.sqrt((20**2 - geometry.positions**2).clip(0))
    scan = odl_caol.Scan(np.tile(disc, (90, 1)), geometry, weights=1e4, water=0.05)
    odl_caol.save_scan(tmp_path / "scan.toml", scan)
    scan = odl_caol.open_scan(tmp_path / "scan.toml")
    odl_caol.reconstruct(scan, "fbp", out=tmp_path / "v.dcm", corrections=False)
    hounsfield = pydicom.dcmread(tmp_path / "v.dcm").pixel_array
    assert hounsfield[20:28, 20:28].mean() == pytest.approx(0, abs=10)
    assert hounsfield[24, 0] == pytest.approx(-1000, abs=20)
