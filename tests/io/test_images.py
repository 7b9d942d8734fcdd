import json
import shutil
import subprocess
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from PIL import Image
from pydicom.dataset import Dataset

import odl_caol
from odl_caol import HU, datasets, read_picture


def result_of(image):
    return odl_caol.Reconstruction(image.astype("f4"), 0.3, {"note": 'ü "x"\n'}, odl_caol.History())


@pytest.mark.parametrize(
    "suffix", [".npy", ".TIF", ".mat", ".h5", ".dcm", ".zarr", ".mrc", ".nii", ".nii.gz"]
)
@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 4)])
def test_written_images_read_back(tmp_path, rng, suffix, shape):
    result = result_of(0.05 * rng.random(shape))
    *files, settings = odl_caol.save_reconstruction(tmp_path / "new" / f"image{suffix}", result)
    pictures = [read_picture(path) for path in files]
    assert np.allclose(
        np.reshape([p.pixels for p in pictures], shape),
        result.image,
        atol=HU / 2 if suffix == ".dcm" else 0,
    )
    assert pictures[0].pixel_size == (None if suffix == ".npy" else pytest.approx(0.3))
    assert json.loads(settings.read_text()) == result.settings
    assert set((tmp_path / "new").iterdir()) == {*files, settings}


def test_dicom_slope_intercept_and_padding(tmp_path):
    odl_caol.save_reconstruction(tmp_path / "a.dcm", result_of(np.array([[0, 0.02], [0.04, 0.03]])))
    dataset = pydicom.dcmread(tmp_path / "a.dcm")
    assert dataset.pixel_array.tolist() == [[-1000, 0], [1000, 500]]
    dataset.RescaleSlope, dataset.RescaleIntercept = 2, -24
    dataset.add_new("PixelPaddingValue", "SS", 1000)
    dataset.save_as(tmp_path / "IM0001")
    assert np.allclose(read_picture(tmp_path / "IM0001").pixels / HU, [[0, 976], [0, 1976]])


def test_a_folder_of_mixed_pictures_and_stray_files(tmp_path, rng):
    grey = rng.integers(0, 256, (6, 9), np.uint8)
    Image.fromarray(grey).save(tmp_path / "1.png")
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "2.PNG")
    Image.fromarray(grey).convert("RGBA").save(tmp_path / "3.png")
    Image.fromarray(grey).save(tmp_path / "4.tif", compression="tiff_lzw")
    tifffile.imwrite(
        tmp_path / "5.tif", np.stack([grey] * 3), photometric="rgb", planarconfig="separate"
    )
    tifffile.imwrite(tmp_path / "6.tif", 255 - grey, photometric="miniswhite")
    Image.fromarray(np.full((16, 8), 51, np.uint8)).save(tmp_path / "10.jpg")
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "._1.png").write_text("a resource fork")
    with pytest.warns(UserWarning, match="1 file.*notes.txt"):
        *same, other = odl_caol.load_images(tmp_path)
    assert len(same) == 6
    assert np.allclose(same, grey / 255, atol=2e-4)
    assert np.allclose(other, np.full((16, 8), 0.2))


def test_matlab_stacks_have_their_slices_last(tmp_path, rng):
    volume = rng.random((5, 6, 2))
    scipy.io.savemat(tmp_path / "a.mat", {"x": volume, "n": 2})
    assert np.allclose(odl_caol.load_images(tmp_path / "a.mat")[1], volume[..., 1])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a.mat", "a.dcm", "a.h5", "a.txt"])
def test_damaged_files_are_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"not what the name says")
    with pytest.raises(ValueError, match=name):
        read_picture(tmp_path / name)


@pytest.mark.parametrize("values", [[0, 0.02], [0, 1000], [-1000, 0], [-1024, 0]])
def test_units_are_told_apart(values):
    assert np.allclose(odl_caol.Picture(np.array([values], float)).attenuation(), [[0, 0.02]])


