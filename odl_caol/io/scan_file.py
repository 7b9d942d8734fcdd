"""Scan files: a TOML description, beside the arrays that it names."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from odl_caol._checks import finite, fits_in_memory, floating
from odl_caol._files import PathLike, atomic_write, existing_file
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.preprocess import defects
from odl_caol.ct.preprocess.centre import find_detector_offset
from odl_caol.ct.preprocess.noise import poisson_gaussian_weights
from odl_caol.ct.preprocess.scan import Scan
from odl_caol.io import scan_schema
from odl_caol.io.arrays import file_format, open_arrays, read_array
from odl_caol.io.scan_schema import Data, ScanFile, Source, Steps
from odl_caol.io.text import read_toml

AXES = ("slice", "view", "detector")
BYTES_PER_RAY = 40


@contextmanager
def _named(label: object) -> Iterator[None]:
    """Put the file or key that an error is about in front of its message."""
    try:
        yield
    except (ValueError, FileNotFoundError) as error:
        if str(error).startswith(f"{label}:"):
            raise
        kind = ValueError if isinstance(error, ValueError) else FileNotFoundError
        raise kind(f"{label}: {error}") from error


def _locate(folder: Path, name: str) -> Path:
    """Return the named file, also if the name was typed on a system that ignores letter case."""
    if (folder / name).exists():
        return folder / name
    path = folder
    for part in Path(name.strip().replace("\\", "/")).expanduser().parts:
        if path.is_dir() and not (path / part).exists():
            matches = [one.name for one in path.iterdir() if one.name.lower() == part.lower()]
            part = matches[0] if len(matches) == 1 else part
        path = path / part
    return path


def _read(folder: Path, name: str, source: Source) -> NDArray:
    with _named(name):
        return floating(
            "the array", read_array(_locate(folder, source.file), source.key), real=True
        )


def _ordered(name: str, array: NDArray, axes: list[Any]) -> NDArray:
    """Return an array stored with ``axes`` in the order of `AXES`."""
    if array.ndim > len(axes) and array.squeeze().ndim == len(axes):
        array = array.squeeze()
    if array.ndim != len(axes):
        raise ValueError(
            f"{name} has the shape {array.shape}, which does not fit data.axes = {axes}"
        )
    return array.transpose([axes.index(axis) for axis in AXES if axis in axes])


def _field(name: str, array: NDArray, axes: list[Any], shape: tuple[int, ...]) -> NDArray:
    """Return a flat or dark field so that it broadcasts; its frames are averaged."""
    if array.size in (1, shape[-1]) and array.squeeze().ndim <= 1:
        return array.ravel()
    if array.ndim == len(axes) - 1:
        array = np.expand_dims(array, axes.index("view"))
    array = _ordered(name, array, axes)
    return array if array.shape == shape else array.mean(axis=-2, keepdims=True, dtype=np.float64)


def _fill_from_data_exchange(folder: Path, description: ScanFile) -> None:
    """Supply the keys that the Data Exchange layout fixes."""
    data, geometry = description.data, description.geometry
    path = _locate(folder, data.file)
    if not path.is_file() or file_format(path) != "HDF5":
        return
    with open_arrays(path) as arrays:
        wanted = (data.key or "exchange.data").strip("/").replace("/", ".").lower()
        if wanted != "exchange.data" or wanted not in arrays:
            return
        found = {key: Source(file=data.file, key=key) for key in arrays}
        stack = arrays[wanted].ndim == 3
        units = getattr(arrays.get("exchange.theta"), "attrs", {}).get("units", "deg")
    data.key = wanted
    data.axes = data.axes or (["view", "slice", "detector"] if stack else ["view", "detector"])
    data.kind = data.kind or ("counts" if "exchange.data_white" in found else None)
    if data.kind == "counts":
        data.dark = data.dark or found.get("exchange.data_dark")
        data.flat = data.flat or (None if data.photons else found.get("exchange.data_white"))
    if geometry.angles_deg is None and geometry.angles_rad is None and "exchange.theta" in found:
        unit = "rad" if "rad" in str(units).lower() else "deg"
        setattr(geometry, f"angles_{unit}", found["exchange.theta"].model_dump())


def _check_data_keys(data: Data) -> list[Any]:
    """Refuse keys that contradict each other, and return the axes."""
    for key in ("axes", "kind"):
        if getattr(data, key) is None:
            raise ValueError(f"the key data.{key} is missing")
    axes = list(data.axes or [])
    if sorted(axes) not in (sorted(AXES), sorted(AXES[1:])):
        raise ValueError(
            f"data.axes = {axes} must name view and detector, and for a stack slice, once"
        )
    # Line integrals may come with the photons that they were measured with.
    unused = ("scale",) if data.kind == "counts" else ("flat", "dark")
    for key in unused:
        if getattr(data, key) not in (None, 1.0):
            raise ValueError(f"data.{key} does not apply to data.kind = {data.kind!r}")
    if data.kind == "counts" and (data.photons is None) == (data.flat is None):
        raise ValueError("counts need either data.photons or data.flat, and not both")
    return axes


def _angles(folder: Path, description: ScanFile, views: int) -> tuple[str, NDArray]:
    given = [
        k for k in ("angles_deg", "angles_rad") if getattr(description.geometry, k) is not None
    ]
    if len(given) != 1:
        raise ValueError("give one of geometry.angles_deg and geometry.angles_rad")
    name = f"geometry.{given[0]}"
    source = scan_schema.angle_source(name, getattr(description.geometry, given[0]))
    if isinstance(source, Steps):
        angles = source.start + source.step * np.arange(views)
    elif isinstance(source, Source):
        angles = finite(name, _read(folder, name, source)).astype(np.float64).ravel()
    else:
        angles = np.array(source.values)
    if len(angles) != views:
        raise ValueError(
            f"{name} has {len(angles)} angles, but the data has {views} views. Is data.axes = "
            f"{description.data.axes} in the right order?"
        )
    return name, np.radians(angles) if name.endswith("deg") else angles


def _build(folder: Path, description: ScanFile) -> Scan:
    _fill_from_data_exchange(folder, description)
    data, layout = description.data, description.geometry
    axes = _check_data_keys(data)
    values = _ordered("data.file", _read(folder, "data.file", data), axes)
    fits_in_memory(f"a scan of shape {values.shape}", BYTES_PER_RAY * values.size)
    angle_key, angles = _angles(folder, description, values.shape[-2])
    automatic = layout.detector_offset == "auto"
    geometry = ScanGeometry(
        layout.detector,
        angles=angles,
        cells=values.shape[-1],
        detector_pitch=layout.detector_pitch,
        source_to_center=layout.source_to_center or math.inf,
        source_to_detector=layout.source_to_detector or math.inf,
        detector_offset=0.0 if automatic else float(layout.detector_offset),
        detector_reversed=layout.detector_reversed,
    )
    options: dict[str, Any] = {
        "image_shape": description.image.size,
        "pixel_size": description.image.pixel_size,
    }
    if data.weights is not None:
        options["weights"] = _ordered(
            "data.weights", _read(folder, "data.weights", data.weights), axes
        )
    noise = data.electronic_noise or 0.0
    if data.kind == "counts":
        for key in ("flat", "dark"):
            if (source := getattr(data, key)) is not None:
                stored = _read(folder, f"data.{key}", source)
                options[key] = _field(f"data.{key}", stored, axes, values.shape)
        scan = Scan.from_counts(
            values, geometry, photons=data.photons, electronic_noise=noise, **options
        )
    else:
        values = values * (data.scale or 1.0)
        defects.check_line_integrals(np.nan_to_num(values, posinf=0, neginf=0))
        if data.photons is not None and data.weights is None:
            options["weights"] = poisson_gaussian_weights(data.photons * np.exp(-values), noise)
        scan = Scan(values, geometry, **options)
    slices = scan.slices()
    defects.check_angle_units(angle_key, angles, slices[len(slices) // 2].sinogram)
    return scan.with_offset(find_detector_offset(scan)) if automatic else scan


def load_scan(path: PathLike, folder: PathLike | None = None) -> Scan:
    """Read a scan file, and the arrays that it names relative to itself or to ``folder``."""
    path = existing_file(path)
    with _named(path):
        return _build(Path(folder or path.parent), scan_schema.parse(path, read_toml(path)))


def scan_inputs(path: PathLike) -> list[Path]:
    """Return the scan file and every file that it names."""
    path = existing_file(path)

    def names(table: dict[str, Any]) -> Iterator[str]:
        for value in table.values():
            yield from names(value) if isinstance(value, dict) else [value]

    return [
        path,
        *(_locate(path.parent, name) for name in names(read_toml(path)) if isinstance(name, str)),
    ]


def _write(path: PathLike, scan: Scan, arrays: dict[str, NDArray], **data: Any) -> None:
    """Write the first array as the data and a second as its weights, named after the scan file."""
    path, geometry = Path(path), scan.geometry
    files = [path.with_name(f"{path.stem}.{role}.npy") for role in arrays]
    layout = {
        k: v for k, v in vars(geometry).items() if k not in ("angles", "cells") and v != math.inf
    }
    layout = {key: np.asarray(value).item() for key, value in layout.items()}
    degrees = np.degrees(geometry.angles)
    step = float(degrees[-1] - degrees[0]) / max(geometry.views - 1, 1)
    even = np.allclose(degrees, degrees[0] + step * np.arange(geometry.views), rtol=0, atol=1e-10)
    layout["angles_deg"] = {"start": float(degrees[0]), "step": step} if even else degrees.tolist()
    data = {"file": files[0].name, "axes": list(AXES[-scan.sinogram.ndim :]), **data}
    if len(files) > 1:
        data["weights"] = {"file": files[1].name}
    image = {"size": list(scan.image_shape), "pixel_size": float(scan.pixel_size)}
    tables = {"version": scan_schema.VERSION, "data": data, "geometry": layout, "image": image}
    with atomic_write(*files, path) as drafts:
        for draft, array in zip(drafts, arrays.values(), strict=False):
            np.save(draft, array.astype(np.float32))
        drafts[-1].write_text(tomli_w.dumps(tables), encoding="utf-8")


def save_scan(path: PathLike, scan: Scan) -> None:
    """Write a scan file, with NAME.sinogram.npy and NAME.weights.npy beside it."""
    _write(path, scan, {"sinogram": scan.sinogram, "weights": scan.weights}, kind="line-integrals")


def save_counts(
    path: PathLike,
    counts: NDArray,
    geometry: ScanGeometry,
    *,
    photons: float,
    electronic_noise: float = 0.0,
    image_shape: Any = None,
    pixel_size: float | None = None,
) -> None:
    """Write a scan file of detector counts, with NAME.counts.npy beside it."""
    noise = {"photons": float(photons), "electronic_noise": float(electronic_noise)}
    image = {"image_shape": image_shape, "pixel_size": pixel_size}
    scan = Scan.from_counts(counts, geometry, **noise, **image)
    _write(path, scan, {"counts": counts}, kind="counts", **noise)
