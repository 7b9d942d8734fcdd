"""The angles of a scan file, in any of their forms."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import finite
from odl_caol.io.readers.table import read_angles
from odl_caol.io.readers.units import angle_unit
from odl_caol.io.scans import schema
from odl_caol.io.scans.paths import is_table, locate, open_entry
from odl_caol.io.scans.schema import AngleList, ArrayFile, Steps
from odl_caol.storage.files import named

AngleForm = Steps | ArrayFile | AngleList


def angle_form(geometry: schema.Geometry) -> tuple[str, AngleForm]:
    """Return the key that gives the angles, and its value."""
    given = [key for key in ("angles_deg", "angles_rad") if getattr(geometry, key) is not None]
    if len(given) != 1:
        raise ValueError("give one of geometry.angles_deg and geometry.angles_rad")
    name = f"geometry.{given[0]}"
    return name, schema.angle_source(name, getattr(geometry, given[0]))


def _even(name: str, steps: Steps, views: int) -> NDArray:
    if steps.stop is None:
        if steps.step is None or steps.endpoint:
            raise ValueError(
                f"the key {name}.stop is missing" + ", or else step" * (not steps.endpoint)
            )
        return steps.start + steps.step * np.arange(views)
    count = (
        views if not steps.step else round((steps.stop - steps.start) / steps.step) + steps.endpoint
    )
    return np.linspace(steps.start, steps.stop, min(max(count, 0), 100 * views), steps.endpoint)


def _from_file(folder: Path, name: str, entry: ArrayFile) -> NDArray:
    path = locate(folder, entry.file)
    with named(name):
        if is_table(path, entry):
            return finite(f"{path}:", read_angles(path, entry.key))
    array = open_entry(folder, name, entry)
    unit = angle_unit(array.attrs.get("units"))
    # Files do mislabel their angles, so a label counts only where the values bear it out.
    values = finite(name, np.asarray(array)).astype(np.float64).ravel()
    if unit == "deg" and name.endswith("rad") and np.ptp(values) > 4 * math.pi:
        raise ValueError(f"{name}: {path} gives its angles in degrees: name them angles_deg")
    return values


def angles_of(folder: Path, name: str, form: AngleForm, views: int = 0) -> NDArray:
    """Return the angles in radians. Only even steps need the number of ``views``."""
    if isinstance(form, Steps):
        angles = _even(name, form, views)
    elif isinstance(form, ArrayFile):
        angles = _from_file(folder, name, form)
    else:
        angles = np.array(form.values)
    return np.radians(angles) if name.endswith("deg") else angles