@pytest.mark.data
def test_no_training_slice_is_the_test_slice_or_near_it():
    test = odl_caol.match_grid(datasets.xcat_test_slice().pixels, (420, 420))
    volume = odl_caol.read_array(odl_caol.fetch_data("xcat/xtrue_crop17-80.mat")) * HU
    assert np.linalg.norm(volume - test[..., None], axis=(0, 1)).argmin() == 31
    for image in datasets.xcat_training_slices(35).pixels:
        assert not any(np.array_equal(image, volume[..., index]) for index in range(17, 46))


def test_each_formats_own_library_finds_the_voxels_and_their_size(tmp_path, rng, monkeypatch):
    image = rng.random((3, 5, 7), "f4")
    result = odl_caol.Reconstruction(image, 0.3, {"slice_spacing": 0.5}, odl_caol.History())
    for suffix in ("mrc", "nii.gz", "zarr", "zarr", "mat"):
        odl_caol.save_reconstruction(tmp_path / f"a.{suffix}", result)
    assert mrcfile.validate(tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.voxel_size.tolist() == pytest.approx((3e6, 3e6, 5e6))
    nifti, store = nibabel.load(tmp_path / "a.nii.gz"), zarr.open(tmp_path / "a.zarr")
    assert nifti.header.get_zooms() == pytest.approx((0.3, 0.3, 0.5))
    assert (nifti.affine @ [0, 0, 0, 1])[:3] == pytest.approx([0.9, 0.6, -0.5])  # as in DICOM
    assert store.attrs["voxel_size"] == [0.5, 0.3, 0.3]
    matlab = np.moveaxis(scipy.io.loadmat(tmp_path / "a.mat")["image"], -1, 0)
    monkeypatch.setattr("odl_caol.io.writers.matlab.LARGEST_VERSION_5", 0)
    large = read_picture(odl_caol.save_reconstruction(tmp_path / "b.mat", result)[0]).pixels
    for found in (mrcfile.read(tmp_path / "a.mrc"), nifti.get_fdata().T, store[:], matlab, large):
        assert np.array_equal(found, image)


def test_a_shorter_dicom_series_leaves_no_older_slice(tmp_path):
    for count in (1, 4, 2):
        files = odl_caol.save_reconstruction(tmp_path / "a.dcm", result_of(np.ones((count, 4, 4))))
    assert set(tmp_path.iterdir()) == set(files)
    (tmp_path / "a_0007.dcm").write_text("someone else's")
    with pytest.warns(UserWarning, match="a_0007.dcm beside"):
        odl_caol.save_reconstruction(tmp_path / "a.dcm", result_of(np.ones((2, 4, 4))))
    assert (tmp_path / "a_0007.dcm").exists()


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
def test_our_dicom_passes_dciodvfy(tmp_path):
    first = odl_caol.save_reconstruction(tmp_path / "a.dcm", result_of(np.ones((2, 4, 4))))[0]
    report = subprocess.run(["dciodvfy", first], capture_output=True, text=True, check=True)
    assert "CTImage" in report.stderr
    assert "Error" not in report.stderr


GREY = np.random.default_rng(0).integers(0, 256, (10, 12), np.uint8)
RGB = np.dstack([GREY] * 3)


def shuffled_palette():
    image = Image.fromarray(GREY * np.uint8(7))
    image.putpalette(np.argsort(np.arange(256) * 7 % 256).astype("u1").repeat(3).tobytes())
    return image


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("palette.tif", lambda path: shuffled_palette().save(path)),
        ("cmyk.tif", lambda path: Image.fromarray(RGB).convert("CMYK").save(path)),
        ("int16.tif", lambda path: tifffile.imwrite(path, (GREY * 128.498).astype("i2"))),
        (
            "hyper.tif",
            lambda path: tifffile.imwrite(path, np.tile(GREY, (2, 3, 1, 1)), imagej=True),
        ),
        ("a.bmp", lambda path: Image.fromarray(RGB).save(path)),
        ("ink.png", lambda path: Image.fromarray(np.dstack([0 * RGB, GREY])).save(path)),
        ("colour.npy", lambda path: np.save(path, RGB / 255)),
        ("a.mrc", lambda path: mrcfile.write(path, np.float32([GREY, GREY]) / 255)),
    ],
)
def test_pictures_in_other_forms_below_a_linked_folder(tmp_path, name, save):
    for folder in ("set", "elsewhere"):
        (tmp_path / folder).mkdir()
    save(tmp_path / "elsewhere" / name)
    (tmp_path / "set" / "link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere" / "loop").symlink_to(tmp_path / "set")
    images = odl_caol.load_images(tmp_path / "set")
    assert len(images) == {"hyper.tif": 6, "a.mrc": 2}.get(name, 1)
    assert np.allclose(images, GREY / 255, atol=3e-4)


