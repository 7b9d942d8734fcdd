"""Other people's readers find each voxel in the same place, in every format and for any part."""

import numpy as np
import pytest
import tifffile
from ellipsoids import Ellipsoids, cone, cone_scan
from paths import parallel

import odl_caol
from odl_caol.io.writers import ome_zarr

sitk = pytest.importorskip("SimpleITK")
reader = pytest.importorskip("ome_zarr.reader")
CENTRE = np.array([12.0, -7.0, 9.0])
BALL = Ellipsoids([(0.05, CENTRE, np.eye(3) / 9)])
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


def centroid(volume):
    """Return the (column, row, slice) of what is bright."""
    mass = (volume - volume.min()) * (volume > (volume.min() + volume.max()) / 2)
    return (np.indices(mass.shape) * mass).sum(axis=(1, 2, 3))[::-1] / mass.sum()


def by_itk(names, unit=1.0):
    image = sitk.ReadImage(names)
    index = centroid(sitk.GetArrayFromImage(image).astype(float))
    return unit * np.array(image.TransformContinuousIndexToPhysicalPoint(index.tolist()))


def by_ome(path, level=0):
    from ome_zarr.io import parse_url

    image = next(iter(reader.Reader(parse_url(path))()))
    assert [axis["unit"] for axis in image.metadata["axes"]] == ["millimeter"] * 3
    scale, shift = image.metadata["coordinateTransformations"][level]
    return (
        centroid(np.asarray(image.data[level])) * scale["scale"][::-1] + shift["translation"][::-1]
    )


def by_imagej(path):
    with tifffile.TiffFile(path) as file:
        stated, width = file.imagej_metadata, 1 / file.pages.first.resolution[0]
        assert stated["unit"] == "cm" and "settings" in file.shaped_metadata[0]
        index = centroid(file.asarray()) - [stated[f"{axis}origin"] for axis in "xyz"]
    return 10 * index * [width, width, stated["spacing"]]


def places_in(names, folder):
    return np.array(
        [
            by_itk(names["nii"]),
            by_itk(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder))),
            by_itk(names["mrc"], 1e-7),
            by_ome(names["ome.zarr"]),
            by_imagej(names["tif"]),
        ]
    )


@pytest.mark.parametrize(("slices", "binning"), [(None, 1), (slice(7, 18), 1), (slice(6, 23), 2)])
@pytest.mark.parametrize("kind", ["cone", "stack"])
def test_a_ball_has_the_same_place_everywhere(kind, slices, binning, tmp_path, monkeypatch):
    monkeypatch.setattr(ome_zarr, "SMALLEST_LEVEL", 16 // binning)
    if kind == "cone":
        scan = cone_scan(BALL, cone(), photons=1e6)[0]
    else:
        rays = BALL.sinogram(parallel(), (15.5 - np.arange(32)) * 2.5)
        scan = odl_caol.Scan(rays, parallel(), row_pitch=2.5)
    odl_caol.save_scan(tmp_path / "scan.toml", scan)
    names = {one: str(tmp_path / f"v.{one}") for one in ("nii", "dcm", "mrc", "ome.zarr", "tif")}
    scan = odl_caol.open_scan(tmp_path / "scan.toml", slices=slices, binning=binning)
    image = odl_caol.reconstruct(scan, "fbp", out=list(names.values()), corrections=False).image
    places = places_in(names, tmp_path)
    assert np.ptp(places, axis=0).max() < 0.02
    assert places[0] == pytest.approx(CENTRE * [1, -1, -1], abs=0.5 * binning)
    assert by_ome(names["ome.zarr"], 1) == pytest.approx(places[0], abs=2.0 * binning)
    for name in ("ome.zarr", "tif"):
        picture = odl_caol.read_picture(names[name])
        assert np.array_equal(picture.pixels, image)
        assert picture.pixel_size == pytest.approx(3.125 * binning)


def test_a_ball_keeps_its_place_in_a_region(tmp_path):
    grid = {"image_shape": (12, 14), "image_slices": 10, "image_center": (15.0, -5.0, 7.0)}
    scan = cone_scan(BALL, cone(), photons=1e6, **grid)[0]
    names = {one: str(tmp_path / f"v.{one}") for one in ("nii", "dcm", "mrc", "ome.zarr", "tif")}
    odl_caol.reconstruct(scan, "fbp", out=list(names.values()), corrections=False)
    assert places_in(names, tmp_path) == pytest.approx(
        np.tile(CENTRE * [1, -1, -1], (5, 1)), abs=0.5
    )
