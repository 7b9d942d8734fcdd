"""Flat detectors that ODL hands to ASTRA correctly, and the matrices from their cells to ours.

ODL refuses arcs. On the CPU it also drops a parallel detector's offset and direction.
"""

import math
from dataclasses import dataclass

import numpy as np
import odl
import scipy.sparse
from numpy.typing import NDArray
from odl.applications import tomo

from odl_caol._spaces import Space
from odl_caol.ct.projectors.native import ray_places, rays_of, signed_distances, widest_cell
from odl_caol.operators.resampling import interpolation_matrix, overlap_matrix

PLAIN_CELLS_PER_CELL = 2
# With fewer, interpolation on the detector blurs the footprint of a pixel.
FINE_CELLS_PER_PIXEL = 6


def _is_flat_fan(geometry: tomo.Geometry) -> bool:
    return isinstance(geometry, tomo.FanBeamGeometry) and geometry.det_curvature_radius is None


@dataclass(frozen=True)
class _Standard:
    """A scanner's rays, seen on a flat detector in ODL's standard position."""

    views: odl.RectPartition
    radius: float | None  # of the source and the detector; None for parallel rays
    places: NDArray  # where the rays meet the detector

    @classmethod
    def of(cls, geometry: tomo.Geometry, places: NDArray) -> "_Standard":
        points, directions = rays_of(geometry, geometry.angles, places)
        radius = None
        if isinstance(geometry, tomo.FanBeamGeometry):
            sources = geometry.src_position(geometry.angles).reshape(-1, 1, 2)
            radius = float(np.linalg.norm(sources[0]))
            axes = -sources / radius
            places = 2 * radius * signed_distances(directions, axes) / (directions * axes).sum(-1)
        else:
            axes, places = directions[:, :1], signed_distances(points, directions)
        turn = np.exp(1j * (np.arctan2(-axes[:, 0, 0], axes[:, 0, 1]) - geometry.angles))
        steady = np.allclose(turn, turn[0]) and np.allclose(np.linalg.norm(axes, axis=-1), 1)
        if not steady or np.abs(places - places[0]).max() > 1e-6 * np.ptp(places):
            raise ValueError(
                "ASTRA takes an arc or parallel detector only if it turns rigidly about the "
                "origin, without a translation or shifts: use backend='native'"
            )
        start, views = float(np.angle(turn[0])), geometry.motion_partition
        views = odl.nonuniform_partition(
            geometry.angles + start, min_pt=views.min_pt + start, max_pt=views.max_pt + start
        )
        return cls(views, radius, places[0])

    def geometry(self, cells: odl.RectPartition) -> tomo.Geometry:
        if self.radius is None:
            return tomo.Parallel2dGeometry(self.views, cells)
        return tomo.FanBeamGeometry(self.views, cells, self.radius, self.radius)


def plain_detector(geometry: tomo.Geometry) -> tuple[tomo.Geometry, scipy.sparse.csr_array | None]:
    """Return our own cells if ASTRA takes them, else finer ones and the matrix that averages."""
    uniform = geometry.det_partition.is_uniform
    if uniform and _is_flat_fan(geometry):
        return geometry, None
    standard = _Standard.of(geometry, geometry.det_partition.cell_boundary_vecs[0])
    reverse = bool(standard.places[0] > standard.places[-1])
    edges = standard.places[::-1] if reverse else standard.places
    centred = abs(edges[0] + edges[-1]) < 1e-9 * edges[-1]
    if standard.radius is None and uniform and centred and not reverse:
        return standard.geometry(odl.uniform_partition(edges[0], edges[-1], len(edges) - 1)), None
    half = np.abs(edges).max()
    count = math.ceil(2 * half * PLAIN_CELLS_PER_CELL / np.diff(edges).min())
    cells = odl.uniform_partition(-half, half, count)
    matrix = overlap_matrix(edges, cells.cell_boundary_vecs[0]).astype(np.float32)
    return standard.geometry(cells), matrix[::-1] if reverse else matrix


def _with_cells(geometry: tomo.FanBeamGeometry, cells: odl.RectPartition) -> tomo.FanBeamGeometry:
    return tomo.FanBeamGeometry(
        geometry.motion_partition,
        cells,
        geometry.src_radius,
        geometry.det_radius,
        src_to_det_init=geometry.src_to_det_init,
        det_axis_init=geometry.det_axis_init,
        translation=geometry.translation,
        src_shift_func=geometry.src_shift_func,
        det_shift_func=geometry.det_shift_func,
    )


def fine_detector(
    space: Space, geometry: tomo.Geometry
) -> tuple[tomo.Geometry, scipy.sparse.csr_array]:
    """Return cells finer than the pixels, and the matrix that picks the native projector's rays.

    The cells reach a pixel past ours, so that a pixel at the fan's edge still gets its share.
    """
    places = ray_places(space, geometry)
    count, rays = places.shape
    standard = None if _is_flat_fan(geometry) else _Standard.of(geometry, places.ravel())
    places = places.ravel() if standard is None else standard.places
    rays_per_pixel = rays * space.cell_sides[0] / widest_cell(geometry)
    parts = math.ceil(FINE_CELLS_PER_PIXEL / rays_per_pixel)
    # Evenly spaced rays each fall on a cell's centre.
    width = np.ptp(places) / (len(places) - 1) / parts
    margin = math.ceil(parts * rays_per_pixel) + 1
    low, total = places.min() - (margin + 0.5) * width, parts * (len(places) - 1) + 1 + 2 * margin
    cells = odl.uniform_partition(low, low + total * width, total)
    means = overlap_matrix(np.arange(count + 1) * rays, np.arange(count * rays + 1))
    matrix = means @ interpolation_matrix((places - low) / width - 0.5, total)
    virtual = _with_cells(geometry, cells) if standard is None else standard.geometry(cells)
    return virtual, matrix.astype(np.float32)
