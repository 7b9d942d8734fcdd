"""The number by which a checkpoint says which defaults its run began with."""

from enum import IntEnum
from pathlib import Path

from odl_caol.storage.files import software
from odl_caol.storage.records import Record


class Model(IntEnum):
    """Each adds to the one before. A changed default that no setting records needs a new one."""

    PLAIN = 1
    CORRECTED = 2  # rings, outliers and weights; banks with two layers
    FILTERED = 3  # the noise filter, FBP's fitted window, and the retrained banks
    CALIBRATED = 4
    SETTLED = 5  # Poisson's likelihood, steps until the image settles, and banks trained for those
    CAUTIOUS = 6  # metal and lag, and corrections that a clean scan must not explain


NEWEST: Model = max(Model)


def model_in(path: Path, header: Record, unnumbered: Model) -> Model:
    """Return a header's model, or ``unnumbered`` if the file is older than these numbers."""
    number = header.get("model", unnumbered)
    if number not in list(Model):
        raise ValueError(
            f"{path}: was begun with model {number!r}, and {software()} knows up to "
            f"{NEWEST.value}. Upgrade odl_caol."
        )
    return Model(number)
