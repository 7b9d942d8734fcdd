"""Writing scan files."""

import itertools
import re
import shutil
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from odl_caol.ct.geometry.axis_offset import as_described
from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.scans.scan import Scan
from odl_caol.io.guard import is_edited
from odl_caol.io.scans import schema
from odl_caol.io.scans.sources import AXES
from odl_caol.storage.files import PathLike, atomic_write
from odl_caol.storage.records import fingerprint


def array_file(path: Path, role: str) -> Path:
    """Return the array that goes with a scan file, under a name that TOML can hold."""
    return path.with_name(re.sub("[\0-\x1f\x7f\ud800-\udfff]", "_", path.stem) + f".{role}.npy")


def _signed(text: str) -> str:
    checksum = fingerprint(text)[:8]
    return f"# odl_caol tells by this checksum whether the file was edited: {checksum}\n{text}"


def _is_saved_scan(path: Path, text: str) -> bool:
    """Return whether a text is as `_write` left it."""
    if text == _signed(text.partition("\n")[2]):
        return True
    # Earlier releases did not sign their files. They show by their layout and their array's name.
    try:
        tables = tomllib.loads(text)
        file = tables["data"]["file"]
    except (tomllib.TOMLDecodeError, KeyError, TypeError):
        return False
    names = [array_file(path, role).name for role in ("counts", "sinogram")]
    return "version" in tables and file in names and text == tomli_w.dumps(tables)


def _keep_if_edited(path: Path) -> None:
    """Copy a scan file that a user wrote or edited to a name that is free."""
    if is_edited(path, lambda text: _is_saved_scan(path, text)):
        names = (path.with_suffix(f".edited{number}.toml") for number in itertools.count(1))
        kept = shutil.copy(path, next(name for name in names if not name.exists()))
        warnings.warn(f"{path} may hold your edits, so it is kept as {kept}", stacklevel=4)


def _circle(scan: Scan) -> dict[str, Any]:
    """Return the table ``[geometry]`` of a circular scan."""
    geometry: Any = scan.geometry
    side = 0.0
    if scan.roll_deg:  # a file states the centre at the central ray, and no tilt
        geometry = geometry.with_offset(scan.upright_offset)
    if scan.keystone:
        geometry, side = as_described(geometry, scan.keystone, scan.roll_deg)
    layout = {key: one for key, one in geometry.record().items() if key not in ("cells", "rows")}
    degrees = np.degrees(geometry.angles)
    step = float(degrees[-1] - degrees[0]) / max(geometry.views - 1, 1)
    even = np.allclose(degrees, degrees[0] + step * np.arange(geometry.views), rtol=0, atol=1e-10)
    layout["angles_deg"] = {"start": float(degrees[0]), "step": step} if even else degrees.tolist()
    if scan.row_pitch is not None:
        layout["row_pitch"] = float(scan.row_pitch)
    pose = {"roll_deg": scan.roll_deg, "axis_offset": side}
    pose["axis_tilt"] = 0 if scan.roll_deg else scan.axis_tilt
    return layout | {key: float(value) for key, value in pose.items() if value}


def _write(path: PathLike, scan: Scan, arrays: dict[str, NDArray], **data: Any) -> None:
    """Write the first array as the data, and any others, all named after the scan file."""
    path, arrays = Path(path), {role: one.astype(np.float32) for role, one in arrays.items()}
    if is_free := scan.geometry.is_free:
        arrays["vectors"] = scan.geometry.vectors()
    if scan.support is not None:
        arrays["support"] = scan.support.on(scan.grid)[0 if scan.support.mask.ndim == 2 else ...]
    files = [array_file(path, role) for role in arrays]
    entries = {role: {"file": file.name} for role, file in zip(arrays, files, strict=True)}
    layout = {"detector": scan.geometry.detector, "vectors": entries.get("vectors")}
    layout = layout if is_free else _circle(scan)
    if scan.beam_hardening:
        data["beam_hardening"] = scan.beam_hardening
    if scan.phase:
        data["phase"] = scan.phase._asdict()
    data = {"file": files[0].name, "axes": list(AXES[-scan.sinogram.ndim :]), **data}
    if "weights" in entries:
        data["weights"] = entries["weights"]
    image: dict[str, Any] = {"size": list(scan.image_shape), "pixel_size": float(scan.pixel_size)}
    if scan.image_center:
        image["center"] = list(scan.image_center)
    if scan.z_grid is not None:
        if scan.image_center:
            image["center"].append(scan.z_grid.centre)
        elif abs(scan.z_grid.centre) > 1e-6 * scan.z_grid.thickness:
            raise ValueError(
                "a scan file holds a cone beam's whole volume: save it without slices="
            )
        image |= {"slices": scan.z_grid.count, "slice_thickness": float(scan.z_grid.thickness)}
    image |= {} if scan.nonnegative else {"nonnegative": False}
    image |= {"maximum": scan.maximum} if scan.maximum else {}
    image |= {"water": scan.water} if scan.water else {}
    image |= {"support": entries["support"]} if scan.support else {}
    tables = {"version": schema.VERSION, "data": data, "geometry": layout, "image": image}
    with atomic_write(*files, path) as drafts:
        for draft, array in zip(drafts, arrays.values(), strict=False):
            np.save(draft, array)
        drafts[-1].write_text(_signed(tomli_w.dumps(tables)), encoding="utf-8")
        _keep_if_edited(path)


def save_scan(path: PathLike, scan: Scan) -> None:
    """Write a scan file, with NAME.sinogram.npy and NAME.weights.npy beside it.

    A scan file that was written or edited by hand is first copied to NAME.edited1.toml.
    """
    _write(path, scan, {"sinogram": scan.sinogram, "weights": scan.weights}, kind="line-integrals")


def save_counts(
    path: PathLike,
    counts: NDArray,
    geometry: Geometry,
    *,
    photons: float,
    electronic_noise: float = 0.0,
    image_shape: int | tuple[int, ...] | None = None,
    pixel_size: float | None = None,
    **options: Any,
) -> None:
    """Write a scan file of detector counts, with NAME.counts.npy beside it.

    The parameters are those of `Scan.from_counts`. As in `save_scan`, an edited file is kept.
    """
    noise = {"photons": float(photons), "electronic_noise": float(electronic_noise)}
    scan = Scan.from_counts(
        counts,
        geometry,
        photons=photons,
        electronic_noise=electronic_noise,
        image_shape=image_shape,
        pixel_size=pixel_size,
        **options,
    )
    _write(path, scan, {"counts": counts}, kind="counts", **noise)
