"""Ray tracing through a volume ``[x, y, z]`` whose rays lie in planes along z.

The rays of one detector column then share their path across x and y, which `rays` traces, and the
slices fill the vector lanes. In a stack, row j sees slice j alone. In a cone, a row gets the mean
of the slices between its two edges at each step. That is a difference of running sums, and so is
its transpose, so both directions only read between samples, with one permutation a vector.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odl_caol.kernels.rays import FRACTION_BITS, MARGIN, ONE, Bundle, RayTracer
from odl_caol.kernels.runtime import compiled, inlined, split_range, thread_count, thread_map
from odl_caol.kernels.simd import (
    VECTOR_BYTES,
    clipped,
    floor,
    gather,
    item,
    lanes_of,
    load,
    multiply_add,
    permute,
    pick,
    splat,
    store,
)
from odl_caol.kernels.tiles import aligned_zeros

BAND_BYTES, NARROWEST_BAND = 600_000, 4
# Samples a lane, up to which one vector, and two, hold all that the lanes of one need.
WIDEST_PERMUTE, WIDEST_PICK = 0.999, 1.8
THINNEST_ROW = 1e-4  # slices; a ray is not followed into the source


def _padded(shape: tuple[int, ...], depth: int, model: NDArray) -> NDArray:
    sizes = shape[0] + 2 * MARGIN, shape[1] + 2 * MARGIN, depth
    spare = 2 * VECTOR_BYTES  # for reading past the end
    return aligned_zeros(math.prod(sizes) + spare, np.empty(0, model.dtype))[:-spare].reshape(sizes)


def _inside(padded: NDArray) -> NDArray:
    return padded[MARGIN:-MARGIN, MARGIN:-MARGIN]


def _whole_vectors(count: int, model: NDArray) -> int:
    lanes = VECTOR_BYTES // model.itemsize
    return -(-count // lanes) * lanes


class _Planes:
    """The paths across x and y, and their division among the threads."""

    def __init__(self, paths: RayTracer) -> None:
        self.paths = paths

    def _walks(self, padded: NDArray) -> Iterator[tuple[Bundle, tuple[int, int, int]]]:
        """Yield each bundle with its strides along and across its walk, and its band of rows."""
        strides = padded.shape[1] * padded.shape[2], padded.shape[2]
        for axis, bundle in enumerate(self.paths.bundles):
            band = max(NARROWEST_BAND, BAND_BYTES * padded.shape[axis] // padded.nbytes)
            yield bundle, (strides[axis], strides[1 - axis], band)

    def _forward(self, kernel: Any, padded: NDArray, sums: NDArray, extras: tuple) -> None:
        paths = self.paths

        def trace(cells: tuple[int, int]) -> None:
            for (bundle, walk), extra in zip(self._walks(padded), extras, strict=True):
                own = bundle.index // paths.rays_per_cell
                first, stop = np.searchsorted(own, cells)
                kernel(
                    padded.ravel(), walk, own, bundle.lines, bundle.rows, extra, first, stop, sums
                )

        thread_map(trace, split_range(paths.cells, thread_count()))

    def _backward(self, kernel: Any, padded: NDArray, values: NDArray, extras: tuple) -> None:
        paths = self.paths
        for (bundle, walk), extra, size in zip(
            self._walks(padded), extras, paths.shape, strict=True
        ):
            rays = bundle.index // paths.rays_per_cell, bundle.lines, bundle.rows, extra
            thread_map(
                lambda rows: kernel(padded.ravel(), walk, *rays, *rows, values),  # noqa: B023
                split_range(size, thread_count()),
            )


class StackTracer(_Planes):
    """The line integrals ``[cell, slice]`` of each slice along the same paths."""

    def project(self, volume: NDArray) -> NDArray:
        """Return the line integrals."""
        lanes, count = _whole_vectors(1, volume), volume.shape[2]
        result = np.empty((self.paths.cells, count), volume.dtype)
        padded = _padded(volume.shape, lanes, volume)
        for first in range(0, count, lanes):
            part = volume[..., first : first + lanes]
            sums = np.zeros((len(result), lanes), volume.dtype)
            _inside(padded)[..., : part.shape[2]] = part
            self._forward(_project_stack, padded, sums, (0, 0))
            result[:, first : first + lanes] = sums[:, : part.shape[2]]
        return result

    def back_project(self, values: NDArray) -> NDArray:
        """Apply the transpose of `project`."""
        values, lanes = values.reshape(self.paths.cells, -1), _whole_vectors(1, values)
        volume = np.empty((*self.paths.shape, values.shape[1]), values.dtype)
        block = np.zeros((len(values), lanes), values.dtype)
        for first in range(0, values.shape[1], lanes):
            part, padded = values[:, first : first + lanes], _padded(volume.shape, lanes, values)
            block[:, : part.shape[1]] = part
            self._backward(_back_project_stack, padded, block, (0, 0))
            volume[..., first : first + lanes] = _inside(padded)[..., : part.shape[1]]
        return volume


class ConeTracer(_Planes):
    """The line integrals ``[cell, row]`` along rays that rise or fall above the paths.

    Parameters
    ----------
    paths
        The rays as seen from above.
    heights
        For each axis of the walk, ``(rays, 4)``: a, a', b and b'. At step i, the lower edge of row
        j lies ``a + a' i + (b + b' i) j`` slices above the volume's lower face.
    lengths
        A ray's length over that of its path; it broadcasts against ``(views, cells, rows)``.
    slices
        The size of the volume along z.
    """

    def __init__(self, paths: RayTracer, heights: NDArray, lengths: NDArray, slices: int) -> None:
        super().__init__(paths)
        self._heights = tuple(
            np.ascontiguousarray(one[b.index])
            for one, b in zip(heights, paths.bundles, strict=True)
        )
        self._lengths, self._slices, self._rows = lengths, slices, lengths.shape[-1]

    def _lengthened(self, values: NDArray) -> NDArray:
        views = values.reshape(-1, *self._lengths.shape[1:])
        return (views * self._lengths.astype(values.dtype, copy=False)).reshape(-1, self._rows)

    def project(self, volume: NDArray) -> NDArray:
        """Return the line integrals."""
        depth = _whole_vectors(self._slices + 1, volume)
        padded = _padded(volume.shape, depth, volume)
        thread_map(
            lambda x: _running_sums(volume[x], padded[x + MARGIN, MARGIN:-MARGIN]),
            range(len(volume)),
        )
        sums = np.zeros((self.paths.cells, self._rows), volume.dtype)
        self._forward(
            _project_cone, padded, sums, tuple((one, self._slices) for one in self._heights)
        )
        return self._lengthened(sums)

    def back_project(self, values: NDArray) -> NDArray:
        """Apply the transpose of `project`."""
        sums = np.zeros(
            (self.paths.cells + 4, _whole_vectors(self._rows + 1, values)), values.dtype
        )
        _running_sums(
            self._lengthened(values), sums
        )  # the spare cells are for reading past the end
        padded = _padded(self.paths.shape, _whole_vectors(self._slices + 1, values), values)
        self._backward(
            _back_project_cone, padded, sums, tuple((one, self._rows) for one in self._heights)
        )
        return np.diff(_inside(padded)[..., : self._slices + 1])


@compiled
def _running_sums(values: NDArray, sums: NDArray) -> None:
    for i in range(len(values)):
        running = 0.0
        for j in range(values.shape[1]):
            running += values[i, j]
            sums[i, j + 1] = running


@inlined
def _mixed(source: NDArray, places: tuple, shares: tuple | None, offset: int) -> Any:
    """Return a vector of the blend of two columns, or without ``shares`` of the first column."""
    first = load(source, places[0] + offset)
    if shares is None:
        return first
    return multiply_add(first, shares[0], load(source, places[1] + offset) * shares[1])


@inlined
def _gathered(source: NDArray, places: tuple, shares: tuple | None, offsets: Any) -> Any:
    """Do as `_mixed`, with an offset for each lane."""
    first = gather(source, places[0], offsets)
    if shares is None:
        return first
    return first * shares[0] + gather(source, places[1], offsets) * shares[1]


@inlined
def blend(
    source: NDArray, places: tuple, shares: tuple | None, at: Any, last: Any, step: float
) -> Any:
    """Read a blend of two columns of ``source`` linearly, at a vector of places in [0, last].

    The columns begin at ``places``. ``at`` starts below 1 and rises by ``step`` a lane. Up to two
    vectors past a column's end are read, and not used if they are finite.
    """
    at = clipped(at, last)
    below = floor(at)
    above = below + splat(source, 1)
    if step <= WIDEST_PERMUTE:
        left = permute(_mixed(source, places, shares, 0), at)
        right = permute(_mixed(source, places, shares, 1), at)
    elif step <= WIDEST_PICK:
        low = _mixed(source, places, shares, 0)
        high = _mixed(source, places, shares, lanes_of(source))
        left, right = pick(low, high, below), pick(low, high, above)
    else:
        left = _gathered(source, places, shares, below)
        right = _gathered(source, places, shares, above)
    return multiply_add(at - below, right - left, left)


@inlined
def _sample(
    source: NDArray,
    places: tuple,
    shares: tuple | None,
    start: float,
    step: float,
    last: int,
    rises: Any,
) -> Any:
    """Return the `blend` at ``start + rises``, where lane i of ``rises`` holds i steps."""
    base = min(max(int(start), 0), last)
    at = splat(source, start - base) + rises
    places = places[0] + base, places[1] + base
    return blend(source, places, shares, at, splat(source, last - base), step)


@inlined
def _crossing(lines: NDArray, ray: int, row: int, walk: tuple) -> tuple[int, float]:
    """Return the flat place of the column before a path in a row, and how far past it that is."""
    position = item(lines, 3 * ray) + row * item(lines, 3 * ray + 1)
    cell = int(position)
    return (row + MARGIN) * walk[0] + cell * walk[1], position - cell


@inlined
def _cursor(lines: NDArray, ray: int, row: int) -> tuple[int, int]:
    """Return a path's position in a row, and its step to the next, in fixed point."""
    advance = int(item(lines, 3 * ray + 1) * ONE)
    return int(item(lines, 3 * ray) * ONE) + row * advance, advance


