"""RTK's geometry ``.xml``. RTK turns about its Y, so its (X, Y, Z) is our (x, z, -y)."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from odl_caol.io.readers.arrays import open_array
from odl_caol.io.readers.formats import format_by_name
from odl_caol.io.scanners.sections import Entry
from odl_caol.storage.files import reading

NAME = "a scan in RTK's geometry"
ROOT = b"<RTKThreeDCircularGeometry"
TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


def describes_a_scan(path: Path) -> bool:
    """Return whether a file is of this kind."""
    if path.suffix.lower() != ".xml" or not path.is_file():
        return False
    with path.open("rb") as file:
        return ROOT in file.read(1024).replace(b"\0", b"")


def _views(path: Path) -> tuple[NDArray, NDArray]:
    """Return each view's matrix, and the distance from its source to its panel, or else 0."""
    with reading(path, "RTK geometry"):
        root = ElementTree.parse(path).getroot()
        views = root.findall("Projection")

        def numbers(tag: str) -> NDArray:
            return np.array([one.findtext(tag) or root.findtext(tag) or 0 for one in views], float)

        if numbers("RadiusCylindricalDetector").any():
            raise ValueError(f"{path}: has a curved detector, and a scan file needs a flat one")
        matrices = np.array([(one.findtext("Matrix") or "").split() for one in views], float)
        return matrices.reshape(len(views), 3, 4), numbers("SourceToDetectorDistance")


def vectors_of(path: Path, centre: NDArray, steps: NDArray) -> tuple[NDArray, str]:
    """Return the vectors and their ``detector``, given a panel's centre and two steps in (u, v)."""
    matrices, distances = _views(path)
    frames, shifts = matrices[..., :3].copy(), -matrices[..., 3]
    places = np.block([[centre, 1], [steps, np.zeros((2, 1))]])
    if has_source := bool(distances.all()):
        inverses = np.linalg.inv(frames)
        first = (inverses @ shifts[..., None])[..., 0]
        panel = -distances[:, None, None] * places @ inverses.swapaxes(1, 2)
        panel[:, 0] += first
    else:
        frames[:, 2] = first = np.cross(frames[:, 1], frames[:, 0])
        inverses = np.linalg.inv(frames)
        panel = places * [1, 1, 0] @ inverses.swapaxes(1, 2)
        panel[:, 0] += (inverses @ (shifts * [1, 1, 0])[..., None])[..., 0]
    vectors = np.concatenate([first[:, None], panel], axis=1) @ TO_OURS.T
    return vectors, "cone" if has_source else "parallel"


def entries_of(path: Path) -> Iterator[Entry]:
    """Yield the scan of a MetaImage file beside it that has as many views."""
    (matrices, distances), stacks = _views(path), []
    for one in sorted(path.parent.iterdir()):
        with suppress(ValueError, OSError):
            if format_by_name(one) == "MetaImage" and len(open_array(one)) == len(matrices):
                stacks.append(one)
    doubt = "there are others too" if stacks[1:] else None if stacks else "name the projections"
    yield "data", "file", stacks[0] if stacks else path.parent / "projections.mha", doubt
    yield "data", "axes", ["view", "row", "detector"], None
    is_float = not stacks or open_array(stacks[0]).dtype.kind == "f"
    yield "data", "kind", "line-integrals" if is_float else "counts", None
    if not is_float:
        yield "data", "photons", "auto", "better give flat and dark, if there are any"
    yield "geometry", "detector", "cone" if distances.all() else "parallel", None
    yield "geometry", "vectors", {"file": path}, None
