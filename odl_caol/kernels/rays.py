"""Ray tracing through a 2-D grid.

A ray is walked along the axis it is most parallel to, one row at a time, and samples each row by
linear interpolation (Joseph's method). Between two pixels that interpolant is ``a + b p`` in the
position ``p``, so a sample costs one load of ``(a, b)`` and one multiply-add with ``(1, p)``, and
the transpose one addition of ``(y, y p)``. Rows are taken in bands that stay in the cache.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.runtime import compiled, inlined, split_range, thread_count, thread_map
from odl_caol.kernels.simd import load_pair, multiply_add, pair, store, total

BAND_BYTES = 320_000
# Rows get two zero cells on each side, so a position that rounding pushed out still reads zero.
MARGIN = 2
FRACTION_BITS = 40
ONE = 1 << FRACTION_BITS


@dataclass(frozen=True)
class Bundle:
    """The rays that walk along one axis, with positions in cells of a padded row."""

    index: NDArray  # which ray
    lines: NDArray  # (rays, 3): position in row 0, its step a row, length a row
    rows: NDArray  # (rays, 2): the range of rows that the ray touches


class RayTracer:
    """Line integrals of an image along given rays, and the transposed maps.

    Parameters
    ----------
    points, directions
        Arrays ``(cells, rays a cell, 2)``: a point on each ray and its unit direction.
        A cell's value is the mean over its rays.
    shape, corner, spacing
        The grid: its size, its lowest corner, and its pixel's sides.
    """

    def __init__(
        self,
        points: NDArray,
        directions: NDArray,
        shape: tuple[int, ...],
        corner: NDArray,
        spacing: NDArray,
    ) -> None:
        self.shape = shape
        self.cells, self.rays_per_cell = points.shape[:2]
        x, y = ((points[..., a].ravel() - corner[a]) / spacing[a] - 0.5 for a in (0, 1))
        dx, dy = (directions[..., a].ravel() / spacing[a] for a in (0, 1))
        along_x = np.abs(dx) >= np.abs(dy)
        self.bundles = (
            self._bundle(along_x, (x, y, dx, dy), *shape),
            self._bundle(~along_x, (y, x, dy, dx), *shape[::-1]),
        )

    def _bundle(self, chosen: NDArray, rays: tuple[NDArray, ...], rows: int, width: int) -> Bundle:
        along, across, speed, drift = (values[chosen] for values in rays)
        step = drift / speed
        start = across - along * step + MARGIN
        slope = np.where(np.abs(step) < 1e-30, 1e-30, step)
        enter, leave = (MARGIN - 1 - start) / slope, (width + MARGIN - start) / slope
        first = np.clip(np.ceil(np.minimum(enter, leave)), 0, rows)
        stop = np.clip(np.floor(np.maximum(enter, leave)) + 1, 0, rows)
        hits = first < stop
        length = 1 / (np.abs(speed) * self.rays_per_cell)
        return Bundle(
            np.flatnonzero(chosen)[hits],
            np.stack([start[hits], step[hits], length[hits]], axis=1),
            np.stack([first[hits], stop[hits]], axis=1).astype(np.int64),
        )

    def project(self, image: NDArray, *, square_pixels: bool = False) -> NDArray:
        """Return the line integrals, by interpolation or through exactly square pixels."""
        kernel = _intersect if square_pixels else _project
        sums = np.zeros(self.cells * self.rays_per_cell)
        oriented = [np.array(view, order="C") for view in (image, image.T)]
        parts = thread_count()

        def trace(part: int) -> None:
            for bundle, pixels in zip(self.bundles, oriented, strict=True):
                count = len(bundle.index)
                share = slice(count * part // parts, count * (part + 1) // parts)
                kernel(pixels, bundle.index[share], bundle.lines[share], bundle.rows[share], sums)

        thread_map(trace, range(parts))
        if self.rays_per_cell > 1:
            sums = sums.reshape(self.cells, -1).sum(axis=1)
        return sums.astype(image.dtype, copy=False)

    def back_project(self, values: NDArray) -> NDArray:
        """Apply the transpose of `project`."""
        per_ray = np.repeat(values.ravel(), self.rays_per_cell)
        images = [np.zeros(shape, values.dtype) for shape in (self.shape, self.shape[::-1])]
        parts = thread_count()

        def trace(part: int) -> None:
            for bundle, image in zip(self.bundles, images, strict=True):
                first, stop = len(image) * part // parts, len(image) * (part + 1) // parts
                _back_project(per_ray, bundle.index, bundle.lines, bundle.rows, first, stop, image)

        thread_map(trace, range(parts))
        images[0] += images[1].T
        return images[0]

    def back_project_squared(self, values: NDArray) -> NDArray:
        """Return ``sum_i A_ij^2 values_i`` and ``sum_i A_ij^2``, stacked, for `project`'s A."""
        count = self.cells * self.rays_per_cell
        lines, rows = np.zeros((count, 3)), np.zeros((count, 2), np.int64)
        strides = np.zeros((count, 2), np.int64)
        width = self.shape[1] + 2 * MARGIN
        for bundle, stride in zip(self.bundles, [(width, 1), (1, width)], strict=True):
            lines[bundle.index], rows[bundle.index] = bundle.lines, bundle.rows
            strides[bundle.index] = stride
        weights = np.array(values, np.float64).ravel()

        def trace(cells: tuple[int, int]) -> NDArray:
            image = np.zeros((self.shape[0] + 2 * MARGIN, width, 2))
            _scatter_squares(weights, lines, rows, strides, *cells, image.ravel())
            return np.moveaxis(image[MARGIN:-MARGIN, MARGIN:-MARGIN], -1, 0)

        return np.sum(thread_map(trace, split_range(self.cells, thread_count())), axis=0)


