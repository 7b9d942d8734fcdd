"""Writing a reconstruction, with its settings beside it."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol._files import PathLike, atomic_write, writable_file
from odl_caol.ct.run.reconstruction import Reconstruction


def preview_window(image: NDArray) -> tuple[float, float]:
    """Return the values that a preview shows as black and as white."""
    return 0.0, float(np.quantile(image, 0.999)) or 1.0


def _write_npy(path: Path, result: Reconstruction) -> None:
    with path.open("wb") as file:
        np.save(file, result.image)


def _write_tiff(path: Path, result: Reconstruction) -> None:
    import tifffile

    per_cm = 10 / result.pixel_size
    tifffile.imwrite(
        path,
        result.image,
        photometric="minisblack",
        resolution=(per_cm, per_cm),
        resolutionunit="CENTIMETER",
        metadata={"settings": result.settings},
    )


def _write_mat(path: Path, result: Reconstruction) -> None:
    import scipy.io

    image = result.image if result.image.ndim == 2 else np.moveaxis(result.image, 0, -1)
    content = {
        "image": image,
        "pixel_size": result.pixel_size,
        "settings": json.dumps(result.settings),
    }
    scipy.io.savemat(path, content, appendmat=False)


def _write_hdf5(path: Path, result: Reconstruction) -> None:
    import h5py

    # Through a Python file, since HDF5's own driver may crash on a full disk.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        file["image"], file["pixel_size"] = result.image, result.pixel_size
        file["settings"] = json.dumps(result.settings)
        file["image"].attrs["units"], file["pixel_size"].attrs["units"] = "1/mm", "mm"


def _write_png(path: Path, result: Reconstruction) -> None:
    from PIL import Image

    image = result.image if result.image.ndim == 2 else result.image[len(result.image) // 2]
    grey = np.interp(image, preview_window(image), (0, 255)).round().astype(np.uint8)
    Image.fromarray(grey).save(path, "PNG")


_WRITERS: dict[str, Callable[[Path, Reconstruction], None]] = {
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".png": _write_png,
}


def image_output(path: PathLike) -> Path:
    """Return ``path`` if an image can be written there."""
    path, known = Path(path), [*_WRITERS, ".dcm"]
    if path.suffix.lower() not in known:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(known)}")
    return writable_file(path)


def save_reconstruction(path: PathLike, result: Reconstruction) -> list[Path]:
    """Write the image in the format of the suffix, and its settings as PATH.json; return the files.

    A stack becomes numbered files in DICOM, and its middle slice in a PNG preview.
    """
    path = image_output(path)
    slices, dicom = (
        result.image.reshape(-1, *result.image.shape[-2:]),
        path.suffix.lower() == ".dcm",
    )
    files = [path]
    if dicom and len(slices) > 1:
        files = [path.with_stem(f"{path.stem}_{index:04d}") for index in range(len(slices))]
    files.append(path.with_name(path.name + ".json"))
    with atomic_write(*files) as drafts:
        if dicom:
            from odl_caol.io.dicom import write_dicom_series

            write_dicom_series(drafts[:-1], slices, result.pixel_size, json.dumps(result.settings))
        else:
            _WRITERS[path.suffix.lower()](drafts[0], result)
        drafts[-1].write_text(json.dumps(result.settings, indent=2) + "\n")
    return files
