"""From a volume or a folder of cone-beam TIFFs to a volume, on the command line."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from ellipsoids import Ellipsoids, cone
from helpers import relative
from PIL import Image
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app

BODY = Ellipsoids.random()
NIKON = """[XTekCT]
Name=part 7
InputSeparator=_
VoxelsX=32
VoxelsY=32
VoxelsZ=24
VoxelSizeX=3.125
VoxelSizeZ=3.125
SrcToObject=250
SrcToDetector=500.0
DetectorPixelSizeX=6.25
DetectorPixelSizeY=6.25
WhiteLevel=60000.0
InitialAngle=0
AngularStep=12
[Xrays]
XraykV=160
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, status=0):
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.parametrize(("scanner", "views"), [("cone", 24), ("parallel", 16)])
def test_a_volume_is_scanned_reconstructed_and_compared(scanner, views):
    np.save("truth.npy", BODY.volume((12, 32, 32), 3.125, 5.0))
    run(
        f"simulate truth.npy -o scan.toml --scanner {scanner} --views {views} "
        "--pixel-size 3.125 --slice-thickness 5"
    )
    run("reconstruct scan.toml -o volume.npy -o volume.png --preset fast")
    assert float(run("compare volume.npy truth.npy").split("relative error")[1].split()[0]) < 0.1
    assert Image.open("volume.png").size == (3 * 32 + 8, 32)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.sampled
def test_a_nikon_folder_goes_from_its_draft_to_a_volume(encoding):
    (folder := Path("scan")).mkdir()
    counts = np.random.default_rng(0).poisson(
        6e4 * np.exp(-BODY.sinogram(cone(degrees=-360, detector_offset=1.0)))
    )
    for view in range(30):
        tifffile.imwrite(folder / f"part 7_{view + 1:04}.tif", counts[:, view].astype("u2"))
    (folder / "part 7.xtekct").write_text(NIKON, encoding, newline="\r\n")
    assert "40 rows of a cone beam, for 24 slices" in run("inspect scan -o scan.toml -o look.png")
    assert "detector_reversed = true" in Path("scan.toml").read_text()
    run("reconstruct scan.toml -o volume.npy --preset fast")
    assert relative(np.load("volume.npy"), BODY.volume((24, 32, 32), 3.125)[:, ::-1]) < 0.041


@pytest.mark.data
@pytest.mark.parametrize("name", ["radiogram", "settings"])
def test_a_published_nikon_description_is_drafted(data_folder, name):
    shutil.copy(data_folder / "measured" / "nikon" / f"{name}.xtekct", ".")
    assert "does not open yet" in run(f"inspect {name}.xtekct -o scan.toml")
    for line in (
        'detector = "cone"',
        "source_to_detector = 1127.464",
        "slices = 2000",
        "_025Cu_*.tif" * (name == "radiogram"),
    ):
        assert line in Path("scan.toml").read_text()


def test_3d_filters_are_learned_from_a_dicom_series_in_any_order(rng):
    volume = BODY.volume((9, 24, 24), 4.0)
    odl_caol.save_reconstruction(
        "s.dcm", odl_caol.Reconstruction(volume, 4.0, {"slice_spacing": 2.0}, None)
    )
    Path("series").mkdir()
    for path, name in zip(sorted(Path().glob("s_*.dcm")), rng.permutation(9), strict=True):
        path.rename(f"series/{name}" if path.stem != "s_0005" else "lost")
    first, second = odl_caol.load_volumes("series")
    assert first.slice_spacing == 2.0
    assert np.allclose(first.pixels, volume[:5], atol=2e-5) and np.allclose(
        second.pixels, volume[6:], atol=2e-5
    )
    run("learn series --size 3x3x3 --iterations 3 -o filters.npz")
    assert odl_caol.load_filters("filters.npz").kernels.shape == (27, 3, 3, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("row_pitch", "# row_pitch", "needs geometry.row_pitch"),
        ('"cone"', '"flat"', 'need detector = "cone"'),
        ("row_offset = 0.0", "row_offset = 5000", "Are all lengths in mm"),
    ],
)
def test_mistakes_in_a_cone_beams_file_are_named(old, new, message):
    odl_caol.save_scan("scan.toml", odl_caol.Scan(BODY.sinogram(cone(8, 4)), cone(8, 4)))
    Path("scan.toml").write_text(Path("scan.toml").read_text().replace(old, new))
    assert message in run("reconstruct scan.toml -o a.npy", 1)