@compiled
def _project_stack(
    padded: NDArray,
    walk: tuple,
    cells: NDArray,
    lines: NDArray,
    rows: NDArray,
    _: int,
    start: int,
    stop: int,
    sums: NDArray,
) -> None:
    lanes, zero = sums.shape[1], splat(padded, 0)
    for top in range(0, rows.max() if len(rows) else 0, walk[2]):
        for ray in range(start, stop):
            first, end = max(rows[ray, 0], top), min(rows[ray, 1], top + walk[2])
            if first >= end:
                continue
            plain = rising = zero
            cursor, advance = _cursor(lines, ray, first)
            for line in range((first + MARGIN) * walk[0], (end + MARGIN) * walk[0], walk[0]):
                at = line + (cursor >> FRACTION_BITS) * walk[1]
                left, share = load(padded, at), splat(padded, cursor & (ONE - 1))
                plain = plain + left
                rising = multiply_add(share, load(padded, at + walk[1]) - left, rising)
                cursor += advance
            rising = rising * splat(padded, 1 / ONE)
            at = cells[ray] * lanes
            store(
                sums, at, multiply_add(plain + rising, splat(padded, lines[ray, 2]), load(sums, at))
            )


@compiled
def _back_project_stack(
    padded: NDArray,
    walk: tuple,
    cells: NDArray,
    lines: NDArray,
    rows: NDArray,
    _: int,
    start: int,
    stop: int,
    values: NDArray,
) -> None:
    for top in range(start, stop, walk[2]):
        for ray in range(len(cells)):
            first, end = max(rows[ray, 0], top), min(rows[ray, 1], top + walk[2], stop)
            if first >= end:
                continue
            value = load(values, cells[ray] * values.shape[1]) * splat(padded, lines[ray, 2])
            cursor, advance = _cursor(lines, ray, first)
            part = value * splat(padded, 1 / ONE)
            for line in range((first + MARGIN) * walk[0], (end + MARGIN) * walk[0], walk[0]):
                at = line + (cursor >> FRACTION_BITS) * walk[1]
                right = part * splat(padded, cursor & (ONE - 1))
                store(padded, at, load(padded, at) + (value - right))
                store(padded, at + walk[1], load(padded, at + walk[1]) + right)
                cursor += advance