@inlined
def _band_table(image: NDArray) -> tuple[NDArray, int, int]:
    width = image.shape[1] + 2 * MARGIN
    band = max(8, min(256, BAND_BYTES // (64 * width) * 4))
    return np.zeros((band, width, 2)), band, width


@compiled
def _project(image: NDArray, index: NDArray, lines: NDArray, rows: NDArray, sums: NDArray) -> None:
    table, band, width = _band_table(image)
    padded = np.zeros(width + 1)
    for top in range(0, image.shape[0], band):
        bottom = min(top + band, image.shape[0])
        for row in range(top, bottom):
            for column in range(image.shape[1]):
                padded[column + MARGIN] = image[row, column]
            for cell in range(width):
                rise = padded[cell + 1] - padded[cell]
                store(
                    table, 2 * ((row - top) * width + cell), pair(padded[cell] - cell * rise, rise)
                )
        for ray in range(len(index)):
            first = max(rows[ray, 0], top)
            count = min(rows[ray, 1], bottom) - first
            if count <= 0:
                continue
            step = lines[ray, 1]
            position = lines[ray, 0] + first * step
            cursor = int(position * ONE) + (first - top) * width * ONE
            advance = int(step * ONE) + width * ONE
            one, two = pair(0.0, step), pair(0.0, 2 * step)
            four = two + two
            p0 = pair(1.0, position)
            p1, p2 = p0 + one, p0 + two
            p3 = p1 + two
            s0 = s1 = s2 = s3 = pair(0.0, 0.0)
            for _ in range(count >> 2):
                s0 = multiply_add(load_pair(table, 2 * (cursor >> FRACTION_BITS)), p0, s0)
                cursor += advance
                s1 = multiply_add(load_pair(table, 2 * (cursor >> FRACTION_BITS)), p1, s1)
                cursor += advance
                s2 = multiply_add(load_pair(table, 2 * (cursor >> FRACTION_BITS)), p2, s2)
                cursor += advance
                s3 = multiply_add(load_pair(table, 2 * (cursor >> FRACTION_BITS)), p3, s3)
                cursor += advance
                p0, p1, p2, p3 = p0 + four, p1 + four, p2 + four, p3 + four
            for _ in range(count & 3):
                s0 = multiply_add(load_pair(table, 2 * (cursor >> FRACTION_BITS)), p0, s0)
                cursor += advance
                p0 = p0 + one
            sums[index[ray]] += lines[ray, 2] * total((s0 + s1) + (s2 + s3))


@compiled
def _back_project(
    values: NDArray,
    index: NDArray,
    lines: NDArray,
    rows: NDArray,
    start: int,
    stop: int,
    image: NDArray,
) -> None:
    table, band, width = _band_table(image)
    for top in range(start, stop, band):
        bottom = min(top + band, stop)
        table[:] = 0.0
        for ray in range(len(index)):
            first = max(rows[ray, 0], top)
            count = min(rows[ray, 1], bottom) - first
            if count <= 0:
                continue
            step = lines[ray, 1]
            position = lines[ray, 0] + first * step
            cursor = int(position * ONE) + (first - top) * width * ONE
            advance = int(step * ONE) + width * ONE
            value = values[index[ray]] * lines[ray, 2]
            one = pair(0.0, value * step)
            two = one + one
            even = pair(value, value * position)
            odd = even + one
            for _ in range(count >> 1):
                cell = 2 * (cursor >> FRACTION_BITS)
                store(table, cell, load_pair(table, cell) + even)
                cursor += advance
                cell = 2 * (cursor >> FRACTION_BITS)
                store(table, cell, load_pair(table, cell) + odd)
                cursor += advance
                even, odd = even + two, odd + two
            if count & 1:
                cell = 2 * (cursor >> FRACTION_BITS)
                store(table, cell, load_pair(table, cell) + even)
        for row in range(bottom - top):
            moments = table[row]
            for column in range(image.shape[1]):
                cell = column + MARGIN
                from_right = (cell + 1) * moments[cell, 0] - moments[cell, 1]
                from_left = moments[cell - 1, 1] - (cell - 1) * moments[cell - 1, 0]
                image[top + row, column] = from_right + from_left


@compiled
def _intersect(
    image: NDArray, index: NDArray, lines: NDArray, rows: NDArray, sums: NDArray
) -> None:
    padded = np.zeros(image.shape[1] + 2 * MARGIN + 1)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            padded[column + MARGIN] = image[row, column]
        for ray in range(len(index)):
            if rows[ray, 0] <= row < rows[ray, 1]:
                position = lines[ray, 0] + row * lines[ray, 1]
                cell = int(position)
                left, right = padded[cell], padded[cell + 1]
                if left != right:
                    # Within the row the ray drifts by |step|; this is its share past the edge.
                    share = (position - cell - 0.5) / max(abs(lines[ray, 1]), 1e-9) + 0.5
                    left += min(max(share, 0.0), 1.0) * (right - left)
                sums[index[ray]] += lines[ray, 2] * left


@compiled
def _scatter_squares(
    weights: NDArray,
    lines: NDArray,
    rows: NDArray,
    strides: NDArray,
    start: int,
    stop: int,
    image: NDArray,
) -> None:
    rays_per_cell = len(lines) // len(weights)
    entries = np.zeros(len(image) // 2)
    touched = np.empty(2 * rays_per_cell * max(rows.max(), 1), np.int64)
    for cell in range(start, stop):
        # A cell's rays share pixels, so its matrix row is summed before it is squared.
        count = 0
        for ray in range(cell * rays_per_cell, (cell + 1) * rays_per_cell):
            along, across = strides[ray, 0], strides[ray, 1]
            for row in range(rows[ray, 0], rows[ray, 1]):
                position = lines[ray, 0] + row * lines[ray, 1]
                column = int(position)
                pixel = (row + MARGIN) * along + column * across
                entries[np.uint64(pixel)] += lines[ray, 2] * (column + 1 - position)
                entries[np.uint64(pixel + across)] += lines[ray, 2] * (position - column)
                touched[count], touched[count + 1] = pixel, pixel + across
                count += 2
        factors = pair(weights[cell], 1.0)
        for entry in range(count):
            pixel = np.uint64(touched[entry])
            square = pair(entries[pixel], entries[pixel]) * pair(entries[pixel], entries[pixel])
            store(
                image,
                2 * touched[entry],
                multiply_add(factors, square, load_pair(image, 2 * touched[entry])),
            )
            entries[pixel] = 0.0