@pytest.fixture
def dicom(tmp_path):
    odl_caol.save_reconstruction(tmp_path / "ct.dcm", result_of(np.full((10, 12), 0.02)))
    (tmp_path / "ct.dcm.json").unlink()
    return pydicom.dcmread(tmp_path / "ct.dcm")


def test_enhanced_ct_has_a_rescale_a_frame(tmp_path, dicom):
    dicom.set_pixel_data(np.full((2, 10, 12), 1024, "i2"), "MONOCHROME2", 16)
    dicom.PerFrameFunctionalGroupsSequence = [Dataset(), Dataset()]
    for frame, intercept in zip(dicom.PerFrameFunctionalGroupsSequence, (-1024, -24), strict=True):
        frame.PixelValueTransformationSequence = [rescale := Dataset()]
        rescale.RescaleSlope, rescale.RescaleIntercept = 1, intercept
    dicom.save_as(tmp_path / "a.dcm")
    assert read_picture(tmp_path / "a.dcm").pixels[:, 0, 0] / HU == pytest.approx([1000, 2000])


@pytest.mark.parametrize("kind", ["MONOCHROME1", "RGB", "PALETTE COLOR"])
def test_dicom_that_is_no_ct(tmp_path, dicom, kind):
    dicom.Modality, white = "CR", 255 if kind == "MONOCHROME1" else 1
    dicom.set_pixel_data(*((RGB * np.uint16(257), kind, 16) if kind == "RGB" else (~GREY, kind, 8)))
    for colour in ("Red", "Green", "Blue") if kind == "PALETTE COLOR" else ():
        dicom.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        table = (np.arange(256)[::-1] * 257).astype("<u2").tobytes()
        dicom.add_new(f"{colour}PaletteColorLookupTableData", "OW", table)
    dicom.save_as(tmp_path / "a.dcm")
    assert np.allclose(odl_caol.load_images(tmp_path / "a.dcm"), white * (GREY / 255), atol=3e-4)


def test_lossless_jpeg_dicom_is_its_uncompressed_twin():
    pytest.importorskip("libjpeg")
    folder = Path(pydicom.__file__).parent / "data" / "test_files"
    packed, plain = (read_picture(folder / f"SC_rgb_{name}.dcm") for name in ("jpeg_gdcm", "rle"))
    assert np.array_equal(packed.pixels, plain.pixels)


def test_scouts_and_screen_captures_among_ct_slices_are_skipped(tmp_path, dicom):
    dicom.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    dicom.save_as(tmp_path / "scout")
    Image.fromarray(RGB).save(tmp_path / "screen.png")
    with pytest.warns(UserWarning, match="2 file.*scouts or screen captures.*scout, screen.png"):
        assert odl_caol.picture_files(tmp_path) == [tmp_path / "ct.dcm"]


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_a_stack_of_integers_streams_with_the_values_that_loading_gives(tmp_path, name, save):
    save(tmp_path / name, np.array([GREY, ~GREY] * 3, np.uint16))
    with odl_caol.open_stack(tmp_path / name) as stack:
        assert not isinstance(stack, np.ndarray)
        assert np.array_equal([stack[i] for i in range(6)], odl_caol.load_images(tmp_path / name))
