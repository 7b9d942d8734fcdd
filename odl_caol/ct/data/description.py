"""From what a user says of a scan to its `Setup`, with each value checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odl_caol.checking.values import finite, one_of, positive, whole
from odl_caol.ct.data.findings import listed
from odl_caol.ct.data.setup import Image, Phase, Physics, Pose, Setup, Window
from odl_caol.ct.data.support import Support
from odl_caol.ct.geometry.axis_offset import axis_shadow, beside_the_central_ray
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.geometry.protocol import Geometry

MOST_SLICES = 200_000
STEEPEST_ROLL = 45  # degrees
# The size and the pixel size that were asked for.
ImageRequest = tuple[int | Sequence[int] | None, float | None]


def image_grid(
    geometry: Geometry, shape: int | Sequence[int] | None = None, pixel_size: float | None = None
) -> Grid:
    """Return the grid that was asked for; by default the scanned field at the cells' width."""
    width = 2 * geometry.known.field_radius
    sizes = None
    if shape is not None:
        given = np.ravel(shape).tolist() * (2 if np.ndim(shape) == 0 else 1)
        if len(given) != 2:
            raise ValueError(f"the image size must be one number or two, got {shape!r}")
        sizes = tuple(whole("the image size", size) for size in given)
    if pixel_size is not None:
        pixel_size = positive("pixel_size", pixel_size)
    else:
        pixel_size = width / max(sizes) if sizes else geometry.resolution
    return Grid(sizes or (math.ceil(width / pixel_size - 1e-6),) * 2, pixel_size)


def with_grid(setup: Setup, request: ImageRequest) -> Setup:
    """Return the ``setup`` with the `image_grid` for a ``request``."""
    shape, pixel_size = request
    center = setup.image.center
    if center is not None and pixel_size is None:  # a region's size is not the field's
        pixel_size = setup.geometry.resolution
    grid = image_grid(setup.geometry, shape, pixel_size)
    return setup.with_image(shape=grid.shape, pixel_size=grid.pixel_size, center=center)


def with_z_grid(setup: Setup, count: int | None, thickness: float | None) -> Setup:
    """Give a cone beam its volume: by default, of cubes, as high as the rows reach at the axis."""
    geometry = setup.geometry
    known = setup.image.z_grid
    if not setup.geometry.row_step:
        if count is not None or thickness is not None:
            raise ValueError('the slices of the image, and their thickness, need detector = "cone"')
        return setup
    if setup.window.row_pitch is not None:
        raise ValueError("a cone beam has its row_pitch in its geometry")
    if known is not None and count is None and thickness is None:
        return setup
    if thickness is None:
        thickness = known.thickness if known else setup.image.pixel_size
    thickness = positive("slice_thickness", thickness)
    if count is None:
        count = max(1, math.ceil((geometry.seen_height or 0) / thickness - 1e-6))
    if whole("the image's slices", count) > MOST_SLICES:
        raise ValueError(
            f"image.slices and image.slice_thickness = {thickness:g} make {count:,} slices from "
            f"{setup.rows} rows. Is the thickness in mm?"
        )
    centre = known.centre if known and setup.image.center else 0.0
    return setup.with_image(z_grid=ZGrid(count, thickness, centre))


def _with_center(setup: Setup, center: ArrayLike) -> Setup:
    """Return the ``setup`` with its image's middle at ``center``, which is yet to be checked."""
    place = finite("the image's center", center, real=True).astype(float)
    if place.shape not in ((2,), (3,)):
        raise ValueError(f"the image's center must be [x, y] or [x, y, z] in mm, got {center!r}")
    x, y, *z = place.tolist()
    z_grid = setup.image.z_grid
    if z and z_grid is None:
        raise ValueError(
            "a z in the image's center needs a cone beam. Give [x, y], and choose the slices of a "
            "stack with --slices."
        )
    if z and z_grid:
        z_grid = replace(z_grid, centre=z[0])
    return setup.with_image(center=(x, y), z_grid=z_grid)


def _is_auto(name: str, value: object) -> bool:
    return isinstance(value, str) and bool(one_of(name, value.strip().lower(), ["auto"]))


def physics_of(beam_hardening: Any, phase: Any, has_flat: bool) -> Physics:
    """Return the arguments of `Scan` that have these names, checked."""
    if _is_auto("beam_hardening", beam_hardening):
        beam_hardening = "auto"
    else:
        beam_hardening = tuple(finite("beam_hardening", beam_hardening, real=True).ravel().tolist())
    if isinstance(phase, Mapping):
        if phase.keys() != set(Phase._fields):
            raise ValueError(f"phase needs the keys {listed(Phase._fields)}, got {listed(phase)}")
        phase = Phase(**phase)
    if phase is not None:
        phase = Phase(*(positive(*pair) for pair in zip(Phase._fields, Phase(*phase), strict=True)))
    return Physics(beam_hardening, phase, has_flat)


