"""What must agree across a scan's rows, found once from a sample of them."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from odl_caol.ct.calibration.alignment import aligned
from odl_caol.ct.calibration.coarse import CoarseCopies
from odl_caol.ct.data.description import ImageRequest, with_grid, with_z_grid
from odl_caol.ct.data.rays import Row
from odl_caol.ct.data.setup import Setup
from odl_caol.ct.geometry.coverage import is_half_fan
from odl_caol.ct.geometry.protocol import Geometry
from odl_caol.ct.preprocess.centre import centred, sample_rows
from odl_caol.ct.preprocess.defects import NO_USABLE_RAY
from odl_caol.ct.preprocess.mistakes import check_angle_units
from odl_caol.ct.reading.reader import Reader
from odl_caol.feedback.stages import stage

AnyReader = TypeVar("AnyReader", bound=Reader)


def sample_of(reader: Reader) -> list[Row]:
    """Return the `sample_rows` of a ``reader``, before any binning."""
    return list(replace(reader, binning=1).read(sample_rows(reader.stored.rows)))


def _centred(given: Setup, sample: list[Row]) -> Setup:
    """Return the setup with its centre, and with a tilt unless its user has said what that is."""
    setup, pose = centred(given, sample), given.pose
    if pose.roll_deg or (pose.is_given and "roll" not in pose.unknown):
        return replace(setup, pose=pose).without_findings("tilt")
    return setup.with_pose(automatic=pose.automatic)


def _aligned(reader: Reader, before: Setup) -> Setup:
    """Return a centred setup with what only the whole panel shows, and a finding of its roll."""
    unknown = before.pose.unknown
    reader = replace(reader, stored=before.with_pose(unknown=unknown - {"slices"}))
    setup, overrules = aligned(CoarseCopies.of(reader))
    if "slices" in unknown and (z_grid := setup.image.z_grid):
        setup = with_z_grid(setup.with_image(z_grid=None), None, z_grid.thickness)
    roll = setup.pose.roll_deg
    if "roll" in unknown and overrules:
        setup = setup.without_findings("tilt", "centre")
    if "roll" not in unknown or not roll:
        return setup
    message = f"the axis leans across the panel, by roll_deg = {roll:.2f}"
    return setup.without_findings("tilt").with_finding(
        "tilt", f"{message}; the views are turned back"
    )


@stage('finding what is "auto"')
def with_unknowns_found(reader: Reader, sample: list[Row]) -> Setup:
    """Return the stored setup of a ``reader`` with all that is "auto", given a `sample_of` it."""
    setup = reader.stored
    if setup.geometry.centre_is_unknown:
        setup = _centred(setup, sample)
    if setup.pose.unknown:
        setup = _aligned(reader, setup)
    return setup.with_pose(unknown=frozenset())


def with_field(setup: Setup, given: Geometry, request: ImageRequest) -> Setup:
    """Return a ``setup`` with a half fan's wider image, if the ``given`` geometry had no centre."""
    is_wider = given.centre_is_unknown and is_half_fan(setup.geometry)
    return with_grid(setup, request) if is_wider else setup


def settled(reader: AnyReader, request: ImageRequest, angle_key: str) -> AnyReader:
    """Return a ``reader`` whose data and angles are checked, and whose setup is complete.

    ``request`` is the image that was asked for, and ``angle_key`` names the angles in a message.
    """
    with stage("reading a sample of the rows"):
        reader = reader.check()
        sample, given = sample_of(reader), reader.stored.geometry
    if len(sample) == reader.stored.rows and not any(row.weights.any() for row in sample):
        raise ValueError(f"the data has {NO_USABLE_RAY}")
    if not given.is_free:
        check_angle_units(angle_key, given.angles, max((row.values for row in sample), key=np.std))
    return replace(reader, stored=with_field(with_unknowns_found(reader, sample), given, request))
