import json

import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image

import odl_caol
from odl_caol import HU, datasets, read_picture


def result_of(image):
    return odl_caol.Reconstruction(image.astype("f4"), 0.3, {"note": 'ü "x"\n'}, odl_caol.History())


@pytest.mark.parametrize("suffix", [".npy", ".TIF", ".mat", ".h5", ".dcm"])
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
