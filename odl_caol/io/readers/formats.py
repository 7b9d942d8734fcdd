"""Telling a file's format by its first bytes, or else by its name."""

from pathlib import Path

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"SIMPLE  =": "FITS",
}
_LATER_SIGNATURES = [(128, b"DICM", "DICOM"), (208, b"MAP ", "MRC"), (344, b"n+1\0", "NIfTI")]
SUFFIXES = {
    "TIFF": (".tif", ".tiff"),
    "FITS": (".fits", ".fit", ".fts"),
    "PNG": (".png",),
    "MRC": (".mrc", ".mrcs", ".st", ".ali", ".rec"),
    "DICOM": (".dcm", ".ima"),
    "EDF": (".edf", ".edf.gz"),
    "Zeiss": (".txrm", ".xrm", ".txm"),
    ".npy": (".npy",),
    "raw": (".raw", ".bin"),
    "BMP": (".bmp",),
    "JPEG": (".jpg", ".jpeg"),
    "NIfTI": (".nii", ".nii.gz"),
    "MetaImage": (".mha", ".mhd"),
    "HDF5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "MATLAB": (".mat",),
    "text": (".txt", ".csv", ".tsv", ".tlt", ".rawtlt", ".dat", ".asc"),
}


def is_zarr(path: Path) -> bool:
    """Return whether a folder is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def format_by_name(path: Path) -> str | None:
    """Return the format that a file's suffix names."""
    name = path.name.lower()
    return next((kind for kind, suffixes in SUFFIXES.items() if name.endswith(suffixes)), None)


def file_format(path: Path) -> str | None:
    """Return the format that a file's first bytes name, else the one that its suffix does."""
    if path.is_dir():
        return "Zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        head = file.read(348)
    marked = [kind for place, mark, kind in _LATER_SIGNATURES if head[place:].startswith(mark)]
    first = [kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)]
    if first == ["MATLAB"] and head[124:128] == b"\0\2IM":  # early ones call themselves 7.0
        return "MATLAB v7.3"
    # A DICOM file may begin as a TIFF file does.
    return next(iter(marked if "DICOM" in marked else first + marked), format_by_name(path))
