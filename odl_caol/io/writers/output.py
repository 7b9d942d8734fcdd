"""Writing a reconstruction in the format of a file's suffix, with its settings beside it."""

import importlib
import json
import warnings
from collections.abc import Iterable
from pathlib import Path

from odl_caol.ct.data.findings import listed
from odl_caol.ct.run.result import Reconstruction
from odl_caol.io.guard import refuse_inputs
from odl_caol.io.readers.formats import is_zarr
from odl_caol.io.writers.volume import Volume
from odl_caol.storage.arrays import MemoryArray
from odl_caol.storage.files import PathLike, atomic_write, writable_file

# By suffix, the module. Each library is imported only for a file of its own.
_WRITERS = {
    ".npy": "npy",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".mat": "matlab",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".ome.zarr": "ome_zarr",
    ".zarr": "zarr",
    ".mrc": "mrc",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".dcm": "dicom",
    ".png": "preview",
    ".html": "report",
}


def _writer(path: Path) -> str:
    for suffix, module in _WRITERS.items():
        if path.name.lower().endswith(suffix):
            return module
    raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(_WRITERS)}")


def _settings_file(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def image_output(path: PathLike) -> Path:
    """Return ``path`` if an image can be written there."""
    path = Path(path)
    writable_file(_settings_file(path) if "zarr" in _writer(path) and is_zarr(path) else path)
    return path


def check_image_output(path: PathLike, inputs: Iterable[PathLike], slices: int) -> Path:
    """Return ``path`` if all files of an image of so many slices leave the inputs alone."""
    path = image_output(path)
    files = [path, writable_file(_settings_file(path))]
    if _writer(path) == "dicom":
        from odl_caol.io.writers import dicom

        files += [*dicom.series_files(path, min(slices, 2)), *dicom.earlier_files(path)]
    refuse_inputs(files, inputs)
    return path


def is_report(path: Path) -> bool:
    """Return whether an output shows more than the image."""
    return _writer(path) == "report"


def bytes_per_voxel(path: Path) -> float:
    """Return what an output takes, if it cannot be compressed."""
    return {"dicom": 2, "ome_zarr": 4 * 8 / 7, "preview": 0, "report": 0}.get(_writer(path), 4)


def _write_dicom(path: Path, volume: Volume, text: str) -> list[Path]:
    from odl_caol.io.writers import dicom

    files = dicom.series_files(path, len(volume.pictures))
    with atomic_write(*files, _settings_file(path)) as drafts:
        dicom.write_series(drafts[:-1], volume)
        drafts[-1].write_text(text)
    for stale in filter(dicom.is_ours, set(dicom.earlier_files(path)) - set(files)):
        stale.unlink()
    if others := sorted(one.name for one in set(dicom.earlier_files(path)) - set(files)):
        warnings.warn(f"{listed(others, 3)} beside {path} belong to another series", stacklevel=4)
    return files


def write_volume(path: Path, volume: Volume) -> list[Path]:
    """Write the image and PATH.json, which appear only when complete; return the files."""
    text, module = json.dumps(volume.settings, indent=2) + "\n", _writer(path)
    if module == "dicom":
        return [*_write_dicom(path, volume, text), _settings_file(path)]
    with atomic_write(path, _settings_file(path), folders="zarr" in module) as drafts:
        importlib.import_module(f"{__package__}.{module}").write(drafts[0], volume)
        drafts[1].write_text(text)
    return [path, _settings_file(path)]


def save_reconstruction(path: PathLike, result: Reconstruction) -> list[Path]:
    """Write the image in the format of the suffix, and its settings as PATH.json; return the files.

    The suffixes are .npy, .tif, .h5, .mat, .zarr, .ome.zarr, .mrc, .nii, .nii.gz, .dcm, .png and
    .html. A stack becomes numbered files in DICOM, and in a PNG preview its middle slice, or three
    cuts.
    """
    image = result.image
    pictures = MemoryArray(image.reshape(-1, *image.shape[-2:]))
    volume = Volume(pictures, image.ndim == 3, result.pixel_size, result.settings)
    return write_volume(image_output(path), volume)
