"""Ellipsoids, with their exact line integrals, in a cone beam or a stack."""

import itertools
from dataclasses import dataclass

import numpy as np

import odl_caol


@dataclass(frozen=True)
class Ellipsoids:
    parts: list  # value, centre, and the matrix that takes it to the unit ball

    @classmethod
    def random(cls, seed=0, radius=50.0, height=0.7, count=6):
        """Return a body, that many times as high as wide, with inclusions at all angles."""
        rng, value = np.random.default_rng(seed), 1.0 / radius
        parts = [
            (value, np.zeros(3), np.diag(1 / (radius * np.array([0.85, 0.75, 0.85 * height]))))
        ]
        for contrast in rng.uniform(0.2, 1, count) * np.resize([1, -0.4], count):
            turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] / (radius * rng.uniform(0.07, 0.22, 3))
            centre = radius * rng.uniform(-0.35, 0.35, 3) * [1, 1, min(height, 1)]
            parts.append((value * contrast, centre, turn))
        return cls(parts)

    def along(self, points, directions):
        """Return the integrals along whole lines, given as arrays (..., 3)."""
        total = 0
        for value, centre, matrix in self.parts:
            start, way = (points - centre) @ matrix, directions @ matrix
            a, b, c = (way**2).sum(-1), (start * way).sum(-1), (start**2).sum(-1) - 1
            total = total + 2 * value * np.sqrt((b**2 - a * c).clip(0)) / a
        return total * np.linalg.norm(directions, axis=-1)

    def at(self, x, y, z):
        places = np.stack(np.broadcast_arrays(x, y, z), axis=-1)
        return sum(v * ((((places - c) @ m) ** 2).sum(-1) < 1) for v, c, m in self.parts)

    def volume(self, shape, pixel_size, thickness=None, fine=4):
        """Return (slices, rows, columns), with slice 0 and row 0 at the top."""
        z, y, x = (np.arange(fine * n) / fine - n / 2 + 0.5 / fine for n in shape)
        heights = -(thickness or pixel_size) * z.reshape(-1, fine, 1, 1)
        planes = (self.at(pixel_size * x, -pixel_size * y[:, None], one) for one in heights)
        return np.concatenate([odl_caol.match_grid(one, (1, *shape[1:])) for one in planes])

    def sinogram(self, geometry, heights=None):
        """Return (rows, views, cells) by the conventions of the manual, with 3 x 3 rays a cell."""
        if geometry.is_free:
            return on_path(self, geometry)
        is_cone = heights is None
        heights = geometry.heights if is_cone else np.asarray(heights)
        step, up, views = heights[0] - heights[1], np.array([0, 0, 1]), []
        for angle in geometry.angles:
            across, ahead = np.array(
                [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]]
            )
            total = 0
            for du, dv in itertools.product([-1 / 3, 0, 1 / 3], repeat=2):
                u = (geometry.positions + du * geometry.detector_pitch)[:, None] * across
                v = (heights + dv * step)[:, None, None] * up
                if geometry.detector == "parallel":
                    total += self.along(u + v, ahead)
                else:
                    source = -geometry.source_to_center * ahead + (not is_cone) * v
                    total += self.along(
                        source, geometry.source_to_detector * ahead + u + is_cone * v
                    )
            views.append(total / 9)
        return np.stack(views, axis=1)


def cone(size=32, views=30, degrees=360, **changes):
    """Return a scanner for a volume of 100 mm, with a fan of 28 degrees."""
    cells = size * 5 // 4
    layout = {"cells": cells, "rows": cells, "detector_pitch": 200 / size, "row_pitch": 200 / size}
    layout |= {"source_to_center": 250.0, "source_to_detector": 500.0}
    return odl_caol.ConeGeometry(
        angles=np.radians(np.arange(views) * degrees / views), **layout | changes
    )


def cone_scan(body, geometry, size=32, photons=1e4, gain=1.0, **options):
    """Return a noisy scan for a cube of 100 mm, and its truth."""
    counts = np.random.default_rng(0).poisson(photons * gain * np.exp(-body.sinogram(geometry)))
    grid = {"image_shape": size, "pixel_size": 100 / size, "image_slices": size}
    scan = odl_caol.Scan.from_counts(counts, geometry, photons=photons, **grid | options)
    return scan, body.volume((scan.volume_slices, size, size), 100 / size, scan.slice_spacing)


def stack_scan(geometry, slices, size, pixel_size, thickness):
    """Return a noisy stack of neighbouring slices, and its truth."""
    heights = ((slices - 1) / 2 - np.arange(slices)) * thickness
    body = Ellipsoids.random(height=max(0.7, slices * thickness / 80), count=6 + slices // 4)
    counts = np.random.default_rng(0).poisson(2e3 * np.exp(-body.sinogram(geometry, heights)))
    pitch = thickness * geometry.detector_pitch / geometry.resolution
    grid = {"image_shape": size, "pixel_size": pixel_size, "row_pitch": pitch}
    scan = odl_caol.Scan.from_counts(counts, geometry, photons=2e3, **grid)
    return scan, body.volume((slices, size, size), pixel_size, thickness)


def on_path(body, geometry):
    """Return (rows, views, cells) by the manual's meaning of vectors, with 3 x 3 rays a cell."""
    first, centre, across, down = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)[:, :, None]
    cells, rows = (np.arange(n) - (n - 1) / 2 for n in (geometry.cells, geometry.rows))
    total = 0
    for du, dv in itertools.product([-1 / 3, 0, 1 / 3], repeat=2):
        ends = centre + (cells + du)[:, None] * across + (rows + dv)[:, None, None, None] * down
        total += body.along(ends, ends - first if geometry.detector == "cone" else first)
    return total / 9