@compiled
def _project_cone(
    padded: NDArray,
    walk: tuple,
    cells: NDArray,
    lines: NDArray,
    rows: NDArray,
    cone: tuple,
    start: int,
    stop: int,
    sums: NDArray,
) -> None:
    (heights, slices), lanes = cone, lanes_of(padded)
    ramp, count = load(np.arange(lanes).astype(padded.dtype), 0), sums.shape[1]
    edges, is_thin = aligned_zeros(count + 1 + lanes, padded), count > 1.5 * slices + lanes
    for top in range(0, rows.max() if len(rows) else 0, walk[2]):
        for ray in range(start, stop):
            first, end = max(rows[ray, 0], top), min(rows[ray, 1], top + walk[2])
            if first >= end:
                continue
            column, low, high = sums[cells[ray]], count + 1, 0
            for row in range(first, end):
                at, share = _crossing(lines, ray, row, walk)
                lowest = heights[ray, 0] + heights[ray, 1] * row
                step = heights[ray, 2] + heights[ray, 3] * row
                if step < THINNEST_ROW:
                    continue
                gain, begin, finish = lines[ray, 2] / step, 0, count + 1
                if is_thin:  # edges below the slab read 0, and those above it the whole column
                    below = min(max(-lowest / step, 0.0), count)
                    begin = int(below)
                    length = int(min(max((slices - lowest) / step, 0.0), count) + 2) - begin
                    finish = min(begin + (length + lanes - 1) // lanes * lanes, finish)
                    if finish <= count:
                        left, right = item(padded, at + slices), item(padded, at + walk[1] + slices)
                        column[finish - 1] += gain * (left + share * (right - left))
                low, high = min(low, begin), max(high, finish)
                shares = splat(padded, gain - gain * share), splat(padded, gain * share)
                height, rises = lowest + step * begin, splat(padded, step) * ramp
                for j in range(begin, finish, lanes):
                    value = _sample(padded, (at, at + walk[1]), shares, height, step, slices, rises)
                    store(edges, j, load(edges, j) + value)
                    height += step * lanes
            for j in range(max(low - 1, 0), min(high, count)):
                column[j] += edges[j + 1] - edges[j]
            edges[low : high + lanes] = 0


@compiled
def _back_project_cone(
    padded: NDArray,
    walk: tuple,
    cells: NDArray,
    lines: NDArray,
    rows: NDArray,
    cone: tuple,
    start: int,
    stop: int,
    sums: NDArray,
) -> None:
    (heights, count), lanes = cone, lanes_of(padded)
    ramp = load(np.arange(lanes).astype(padded.dtype), 0)
    for top in range(start, stop, walk[2]):
        for ray in range(len(cells)):
            column = cells[ray] * sums.shape[1]
            for row in range(max(rows[ray, 0], top), min(rows[ray, 1], top + walk[2], stop)):
                at, share = _crossing(lines, ray, row, walk)
                thickness = heights[ray, 2] + heights[ray, 3] * row
                if thickness < THINNEST_ROW:
                    continue
                step = 1 / thickness
                height = -step * (heights[ray, 0] + heights[ray, 1] * row)
                rises = splat(sums, step) * ramp
                left = splat(sums, lines[ray, 2] * (1 - share))
                right = splat(sums, lines[ray, 2] * share)
                for k in range(0, min(walk[0], walk[1]), lanes):
                    value = _sample(sums, (column, column), None, height, step, count, rises)
                    height += step * lanes
                    store(padded, at + k, multiply_add(value, left, load(padded, at + k)))
                    far = at + walk[1] + k
                    store(padded, far, multiply_add(value, right, load(padded, far)))