def with_pose(setup: Setup, roll_deg: float | str | None, axis_offset: float = 0.0) -> Setup:
    """Return the ``setup`` with its panel's pose, and with what is unknown of that marked."""
    geometry: Any = setup.geometry
    tilt = float(finite("axis_tilt", setup.pose.axis_tilt, real=True))
    unknown = set(setup.pose.unknown)
    automatic = set(setup.pose.automatic)
    if geometry.is_free:
        if roll_deg or axis_offset or tilt:
            raise ValueError("a VectorGeometry has its roll, tilt and offsets in its vectors")
        if setup.physics.beam_hardening == "auto":
            raise ValueError('beam_hardening = "auto" needs a circular scan: give the coefficients')
    if geometry.centre_is_unknown:
        automatic |= {"centre", "lean"} if roll_deg is None else {"centre"}
    if _is_auto("roll_deg", roll_deg) or (roll_deg is None and geometry.centre_is_unknown):
        unknown.add("roll")
        roll_deg = 0.0
    roll = float(finite("roll_deg", roll_deg or 0.0, real=True))
    if abs(roll) > STEEPEST_ROLL:
        raise ValueError(
            f"roll_deg = {roll:g} is past {STEEPEST_ROLL}: exchange rows and cells in data.axes"
        )
    pose = Pose(tilt, roll, setup.pose.keystone, frozenset(unknown), frozenset(automatic))
    setup = replace(setup, pose=pose)
    if axis_offset:
        side = float(finite("axis_offset", axis_offset, real=True))
        turned, keystone = beside_the_central_ray(geometry, side, roll)
        shadow = axis_shadow(geometry, side, roll)[0]
        setup = replace(setup, geometry=turned).with_pose(keystone=keystone)
        setup = setup.with_window(middle=setup.window.middle + shadow, axis_shadow=shadow)
    if roll and not tilt:
        return setup.rolled(roll, setup.geometry.detector_offset)
    if roll and not math.isclose(setup.tilt_as_roll, roll, abs_tol=1e-6):
        raise ValueError("give roll_deg or axis_tilt, and not both")
    return setup


def _check_rows(setup: Setup) -> None:
    """Refuse what needs neighbouring rows, if the scan has none."""
    is_rolled = setup.pose.roll_deg or ("roll" in setup.pose.unknown and setup.pose.is_given)
    if is_rolled and (setup.rows == 1 or setup.row_spacing is None):
        raise ValueError("roll_deg needs a cone beam, or a stack with a row_pitch")
    if setup.physics.phase and setup.rows > 1 and setup.row_spacing is None:
        raise ValueError(
            "phase needs the row_pitch of a stack, since its filter acts across the rows"
        )


def completed(
    setup: Setup,
    request: ImageRequest,
    *,
    image_slices: int | None = None,
    slice_thickness: float | None = None,
    roll_deg: float | str | None = None,
    axis_offset: float = 0.0,
    support: Support | ArrayLike | None = None,
) -> Setup:
    """Return a ``setup`` of unchecked values with its grids, and with `Scan`'s other arguments."""
    if setup.window.row_pitch is not None:
        positive("row_pitch", setup.window.row_pitch)
    if setup.image.maximum is not None:
        setup = setup.with_image(maximum=positive("maximum", setup.image.maximum))
    if setup.image.water is not None:
        setup = setup.with_image(water=positive("water", setup.image.water))
    unknown = set[str]()
    if math.isnan(setup.middle_height):
        setup = replace(setup, geometry=replace(setup.geometry, row_offset=0.0))  # type: ignore[type-var]
        is_placed = image_slices or setup.image.z_grid or np.size(setup.image.center) == 3  # type: ignore[arg-type]
        unknown = {"row_offset"} if is_placed else {"row_offset", "slices"}
    setup = with_pose(setup.with_pose(unknown=frozenset(unknown)), roll_deg, axis_offset)
    setup = with_z_grid(with_grid(setup, request), image_slices, slice_thickness)
    if setup.image.center is not None:
        setup = _with_center(setup, setup.image.center)
    _check_rows(setup)
    if support is not None and not isinstance(support, Support):
        support = Support.of(support, setup.grid)
    return setup.with_image(support=support)


def plain_setup(geometry: Geometry, rows: int, grid: Grid) -> Setup:
    """Return the setup of an upright ``geometry`` with ``rows`` rows, for an image on ``grid``."""
    image = Image(grid.shape, grid.pixel_size, None if grid.is_slice else grid.z_grid)
    return Setup(geometry, rows, image, Window((geometry.cells - 1) / 2))
