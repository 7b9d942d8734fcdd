"""Paths in scan files, and the files of Nikon, SkyScan, Waygate and RTK."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import paths
import pytest
import tifffile
import tomli_w
from ellipsoids import Ellipsoids, cone
from helpers import projections, relative
from PIL import Image
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import odl_caol
from odl_caol import VectorGeometry, inspect_scan, open_scan, reconstruct
from odl_caol.cli.main import app

BODY, SAMPLES = Ellipsoids.random(1), Path(__file__).parents[1] / "samples"
CONE = {"detector": "cone", "source_to_center": 250.0, "source_to_detector": 500.0}
CONE |= {"detector_pitch": 6.25, "row_pitch": 6.25, "angles_deg": {"step": 12.0}}
IMAGE = {"size": 32, "pixel_size": 3.125, "slices": 32}
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == 0, result.output
    return result.output


def counts_of(geometry, body=BODY):
    return np.random.default_rng(0).poisson(6e4 * np.exp(-body.sinogram(geometry))).astype("u2")


def scan_file(geometry, keys, image=IMAGE, body=BODY, **data):
    np.save("counts.npy", counts_of(geometry, body))
    data |= {"file": "counts.npy", "axes": ["row", "view", "detector"], "kind": "counts"}
    tables = {"data": data | {"photons": 6e4}, "geometry": keys, "image": image}
    Path("scan.toml").write_text(tomli_w.dumps(tables))
    return "scan.toml"


def test_a_helix_is_read_with_its_crop_slices_bins_and_on_dask():
    keys = CONE | {"table_feed": 37.5, "roll_deg": 3.0, "axis_offset": 2.0}
    geometry, truth = paths.helix(roll_deg=3.0, axis_offset=2.0), BODY.volume((32,) * 3, 3.125)
    path = scan_file(geometry, keys, crop={"detector": [2, 39], "view": [3, 118], "row": [0, 11]})
    assert "115 views on a free path" in run("inspect scan.toml -o look.png")
    part = reconstruct(open_scan(path, slices=slice(10, 16)), preset="fast", scheduler="threads")
    assert relative(part.image, truth[10:16]) < 0.05
    coarse = reconstruct(odl_caol.load_scan(path, binning=2), preset="fast")
    assert relative(coarse.image, odl_caol.match_grid(truth, (16,) * 3)) < 0.085


def test_some_slices_of_a_plate_are_those_of_the_whole():
    path = scan_file(
        paths.leaning(), CONE | {"lean_deg": 30.0}, IMAGE | {"slices": 8}, paths.plate()
    )
    whole, part = (
        reconstruct(open_scan(path, slices=one), preset="fast") for one in (None, slice(3, 5))
    )
    assert relative(part.image, whole.image[3:5]) < 0.01


@pytest.mark.parametrize("offset", [-2.3, 0.6])
@pytest.mark.parametrize("key", ["table_feed", "lean_deg"])
def test_the_centre_of_a_path_is_found(key, offset):
    views, rows = (4, 12) if key == "table_feed" else (1, 40)
    circle = cone(32, 60 * views, 360 * views, rows=rows, detector_offset=offset)
    keys = CONE | {key: 30.0, "detector_offset": "auto", "angles_deg": {"step": 6.0}}
    path = scan_file(VectorGeometry.from_circle(circle, **{key: 30.0}), keys)
    assert open_scan(path).geometry.detector_offset == pytest.approx(offset, abs=0.15)


@pytest.mark.parametrize("name", ["v.npy", "v.csv"])
def test_vectors_come_from_a_file_and_are_saved_in_one(name):
    geometry = paths.scattered()
    np.save("v.npy", geometry.vectors())
    np.savetxt("v.csv", geometry.vectors(), delimiter=",")
    scan = odl_caol.load_scan(scan_file(geometry, {"detector": "cone", "vectors": {"file": name}}))
    odl_caol.save_scan("again.toml", scan)
    assert np.allclose(open_scan("again.toml").geometry.vectors(), geometry.vectors())
    with pytest.raises((ValueError, OSError), match="input"):
        reconstruct(open_scan("again.toml"), out="again.vectors.npy")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (CONE | {"vectors": "v.npy"}, "vectors replaces angles_deg, detector_pitch"),
        ({"detector": "cone", "vectors": "few.npy"}, "has 3 views, but the data has 30"),
        ({"detector": "flat", "vectors": "v.npy"}, "detector"),
        (CONE | {"detector": "flat", "table_feed": 9}, "a path needs"),
        (CONE | {"lean_deg": 95}, "between -90 and 90"),
        (CONE | {"lean_deg": 30, "roll_deg": "auto"}, "must be numbers"),
        (
            CONE | {"table_feed": 9, "angles_deg": [24.0 * i % 360 for i in range(30)]},
            "go on past 360",
        ),
        (
            CONE | {"lean_deg": 30, "detector_offset": "auto", "angles_deg": {"step": 4}},
            "no centre",
        ),
    ],
)
def test_mistakes_in_a_paths_file_are_named(keys, message):
    np.save("v.npy", cone().vectors())
    np.save("few.npy", cone().vectors()[:3])
    with pytest.raises(ValueError, match=message):
        open_scan(scan_file(cone(), keys))


@pytest.mark.parametrize("path", ["cone --table-feed 30", "parallel --table-feed 30 --roll-deg 5"])
def test_a_path_is_simulated_and_reconstructed_on_the_command_line(path):
    np.save("truth.npy", truth := BODY.volume((16, 24, 24), 100 / 24))
    run(f"simulate truth.npy -o scan.toml --views 20 --pixel-size 4.17 --scanner {path}")
    run("reconstruct scan.toml -o volume.npy --preset fast")
    assert relative(np.load("volume.npy"), truth) < 0.05
    run("strengths scan.toml -o strengths.png --preset fast --strength 1")


def test_a_helix_that_rtk_made_is_reconstructed_from_rtks_own_files():
    for suffix in (".xml", ".mha"):
        shutil.copy(SAMPLES / f"rtk_helix{suffix}", ".")
    run("inspect . -o scan.toml")
    result = reconstruct(scan := open_scan("scan.toml"))
    # Those of scripts/rtk_sample.py, with (X, Y, Z) as (x, z, -y).
    large, small = np.diag([1 / 40, 1 / 35, 1 / 30]), np.eye(3) / 9
    body = Ellipsoids([(0.02, np.zeros(3), large), (0.02, np.array([18, 8, 10]), small)])
    sources, ways = scan.geometry.rays(np.arange(40), np.arange(14)[:, None])
    assert (
        relative(body.along(sources, ways).ravel(), odl_caol.read_array("rtk_helix.mha").ravel())
        < 1e-3
    )
    # RTK takes one ray a cell, which a voxel's mean fits less well than our own simulations.
    assert relative(result.image, body.volume(result.image.shape, result.pixel_size)) < 0.1


def drafted(name, text, geometry=None, stem="part_", encoding="cp1252"):
    counts = counts_of(geometry or cone())
    for view in range(counts.shape[1]):
        tifffile.imwrite(f"{stem}{view + 1:05}.tif", counts[:, view])
    Path(name).write_text(text, encoding, newline="\r\n")
    inspect_scan(".").save_draft("scan.toml")
    return Path("scan.toml").read_text("utf-8")


NIKON = (
    "[XTekCT]\nName={}\nSrcToObject=250\nSrcToDetector=500\nWhiteLevel=60000\nAngularStep=12\n"
    "DetectorPixelSizeX=6,25\nDetectorPixelSizeY=6.25\n"
)


@pytest.mark.parametrize(
    ("name", "code_page"), [("Gehäuse", "cp1252"), ("деталь", "cp1251"), ("部品", "cp932")]
)
def test_a_nikon_name_is_read_in_its_code_page(name, code_page):
    drafted("a.xtekct", NIKON.format(name), stem=f"{name}_", encoding=code_page)
    assert open_scan("scan.toml").shape == (40, 30, 40)


def test_nikons_tilt_and_roll_are_followed_and_other_keys_are_named():
    text = (
        NIKON.format("part") + "ObjectTilt=30\nObjectRoll=2\nObjectOffsetY=0.5\nObjectOffsetZ=0\n"
    )
    assert "not used are ObjectOffsetY = 0.5\n" in drafted("a.xtekct", text)
    # CIL's reader has the source along -y, the cells along -x, and this axis.
    source, _, across, _ = open_scan("scan.toml").geometry.vectors()[0].reshape(4, 3)
    tilt, roll = np.radians([30, 2])
    assert source[2] / 250 == pytest.approx(-np.sin(tilt) * np.cos(roll), abs=1e-3)
    assert across[2] / 6.25 == pytest.approx(-np.sin(roll), abs=5e-3)


def test_a_nikon_volume_lies_as_in_cil():
    drafted("a.xtekct", NIKON.format("part") + "InitialAngle=7\n")
    vectors = inspect_scan(".").scan.outline.geometry.with_offset(0).vectors().reshape(30, 4, 3)
    # CIL's reader turns the object by these angles, between a fixed source and panel.
    turns = Rotation.from_rotvec(np.outer(180 - 7 - 12 * np.arange(30), [0, 0, 1]), degrees=True)
    fixed = [0, -250, 0], [0, 250, 0], [-6.25, 0, 0], [0, 0, -6.25]
    assert np.allclose(vectors.swapaxes(0, 1), [turns.inv().apply(one) for one in fixed])


def test_nikons_scale_is_applied_and_its_region_is_not_misplaced():
    keys = "Scale=2\nCoefX1=0.75\nCoefX2=0.25\nVoxelsX=8\nVoxelsY=8\nVoxelsZ=8\nVoxelSizeX=3\n"
    keys += "VoxelSizeZ=3\nOffsetZ=1.5\nCoefX0=0.1\nNewKey=4\nNormalisation=1.0\nFilterType=2\n"
    draft = drafted("a.xtekct", NIKON.format("part") + keys)
    tables = tomllib.loads(draft)
    assert tables["data"]["beam_hardening"] == [1.5, 0.5, 0, 0] and "size" not in tables["image"]
    assert "OffsetZ = 1.5" in draft and "not used are CoefX0 = 0.1, NewKey = 4\n" in draft


def test_the_views_and_their_size_are_checked_against_the_description():
    keys = "Projections={}\nDetectorPixelsX=80\nDetectorPixelsY=80\n"
    draft = drafted("a.xtekct", NIKON.format("part") + keys.format(40))
    assert (
        "states 40 views, but there are 30" in draft and "(80, 80), but they are (40, 40)" in draft
    )
    with pytest.raises(ValueError, match="40 angles, but the data has 30 views"):
        open_scan("scan.toml")
    Path("a.xtekct").write_text(NIKON.format("part") + keys.format(29))
    assert inspect_scan(".").scan.shape == (40, 29, 40)


SKYSCAN = (
    "[System]\nCamera Pixel Size (um)=9\n[Acquisition]\nFilename Prefix=part_\n"
    "Number Of Rows=  40\nImage Pixel Size (um)=3125.0\nObject to Source (mm)=250\n"
    "Camera to Source (mm)=500\nOptical Axis (line)= 22\nRotation Step (deg)=12.000\n"
    "Rotation Direction=CC\nScanning Trajectory=ROUND\nImage Rotation=0.2\n"
)
WAYGATE = (
    "[Geometry]\nFDD=500.0\nFOD=250.0\nVoxelSizeX=3.125\nVoxelSizeY=3.125\ncy=21.5\nTilt=0.2\n"
    "[CT]\nNumberImages=30\nRotationSector=360.0\n[Image]\nDimY=40\nFreeRay=60000\n"
)


@pytest.mark.parametrize(
    ("name", "text", "unused"),
    [("part_.log", SKYSCAN, "Image Rotation = 0.2"), ("part_.pca", WAYGATE, "Tilt = 0.2")],
)
@pytest.mark.slow
def test_other_scanners_files_go_from_their_draft_to_a_volume(name, text, unused):
    tifffile.imwrite("part_arc.tif", np.zeros((2, 2), "u2"))
    draft = drafted(name, text, cone(row_offset=2.0, detector_offset=1.0))
    marked = {line.split()[0] for line in draft.splitlines() if "UNKNOWN" in line}
    assert (
        marked == {"detector", "row_offset", "angles_deg"} and f"not used are {unused}\n" in draft
    )
    result = reconstruct(open_scan("scan.toml"), preset="fast")
    assert relative(result.image, BODY.volume(result.image.shape, result.pixel_size)) < 0.05


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        (
            "part_.log",
            SKYSCAN + "Flat Field Correction=OFF\nGeometrical Correction=ON\nExposure (ms)=90\n"
            "Number Of Horizontal Offset Positions=2\nNumber of connected scans=1\n",
            "Flat Field Correction = OFF, Number Of Horizontal Offset Positions = 2",
        ),
        (
            "part_.pca",
            WAYGATE + "MirrorX=1\nBitPP=16\n[Trajectory]\nActive=1\n[Multiscan]\nActive=0\n",
            "MirrorX = 1, Trajectory.Active = 1",
        ),
    ],
)
def test_keys_that_change_the_scan_are_named(name, text, named):
    assert f" = 0.2, {named}\n" in drafted(name, text)


def test_nxtomo_gives_parallel_rays_the_pixel_size_in_the_sample():
    with h5py.File("scan.nx", "w") as file:
        detector, sample = (
            file.create_group(f"entry/{one}") for one in ("instrument/detector", "sample")
        )
        detector["data"], detector["image_key"] = np.full((21, 4, 32), 900, "u2"), [1] + [0] * 20
        sample["rotation_angle"] = np.r_[0, np.arange(20) * 9.0]
        for group, size in (detector, 6.5), (sample, 0.65):
            group["x_pixel_size"] = size
            group["x_pixel_size"].attrs["units"] = "µm"
    pitch = tomllib.loads(inspect_scan("scan.nx").draft)["geometry"]["detector_pitch"]
    assert pitch == pytest.approx(0.00065)
    fan = 'detector = "flat"\nsource_to_center = 1\nsource_to_detector = 10'
    for keys, pitch in ('detector = "parallel"', 0.00065), (fan, 0.0065):
        Path("scan.toml").write_text(f'[data]\nfile = "scan.nx"\n[geometry]\n{keys}')
        assert open_scan("scan.toml").geometry.detector_pitch == pytest.approx(pitch)


def test_a_folder_of_jpeg_files_is_a_scan_unless_they_are_previews():
    for index, view in enumerate(projections()):
        Image.fromarray((view // 128).astype("u1")).save(f"p{index}.JPG", quality=95)
    assert inspect_scan(".").scan.shape == (6, 30, 48)
    for index, view in enumerate(projections(views=5)):
        Image.fromarray(view).save(f"q{index}.png")
    assert odl_caol.read_array(".").shape == (5, 6, 48)
