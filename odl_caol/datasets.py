"""The public data sets as pictures. Each loader takes the folder that `fetch_data` does."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import one_of
from odl_caol.ct.scans.lazy import LazyScan
from odl_caol.ct.scans.scan import Scan
from odl_caol.ct.units import HU
from odl_caol.io.downloads import data_files, fetch_data
from odl_caol.io.images import load_images
from odl_caol.io.pictures import Picture, read_picture
from odl_caol.io.readers.arrays import read_array
from odl_caol.io.scans.opening import open_scan
from odl_caol.operators.resampling import area_resample
from odl_caol.storage.files import PathLike

MEASURED = ("rods", "rock", "tooth", "wood", "imat")
QUAIL = ("quail_low", "quail_mid", "quail_high")  # at 50, 80 and 120 kV
MATERIALS = ("asphalt", "scroll")
XCAT_PIXEL_SIZE, XCAT_SLICE_SPACING = 500 / 512, 1.25
# Slice 31 is the test slice; its neighbours resemble it too much to train on.
XCAT_TRAINING_SLICES = (*range(17), *range(46, 64))
# The phantom names materials only. These are the XCAT slice's values, or near them.
XCIST_HU = {
    "ncat_water": 1000,
    "ncat_muscle": 1018,
    "ncat_lung": 286,
    "ncat_dry_spine": 1296,
    "ncat_dry_rib": 1716,
    "ncat_adipose": 964,
    "ncat_blood": 1064,
    "ncat_heart": 1045,
    "ncat_cartilage": 1100,
}


def files_under(prefix: str, suffix: str | tuple[str, ...]) -> list[str]:
    """Return the names of the data files in one folder."""
    return [name for name in data_files() if name.startswith(prefix) and name.endswith(suffix)]


def natural_images(name: str, folder: PathLike | None = None) -> NDArray:
    """Return the ten ``"fruit"`` or ``"city"`` images: grey, in [0, 1], each less its mean."""
    names = files_under(f"natural/{one_of('set', name, ('fruit', 'city'))}/", ".jpg")
    files = [fetch_data(one, folder) for one in names]
    return np.array(load_images(files, remove_mean=True, dtype=np.float64))


def xcat_test_slice(folder: PathLike | None = None) -> Picture:
    """Return the paper's test slice on its 840 grid, in 1/mm."""
    return Picture(read_array(fetch_data("xcat/slice840.mat", folder)) * HU, XCAT_PIXEL_SIZE / 2)


def _xcat(folder: PathLike | None) -> NDArray:
    return np.moveaxis(read_array(fetch_data("xcat/xtrue_crop17-80.mat", folder)), -1, 0) * HU


def xcat_training_slices(count: int = 10, folder: PathLike | None = None) -> Picture:
    """Return evenly spread XCAT slices of 420 x 420 in 1/mm, none near the test slice."""
    if not 1 <= count <= len(XCAT_TRAINING_SLICES):
        raise ValueError(f"count must lie between 1 and {len(XCAT_TRAINING_SLICES)}, got {count}")
    places = np.linspace(0, len(XCAT_TRAINING_SLICES) - 1, count).round().astype(int)
    return Picture(_xcat(folder)[np.array(XCAT_TRAINING_SLICES)[places]], XCAT_PIXEL_SIZE)


def xcat_test_volume(folder: PathLike | None = None) -> Picture:
    """Return the 16 XCAT slices of 420 x 420 around the test slice, in 1/mm."""
    return Picture(_xcat(folder)[23:39], XCAT_PIXEL_SIZE, slice_spacing=XCAT_SLICE_SPACING)


def xcist_phantom(folder: PathLike | None = None) -> Picture:
    """Return the XCIST chest in 1/mm, averaged onto the test slice's 840 grid."""
    with zipfile.ZipFile(fetch_data("xcist/male_chest.zip", folder)) as archive:
        members = {PurePosixPath(name).name: archive.read(name) for name in archive.namelist()}
    layout = json.loads(next(raw for name, raw in members.items() if name.endswith(".json")))
    half = 850
    image = np.zeros((2 * half, 2 * half), np.float32)
    keys = ("mat_name", "volumefractionmap_filename", "rows", "cols", "y_offset", "x_offset")
    for material, name, rows, columns, y, x in zip(*(layout[key] for key in keys), strict=True):
        mask = np.frombuffer(members[name], np.int8).reshape(rows, columns) > 0
        top, left = int(half + y - rows), int(half - x)
        image[top : top + rows, left : left + columns][mask] = XCIST_HU[material] * HU
    pixel_size = XCAT_PIXEL_SIZE / 2
    return Picture(area_resample(image, (840, 840), pixel_size / layout["x_size"][0]), pixel_size)


def clinical_slices(
    region: str, indices: Iterable[int] | None = None, folder: PathLike | None = None
) -> list[Picture]:
    """Return slices of the ``"abdomen"`` (20) or ``"neck"`` (63), or the test ``"chest"`` (9)."""
    one_of("region", region, ("abdomen", "neck", "chest"))
    names = files_under(f"clinical/{region}/", ".dcm")
    chosen = names if indices is None else [names[index] for index in indices]
    return [read_picture(fetch_data(name, folder)) for name in chosen]


def material_slice(name: str, folder: PathLike | None = None) -> NDArray:
    """Return the ``"asphalt"`` (to train on) or the ``"scroll"`` (to choose on), in grey levels."""
    stem = {"asphalt": "asphalt_gray", "scroll": "scroll"}[one_of("name", name, MATERIALS)]
    return read_array(fetch_data(f"materials/{stem}.tif", folder)).astype(np.float32)


def open_measured_scan(name: str, folder: PathLike | None = None) -> LazyScan:
    """Return a published scan, unread.

    ``name`` is ``"ta"`` or ``"tb"`` (the Helsinki discs), ``"dose10000"`` (MIRT's low-dose XCAT),
    ``"cylinder"`` (a cone beam of 78 MB), or one of `MEASURED` or `QUAIL`.
    """
    if (
        one_of("scan", name, ("ta", "tb", "dose10000", "cylinder", *MEASURED, *QUAIL))
        == "dose10000"
    ):
        names = ["xcat/dose10000/sino_fan.mat", "xcat/dose10000/wi.mat"]
    elif name in (*MEASURED, "cylinder"):
        names = files_under(f"measured/{name}/", "")
    elif name in QUAIL:
        names = files_under(
            f"measured/quail/QuailChestPhantomA{name.partition('_')[2].title()}", ""
        )
    else:
        names = [f"htc2022/htc2022_{name}_full.mat"]
    files = [fetch_data(one, folder) for one in names]
    return open_scan(Path(__file__).parent / "scans" / f"{name}.toml", files[0].parent)


def measured_scan(name: str, folder: PathLike | None = None) -> Scan:
    """Return an `open_measured_scan` in memory."""
    return open_measured_scan(name, folder).load()


def sparse_measured_scan(name: str, folder: PathLike | None = None) -> tuple[Scan, NDArray]:
    """Return a `measured_scan` and its reference picture in 1/mm.

    A disc keeps every 12th view, and its reference is its owners' FBP of all views.
    """
    scan = measured_scan(one_of("scan", name, ("ta", "tb", "dose10000")), folder)
    if name == "dose10000":
        return scan, xcat_test_slice(folder).pixels.T
    theirs = read_array(fetch_data(f"htc2022/htc2022_{name}_full_recon_fbp.mat", folder))
    return scan.every_nth_view(12), theirs / scan.pixel_size
